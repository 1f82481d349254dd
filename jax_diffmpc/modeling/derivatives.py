"""Differentiates a model with CasADi, into the tapes that csrc/model/problem.hpp describes."""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from jax_diffmpc.modeling.derived import ArrayDescription, describe_array
from jax_diffmpc.modeling.lagrangian import Lagrangian
from jax_diffmpc.modeling.matrices import Matrices, Traits
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.poles import denominator_signs
from jax_diffmpc.modeling.ports import Field, Port
from jax_diffmpc.modeling.rounding import rounding_bound
from jax_diffmpc.modeling.segment import Segment
from jax_diffmpc.modeling.tape import Tape, record
from jax_diffmpc.translation import Root

_APPLIES, _SOFT, _MOVABLE = 1, 2, 4
# The tables of parameters, and those of their tangents or gradients.
_SEEDS = {"shared": "shared_seed", "stage": "stage_seed", "arrays": "array_seeds"}


class RootDescription(NamedTuple):
    size: int
    newton: Tape
    start: list[Tape]  # one, unless it is an implicit step
    inner: list[Any]


class SegmentDescription(NamedTuple):
    count: int  # type: ignore[assignment]
    nu: int
    nx: int
    rows: int
    kinks: int
    lifted: int
    exact_kinks: int
    bends: int
    jacobian: np.ndarray
    row_jacobian: np.ndarray
    hessian: np.ndarray
    bounds: np.ndarray
    constant_jacobian: bool
    constant_hessian: bool
    values: Tape
    limits: Tape
    first_order: Tape
    gauss_newton: Tape
    exact: Tape
    roots: list[RootDescription]


class ProblemDescription(NamedTuple):
    stages: int
    stride: int
    nu: int
    nx: int
    rows: int
    shared_parameters: int
    stage_parameters: int
    segments: list[SegmentDescription]
    default_x0: np.ndarray
    free_x0: np.ndarray
    row_flags: np.ndarray
    arrays: list[ArrayDescription]
    linear_quadratic: bool
    piecewise_quadratic: bool
    gauss_newton_is_exact: bool
    serves_zero_width: bool
    serves_other_widths: bool
    is_rough: bool


