"""Records the tapes that differentiate the KKT residuals: see csrc/model/sweeps.hpp."""

import functools
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from jax_diffmpc.modeling.lagrangian import Lagrangian, lagrangians
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.ports import Port
from jax_diffmpc.modeling.tape import Tape, record
from jax_diffmpc.native import Field

_TABLES = {Field.ARRAY: "arrays", Field.SHARED: "shared", Field.STAGE: "stage"}
_OF_SOLUTION = ("z", "next_lambda", "y")

# Columns of expressions, and lists of rows, by the name of their table.
Columns = dict[str, ca.SX]
RowsOf = dict[str, list[int]]


class SweepTapes(NamedTuple):
    """For each sweep a tape for each segment, or none."""

    tangent: Sequence[Tape] = ()
    adjoint: Sequence[Tape] = ()
    along: Sequence[Tape] = ()
    second: Sequence[Tape] = ()
    second_of_envelope: Sequence[Tape] = ()


class Sweeps:
    """`stages` are the model's Lagrangians.

    `to_third_order` gives the model with exact third derivatives. Only second derivatives call it.
    """

    def __init__(
        self, model: Model, stages: list[Lagrangian], to_third_order: Callable[[], Model]
    ) -> None:
        self._model, self._stages, self._to_third_order = model, stages, to_third_order

    def first(self, is_forward: bool, seeded: Collection[Port]) -> SweepTapes:
        """For a derivative in the parameters behind the ports `seeded`."""
        if not seeded:
            return SweepTapes()
        rows = self._rows(seeded)
        tapes = [_differentiated(s, _residuals(s), {}, rows, is_forward) for s in self._stages]
        return SweepTapes(tangent=tapes) if is_forward else SweepTapes(adjoint=tapes)

    def second(
        self, is_forward: bool, seeded: Collection[Port], directed: Collection[Port], of_cost: bool
    ) -> SweepTapes:
        """For the change of that derivative along a direction that has the ports `directed`.

        With `of_cost`, no other output takes part.
        """

        def tape(stage: Lagrangian, has_stationarity: bool) -> Tape:
            residuals = _residuals(stage)
            if not has_stationarity:
                del residuals["stationarity"]
            solution = {name: list(range(stage.inputs[name].numel())) for name in _OF_SOLUTION}
            changes, directions = _forward(stage, residuals, directed_rows | solution, "direction")
            # The envelope's weights change without a response to this sweep.
            rows = seeded_rows | (solution if is_forward or has_stationarity else {})
            return _differentiated(stage, changes, directions, rows, is_forward)

        def along(stage: Lagrangian) -> Tape:
            changes, directions = _forward(stage, _residuals(stage), directed_rows, "direction")
            return record(stage.inputs | directions, changes)

        seeded_rows, directed_rows = self._rows(seeded), self._rows(directed)
        return self.first(is_forward, seeded)._replace(
            along=[along(stage) for stage in self._stages if directed],
            second=[tape(stage, True) for stage in self._third_order_stages],
            second_of_envelope=[tape(stage, False) for stage in self._stages if of_cost],
        )

    @functools.cached_property
    def _third_order_stages(self) -> list[Lagrangian]:
        model = self._to_third_order()
        if model is self._model and not any(segment.roots for segment in model.segments):
            return self._stages
        return lagrangians(model, order=3)

    def _rows(self, ports: Collection[Port]) -> RowsOf:
        rows: dict[str, set[int]] = {}
        for port in ports:
            stride = self._model.stride if port.field == Field.STAGE else 1
            found = (port.places.ravel() // stride).tolist()
            rows.setdefault(_TABLES[port.field], set()).update(found)
        return {name: sorted(rows[name]) for name in _TABLES.values() if rows.get(name)}


def _residuals(stage: Lagrangian) -> Columns:
    """Everything in the KKT conditions, and the cost, that a parameter can change."""
    limits = stage.limits()
    for side in ("lower", "upper"):  # a bound such as p * inf has no derivative to pass on
        limits[side] = ca.if_else(ca.fabs(limits[side]) < np.inf, limits[side], 0)
    residuals = {
        "cost": stage.cost,
        "defect": stage.next_state,
        "rows": stage.held_rows,
        "stationarity": stage.stationarity,
        **limits,
    }
    return {name: ca.densify(ca.vec(value)) for name, value in residuals.items()}


def _differentiated(
    stage: Lagrangian, outputs: Columns, directions: Columns, rows: RowsOf, is_forward: bool
) -> Tape:
    results, seeds = (_forward if is_forward else _reverse)(stage, outputs, rows)
    return record(stage.inputs | directions | seeds, results)


def _forward(
    stage: Lagrangian, outputs: Columns, rows: RowsOf, role: str = "seed"
) -> tuple[Columns, Columns]:
    """The outputs' tangents, and the tables of symbols for those of some rows of the inputs."""
    tables = {name: ca.SX.sym(role, stage.inputs[name].numel()) for name in rows}
    moved, seeds = _chosen(stage.inputs, rows), _chosen(tables, rows)
    (changes,) = ca.forward(list(outputs.values()), [moved], [[seeds]])
    return (
        dict(zip(outputs, map(ca.densify, changes), strict=True)),
        {f"{name}_{role}": table for name, table in tables.items()},
    )


def _reverse(stage: Lagrangian, outputs: Columns, rows: RowsOf) -> tuple[Columns, Columns]:
    """The tables of the gradient in some rows of the inputs, and the outputs' weights."""
    weights = {name: ca.SX.sym("weight", value.numel()) for name, value in outputs.items()}
    moved = [stage.inputs[name][chosen, 0] for name, chosen in rows.items()]
    (found,) = ca.reverse(list(outputs.values()), moved, [list(weights.values())]) or [[]]
    gradients = {}
    for (name, chosen), values in zip(rows.items(), found, strict=True):
        gradients[f"{name}_seed"] = table = ca.SX.zeros(stage.inputs[name].numel())
        table[chosen, 0] = values
    return gradients, weights


def _chosen(tables: Columns, rows: RowsOf) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *(tables[name][chosen, 0] for name, chosen in rows.items()))
