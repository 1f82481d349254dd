"""Differentiates a model with CasADi, into the tapes that csrc/model/problem.hpp describes."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from jax_diffmpc.modeling.derived import ArrayDescription, describe_array
from jax_diffmpc.modeling.lagrangian import Lagrangian, lagrangians
from jax_diffmpc.modeling.matrices import Matrices, Traits
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.poles import denominator_signs
from jax_diffmpc.modeling.rounding import rounding_bound
from jax_diffmpc.modeling.tape import Tape, record
from jax_diffmpc.native import core
from jax_diffmpc.translation import Root

_APPLIES, _SOFT, _MOVABLE = core.ROW_APPLIES, core.ROW_SOFT, core.ROW_MOVABLE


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
        self.lagrangians = lagrangians(model)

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
        described = (_SegmentTapes(model, stage).describe() for stage in self.lagrangians)
        segments, traits = zip(*described, strict=True)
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


class _SegmentTapes:
    """The tapes of one segment."""

    def __init__(self, model: Model, stage: Lagrangian) -> None:
        self._model, self._segment, self._stage = model, stage.segment, stage

    def describe(self) -> tuple[SegmentDescription, Traits]:
        segment, stage = self._segment, self._stage
        frozen = segment.frozen and Lagrangian(self._model, segment.frozen, stage.first_crossing)
        matrices = Matrices(frozen or stage)
        limits = stage.limits()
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
            limits=record({**stage.parameters, "applies": stage.inputs["applies"]}, limits),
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
        return record(stage.inputs, outputs)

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
            starts.append(record(stage.inputs, {"root_offset": offset}))
        else:
            signs = outputs["root_sides"]
            outputs["root_sides"] = signs * ca.substitute(signs, unknowns, 0 * unknowns)
            outputs |= {"root_slope": ca.jacobian(homotopy, root.fraction), "root_offset": offset}
        newton = record({**stage.inputs, "root_fraction": root.fraction}, outputs)
        inner = list(map(self._describe_root, root.inner))
        return RootDescription(unknowns.numel(), newton, starts, inner)