class Derivatives:
    """The tapes of a whole model."""

    def __init__(self, model: Model) -> None:
        self._model = model
        pairs = zip(model.segments, model.first_crossings, strict=True)
        self._stages = [_Stage(model, *pair) for pair in pairs]

    def description(self) -> ProblemDescription:
        model = self._model
        flags = np.zeros((model.rows, model.stride), dtype=np.uint8)
        for segment, first, movable in zip(
            model.segments, model.first_stages, model.movable_rows(), strict=True
        ):
            bits = np.full((segment.count, segment.row_count), _APPLIES | _MOVABLE)
            bits[:, : movable.shape[1]] = _APPLIES + _MOVABLE * movable
            bits[:, : segment.soft.size] += _SOFT * segment.soft - _APPLIES * ~segment.applies
            flags[: segment.row_count, first : first + segment.count] = bits.T
        segments, traits = zip(*(stage.describe() for stage in self._stages), strict=True)
        return ProblemDescription(
            model.stages,
            model.stride,
            model.nu,
            model.nx,
            model.rows,
            model.shared_symbols.numel(),
            model.stage_symbols.numel(),
            list(segments),
            model.layout.default_x0(),
            model.layout.is_free.astype(np.uint8),
            flags,
            [describe_array(array) for array in model.arrays],
            linear_quadratic=all(t.linear_quadratic for t in traits),
            piecewise_quadratic=all(t.piecewise_quadratic for t in traits),
            gauss_newton_is_exact=all(t.gauss_newton_is_exact for t in traits),
            serves_zero_width=model.kink_width.is_zero(),
            serves_other_widths=model.kink_width.is_symbolic(),
            is_rough=any(t.is_rough for t in traits),
        )

    def tangent_tapes(self, ports: Sequence[Port]) -> list[Tape]:
        """Only the parameters behind `ports` have a tangent."""
        seeded: dict[str, set[int]] = {name: set() for name in _SEEDS}
        for port in ports:
            name = {Field.ARRAY: "arrays", Field.SHARED: "shared", Field.STAGE: "stage"}[port.field]
            stride = self._model.stride if port.field == Field.STAGE else 1
            seeded[name].update((port.places.ravel() // stride).tolist())
        return [stage.tangent(seeded) for stage in self._stages]

    def adjoint_tapes(self) -> list[Tape]:
        return [stage.adjoint() for stage in self._stages]


class _Stage:
    """The tapes of one segment."""

    def __init__(self, model: Model, segment: Segment, first_crossing: int) -> None:
        self._model, self._segment = model, segment
        self._stage = stage = Lagrangian(model, segment, first_crossing)
        self.inputs, self.parameters = stage.inputs, stage.parameters
        # The solver gives each kink its own bounds and weights, and pins the crossings at zero.
        kinks, pins = ca.SX.ones(stage.kinks.values.numel()), ca.SX.zeros(segment.lifted)
        self.limits = {
            name: ca.vertcat(segment.stacked(attrgetter(name)), free * kinks, pins)
            for name, free in {"lower": -np.inf, "upper": np.inf, "l1": 0, "l2": 0}.items()
        }

    def describe(self) -> tuple[SegmentDescription, Traits]:
        segment, stage = self._segment, self._stage
        frozen = segment.frozen and Lagrangian(self._model, segment.frozen, stage.first_crossing)
        matrices = Matrices(frozen or stage)
        limits = dict(self.limits)
        if segment.kinks:
            limits["confinement"] = self._in_kinks_rows(segment.kinks.confinement)
        description = SegmentDescription(
            segment.count,
            segment.u.numel() + segment.lifted,
            segment.x.numel(),
            segment.row_count,
            kinks=stage.kinks.values.numel(),
            lifted=segment.lifted,
            exact_kinks=stage.kinks.exact,
            bends=stage.arguments.numel(),
            bounds=self._bounds(),
            values=self._values(),
            limits=record({**self.parameters, "applies": self.inputs["applies"]}, limits),
            roots=list(map(self._describe_root, segment.roots)),
            **matrices.fields(),
        )
        return description, matrices.traits()

    def _in_kinks_rows(self, column: ca.SX) -> ca.SX:
        return ca.vertcat(ca.SX.zeros(self._segment.soft.size), column)

    def _bounds(self) -> np.ndarray:
        """The (row, variable) of each row that is just a variable."""
        segment, stage = self._segment, self._stage
        variables = {z.element_hash(): index for index, z in enumerate(stage.z.nonzeros())}
        rows = enumerate(row.element_hash() for row in stage.rows.nonzeros()[: segment.soft.size])
        pairs = [(index, variables[row]) for index, row in rows if row in variables]
        first_pin = segment.row_count - segment.lifted
        pairs += [(first_pin + k, stage.first_crossing + k) for k in range(segment.lifted)]
        return np.array(pairs, dtype=np.int32).reshape(-1, 2)

    def _values(self) -> Tape:
        stage = self._stage
        lam = stage.iterate["lambda"]
        own_multiplier = ca.vertcat(ca.SX.zeros(stage.z.numel() - lam.numel()), lam)
        gradient = ca.SX(stage.gradient)
        for k in range(self._segment.lifted):
            gradient[stage.first_crossing + k] = stage.cost_prices[k]
        outputs = {
            "cost": stage.cost,
            "defect": stage.next_state - stage.iterate["next_state"],
            "rows": stage.rows,
            "gradient": gradient,
            "stationarity": stage.stationarity - own_multiplier,
        }
        if self._segment.kinks:
            outputs["prices"] = self._in_kinks_rows(stage.prices)
            outputs["spacings"] = self._in_kinks_rows(stage.knots)
        if self._segment.bends:
            outputs |= {"bend_arguments": stage.arguments, "bend_prices": stage.prices}
            outputs["bend_densities"] = stage.knots
        return record(self.inputs, outputs)

    def _describe_root(self, root: Root) -> RootDescription:
        stage, unknowns = self._stage, root.unknowns
        (moving,) = stage.through(root.inner, [root.homotopy], steps=1)
        homotopy, stated, offset = stage.at_zero(moving, root.homotopy, root.offset)
        outputs = {
            "root_residual": homotopy,
            "root_jacobian": ca.jacobian(homotopy, unknowns),
            "root_noise": rounding_bound(homotopy, unknowns),
            "root_sides": denominator_signs(stated, unknowns),
        }
        starts = []
        if root.has_start:
            starts.append(record(self.inputs, {"root_offset": offset}))
        else:
            signs = outputs["root_sides"]
            outputs["root_sides"] = signs * ca.substitute(signs, unknowns, 0 * unknowns)
            outputs |= {"root_slope": ca.jacobian(homotopy, root.fraction), "root_offset": offset}
        newton = record({**self.inputs, "root_fraction": root.fraction}, outputs)
        inner = list(map(self._describe_root, root.inner))
        return RootDescription(unknowns.numel(), newton, starts, inner)

    def _residuals(self) -> dict[str, ca.SX]:
        """Everything in the KKT conditions, and the cost, that a parameter can change."""
        limits = dict(self.limits)
        for side in ("lower", "upper"):  # a bound such as p * inf has no derivative to pass on
            limits[side] = ca.if_else(ca.fabs(limits[side]) < np.inf, limits[side], 0)
        residuals = {
            "cost": self._stage.cost,
            "defect": self._stage.next_state,
            "rows": self._stage.held_rows,
            "stationarity": self._stage.stationarity,
            **limits,
        }
        return {name: ca.densify(ca.vec(value)) for name, value in residuals.items()}

    def tangent(self, seeded: dict[str, set[int]]) -> Tape:
        seeds, moved, directions = {}, {}, {}
        for name, table in _SEEDS.items():
            symbols, rows = self.parameters[name], sorted(seeded[name])
            seeds[table] = seed = ca.SX.sym("seed", symbols.numel())
            moved[name], directions[name] = symbols[rows, 0], seed[rows, 0]
        changes = _sweep(ca.forward, self._residuals(), moved, directions)
        return record({**self.inputs, **seeds}, dict(zip(self._residuals(), changes, strict=True)))

    def adjoint(self) -> Tape:
        residuals = self._residuals()
        seeds = {name: ca.SX.sym("seed", value.numel()) for name, value in residuals.items()}
        varying = [k for k, array in enumerate(self._model.arrays) if array.origin]
        symbols = {name: self.parameters[name] for name in _SEEDS}
        symbols["arrays"] = symbols["arrays"][varying, 0]
        shared, stage, found = _sweep(ca.reverse, residuals, symbols, seeds)
        of_arrays = ca.SX.zeros(len(self._model.arrays))
        of_arrays[varying, 0] = found
        outputs = dict(zip(_SEEDS.values(), (shared, stage, of_arrays), strict=True))
        return record({**self.inputs, **seeds}, outputs)


def _sweep(direction: Callable[..., Any], *groups: dict[str, ca.SX]) -> list[ca.SX]:
    outputs, inputs, seeds = (list(group.values()) for group in groups)
    return direction(outputs, inputs, [seeds])[0]
