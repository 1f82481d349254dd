"""A model's solution, with a `Port` in place of each array."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jax_diffmpc.modeling.model import Model, Span
from jax_diffmpc.modeling.ports import Port
from jax_diffmpc.native import Field
from jax_diffmpc.solution import (
    Multipliers,
    NLPMultipliers,
    NLPSlacks,
    NLPSolution,
    Slacks,
    Solution,
)
from jax_diffmpc.terms.parameters import Leaf, Parameters


def solution_ports(model: Model, is_phased: bool) -> Solution | NLPSolution:
    if not model.layout.spans:
        return _nlp_solution_ports(model)
    phases = [_phase_ports(model, index) for index in range(len(model.layout.spans))]
    by_field = {name: tuple(phase[name] for phase in phases) for name in phases[0]}
    ports = by_field if is_phased else phases[0]
    return Solution(**ports | ({} if model.layout.free else {"free": None}), **_scalar_ports())


def _nlp_solution_ports(model: Model) -> NLPSolution:
    (params,) = model.layout.params
    multipliers, slacks = (
        _RowPorts(model, f, range(1)) for f in (Field.ROW_MULTIPLIERS, Field.SLACKS)
    )
    z: Any = Port(Field.VARIABLES, np.arange(model.segments[0].u.numel()))
    return NLPSolution(
        z=z,
        free=params.map_free(lambda leaf: _free_port(model, leaf)),
        multipliers=NLPMultipliers(
            multipliers.at("bounds", 0)[0],
            multipliers.at("constraints", 0),
            multipliers.of_free(params),
        ),
        slacks=NLPSlacks(slacks.at("constraints", 0)),
        **_scalar_ports(),
    )


def _scalar_ports() -> dict[str, Any]:
    names = ("cost", "status", "iterations", "residual")
    ports = {name: Port(Field[name.upper()], np.array(0)) for name in names}
    return ports | {"_differentiable": Port(Field.DIFFERENTIABLE, np.array(0))}


def _places(model: Model, rows: np.ndarray, stages: Any) -> np.ndarray:
    """With the stages' axis first."""
    return np.add.outer(np.array(stages, dtype=int), rows * model.stride)


def _free_port(model: Model, leaf: Leaf) -> Port:
    places = _places(model, model.nu + model.layout.rows_of(leaf), range(model.stages))
    port = Port(Field.VARIABLES, places[0])
    return port.with_copies(port.entries, places[1:])


def _state_rows(model: Model, span: Span) -> tuple[np.ndarray, np.ndarray]:
    """Those of x, and those of the previous controls."""
    rows = model.layout.carried + np.arange(span.nx + span.remembered.size)
    return rows[: span.nx], rows[span.nx :]


def _state_port(model: Model, index: int) -> Port:
    span = model.layout.spans[index]
    rows, opening = model.nu + _state_rows(model, span)[0], span.first - span.has_opening
    # A given entry is exact at the opening stage, and a guess must leave it so at the next.
    port = Port(
        Field.VARIABLES, _places(model, rows, [opening, *range(span.first + 1, span.last + 1)])
    )
    guessed = np.flatnonzero(span.free_x0 | (index > 0))
    if span.has_opening:
        port = port.with_copies(guessed, _places(model, rows[guessed], span.first))
    if index > 0:
        chosen = np.flatnonzero(span.free_x0)
        port = port.with_copies(chosen, _places(model, np.arange(chosen.size), opening - 1))
    return port


def _control_port(model: Model, index: int) -> Port:
    span, *later = model.layout.spans[index:]
    places = _places(model, np.arange(span.nu), range(span.first, span.last))
    if index == 0 and model.given_control.numel():
        places[0] = -1
    port = Port(Field.VARIABLES, places)
    memory = _places(
        model, model.nu + _state_rows(model, span)[1], range(span.first + 1, span.last + 1)
    )
    port = port.with_copies(port.entries[:, span.remembered], memory)
    if later and (after := later[0]).nu == span.nu:
        stages = range(span.last + 1, after.first + 1)
        memory = _places(model, model.nu + _state_rows(model, after)[1], stages)
        port = port.with_copies(port.entries[-1, after.remembered], memory)
    return port


def _phase_ports(model: Model, index: int) -> dict[str, Any]:
    span, params = model.layout.spans[index], model.layout.params[index]
    opening, whole = span.first - span.has_opening, range(span.first, span.last + 1)
    own, memory = _state_rows(model, span)
    added = np.r_[np.arange(model.layout.carried), memory]

    def costates(rows: np.ndarray, stages: Any) -> Port:
        return Port(Field.DYNAMICS_MULTIPLIERS, _places(model, rows, stages))

    def constraints(field: Field) -> dict[str, Any]:
        return {
            "constraints": _RowPorts(model, field, whole[:-1]).of("constraints"),
            "terminal_constraints": _RowPorts(model, field, whole).at("terminal_constraints", -1),
            "initial_constraints": _RowPorts(model, field, range(opening, span.first)).at(
                "initial_constraints", 0
            ),
        }

    running = _RowPorts(model, Field.ROW_MULTIPLIERS, whole[:-1])
    every = _RowPorts(model, Field.ROW_MULTIPLIERS, range(opening, span.last))
    multipliers: dict[str, Any] = {
        "dynamics": costates(own, whole[1:]),
        "u_bounds": running.of("u_bounds")[0],
        "x_bounds": _RowPorts(model, Field.ROW_MULTIPLIERS, whole).of("x_bounds")[0],
        "rate_bounds": next(iter(running.of("rate_bounds")), None),
        "free": every.of_free(params),
        "_of_added_states": costates(added, whole[1:]) if added.size else None,
        "_of_opening": costates(np.r_[own, added], span.first) if span.has_opening else None,
        **constraints(Field.ROW_MULTIPLIERS),
    }
    return {
        "x": _state_port(model, index),
        "u": _control_port(model, index),
        "free": params.map_free(lambda leaf: _free_port(model, leaf)),
        "multipliers": Multipliers(**multipliers),
        "slacks": Slacks(**constraints(Field.SLACKS)),
    }


class _RowPorts:
    """The ports of bounds and constraints in a table of the rows, over some stages."""

    def __init__(self, model: Model, field: Field, stages: range) -> None:
        self._model, self._field, self._stages = model, field, stages

    def of(self, name: str) -> tuple[Port, ...]:
        """For each bound or constraint in the field `name`, as (stages, stated rows)."""
        return tuple(map(self._port, self._sides(name)))

    def at(self, name: str, stage: int) -> Any:
        return tuple(self._port(sides[:, stage]) for sides in self._sides(name))

    def of_free(self, params: Parameters) -> Any:
        sides = self._sides("free")
        return params.map_free(lambda leaf: self._port(next(sides)[:, 0].reshape(2, *leaf.shape)))

    def _port(self, sides: np.ndarray) -> Port:
        port, second = Port(self._field, sides[0]), sides[1].ravel()
        return port.with_copies(np.flatnonzero(second >= 0), second[second >= 0])

    def _sides(self, name: str) -> Iterator[np.ndarray]:
        """The places as (2, stages, stated rows). The second is for a row that is there twice."""
        model, stages = self._model, self._stages
        found: dict[int | None, np.ndarray] = {}
        for segment, first in zip(model.segments, model.first_stages, strict=True):
            if first not in stages:
                continue
            offset, columns = 0, first + np.arange(segment.count)[:, None]
            for rows in segment.rows:
                if rows.field == name:
                    places = found.setdefault(rows.index, np.full((2, len(stages), rows.size), -1))
                    own = (offset + np.arange(rows.kept.size)) * model.stride + columns
                    is_second = np.diff(rows.kept, prepend=-1) == 0
                    where = is_second.astype(int), columns - stages.start, rows.kept
                    places[where] = np.where(rows.applies, own, -1)
                offset += rows.kept.size
        return iter(found.values())
