"""Differentiates a model with CasADi, into the tapes that csrc/model/problem.hpp describes."""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.poles import pole_sides
from jax_diffmpc.modeling.ports import Field, Port
from jax_diffmpc.modeling.rounding import rounding_bound
from jax_diffmpc.modeling.segment import Kinks, Root, Segment, dependence, uses
from jax_diffmpc.modeling.tape import Tape, record

_APPLIES, _SOFT, _MOVABLE = 1, 2, 4
_NO_KINKS = Kinks(*(ca.SX(0, 1),) * 6, 0, *(ca.SX(0, 1),) * 3)


class SegmentDescription(NamedTuple):
    count: int  # type: ignore[assignment]
    nu: int
    nx: int
    rows: int
    kinks: int
    lifted: int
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
    roots: list[tuple[int, Tape]]


class ProblemDescription(NamedTuple):
    stages: int
    stride: int
    nu: int
    nx: int
    rows: int
    shared_parameters: int
    stage_parameters: int
    segments: list[SegmentDescription]
    row_flags: np.ndarray
    linear_quadratic: bool
    piecewise_quadratic: bool
    gauss_newton_is_exact: bool
    is_rough: bool


class _Traits(NamedTuple):
    """What csrc/model/problem.hpp says of a problem, for one segment."""

    linear_quadratic: bool
    piecewise_quadratic: bool
    gauss_newton_is_exact: bool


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
            flags,
            *_Traits(*map(all, zip(*traits, strict=True))),
            any(segment.is_rough for segment in model.segments),
        )

    def tangent_tapes(self, ports: Sequence[Port]) -> list[Tape]:
        """Only the parameters behind `ports` have a tangent."""
        seeded: dict[str, set[int]] = {"shared": set(), "stage": set()}
        for port in ports:
            if port.field == Field.SHARED:
                seeded["shared"].update(port.places.ravel().tolist())
            else:
                seeded["stage"].update((port.places.ravel() // self._model.stride).tolist())
        return [stage.tangent(seeded) for stage in self._stages]

    def adjoint_tapes(self) -> list[Tape]:
        return [stage.adjoint() for stage in self._stages]


class _Stage:
    """A segment's Lagrangian, in symbols that are laid out as the native tables are."""

    def __init__(self, model: Model, segment: Segment, first_crossing: int) -> None:
        self.segment, self.kinks = segment, segment.kinks or _NO_KINKS
        self.parameters = {"shared": model.shared_symbols, "stage": model.stage_symbols}
        self.width = ca.SX(0, 1) if model.kink_width is None else model.kink_width
        own_rows, nx_next = segment.soft.size, segment.next_state.numel()
        self.lifted = self.kinks.crossings[: segment.lifted, 0]
        self.first_crossing = first_crossing
        self.z = ca.vertcat(segment.u, ca.SX.sym("unused", model.nu - segment.u.numel()), segment.x)
        applies = self.kinks.applies if segment.kinks else ca.SX.sym("applies", own_rows)
        self.iterate = {
            "z": self.z,
            "next_state": ca.SX.sym("next_state", nx_next),
            "lambda": ca.SX.sym("lambda", segment.x.numel()),
            "next_lambda": ca.SX.sym("next_lambda", nx_next),
            "y": ca.SX.sym("y", segment.row_count),
            "thresholds": ca.vertcat(ca.SX.sym("unused", own_rows), self.kinks.thresholds),
            "roots": ca.SX(0, 1),
        }
        next_state, kink_rows, sides, is_rounded, spacings = self._through_roots(
            segment.next_state,
            self.kinks.values,
            self.kinks.sides,
            self.kinks.is_rounded,
            self.kinks.spacings,
        )
        self.inputs = {**self.parameters, "kink_width": self.width, "applies": applies}
        self.inputs |= {"marked_zero": self.kinks.marked_zero, **self.iterate}
        self.limits = {
            name: ca.vertcat(segment.stacked(attrgetter(name)), self._kink_limits(name))
            for name in ("lower", "upper", "l1", "l2")
        }

        # A kink's value may not be finite in a branch that is not taken, where it has no multiplier.
        y, rows = self.iterate["y"], self._guarded_rows(applies)
        held = ca.if_else(y[own_rows : own_rows + kink_rows.numel(), 0] != 0, kink_rows, 0)
        weighed = ca.vertcat(rows, held, ca.SX.zeros(segment.lifted))
        constraints = _dot(self.iterate["next_lambda"], next_state) + _dot(y, weighed)
        rows = ca.vertcat(rows, kink_rows, ca.SX.zeros(segment.lifted))
        self.cost, self.next_state, self.rows, self.weighed_rows, self.is_rounded, self.spacings = (
            self._on_pieces(segment.cost.value, next_state, rows, weighed, is_rounded, spacings)
        )
        self.gradient, self.cost_prices = self._gradients(segment.cost.value)
        self.constraint_gradient, of_constraints = self._gradients(constraints)
        self.prices = self.cost_prices + of_constraints
        self.stationarity = self.gradient + self.constraint_gradient
        own_terms = ca.vertcat(
            ca.SX.zeros(nx_next + own_rows),
            sides[: segment.lifted, 0] * self.lifted,
            ca.SX.zeros(kink_rows.numel() - segment.lifted),
            self.lifted,
        )
        self.crossing_slopes = self._in_lifted(ca.vertcat(next_state, rows) + own_terms)

    def _kink_limits(self, name: str) -> ca.SX:
        """The solver gives each kink its own bounds and weights."""
        free = {"lower": -np.inf, "upper": np.inf}.get(name, 0)
        return ca.vertcat(
            ca.SX.ones(self.kinks.values.numel()) * free, ca.SX.zeros(self.lifted.shape)
        )

    def _on_pieces(self, *columns: ca.SX) -> list[ca.SX]:
        """With the crossings at their value, which is zero."""
        crossings = self.kinks.crossings
        if crossings.is_empty():
            return list(columns)
        return ca.substitute(list(columns), [crossings], [ca.SX.zeros(crossings.shape)])

    def _gradients(self, scalar: ca.SX) -> list[ca.SX]:
        """In the variables, and in the crossings."""
        both = ca.gradient(ca.densify(scalar), ca.vertcat(self.z, self.kinks.crossings))
        return self._on_pieces(*ca.vertsplit(ca.densify(both), [0, self.z.numel(), both.numel()]))

    def _in_lifted(self, column: ca.SX) -> ca.SX:
        """The part of a Jacobian in the table of variables that is due to the lifted crossings."""
        slopes = ca.SX(column.numel(), self.z.numel())
        if count := self.lifted.numel():
            (found,) = self._on_pieces(ca.jacobian(column, self.lifted))
            slopes[:, self.first_crossing : self.first_crossing + count] = ca.sparsify(found)
        return slopes

    def _through_roots(self, *columns: ca.SX) -> list[ca.SX]:
        """Gives each root its dependence on the stage. csrc/model/roots.hpp says how."""
        results = list(columns)
        for root in reversed(self.segment.roots):
            size = root.unknowns.numel()
            inverse = ca.SX.sym("inverse", size, size)
            step = root.unknowns - inverse @ root.residual
            twice = ca.substitute(step, root.unknowns, step)
            results = ca.substitute(results, [root.unknowns], [twice])
            self.iterate["roots"] = ca.vertcat(
                root.unknowns, ca.vec(inverse), self.iterate["roots"]
            )
        return results

    def _guarded_rows(self, applies: ca.SX) -> ca.SX:
        """A nonlinear row is zero where it does not apply, as it may not be defined there."""
        rows = self.segment.stacked(lambda rows: rows.value)
        for index in np.flatnonzero(~self.segment.applies.all(axis=0)).tolist():
            if not self.segment.applies[:, index].any():
                rows[index] = 0
            elif not ca.is_linear(rows[index], self.z) or uses(
                rows[index], self.parameters["stage"]
            ):
                rows[index] = ca.if_else(applies[index], rows[index], 0)
        return rows

    def _gauss_newton_hessian(self) -> ca.SX:
        """Leaves out the curvature of the constraints, and of a least-squares residual."""
        _, residual, weight = self.segment.cost
        if residual is None:
            return ca.jacobian(self.gradient, self.z)
        slopes = ca.jacobian(*self._on_pieces(residual), self.z)
        return slopes.T @ weight @ slopes

    def describe(self) -> tuple[SegmentDescription, _Traits]:
        segment, z = self.segment, self.z
        # One forward sweep gives the constraints' Jacobians and their share of the Hessian.
        first_order = ca.vertcat(self.next_state, self.rows)
        slopes = ca.sparsify(ca.jacobian(first_order, z)) + self.crossing_slopes
        both = ca.jacobian(
            ca.vertcat(first_order, self.constraint_gradient), z, {"allow_reverse": False}
        )
        split = first_order.numel()
        curvature = ca.sparsify(ca.triu(both[split:, :]))
        gauss_newton = ca.sparsify(ca.triu(self._gauss_newton_hessian()))
        residual = segment.cost.residual
        cost_is_exact = residual is None or ca.is_linear(*self._on_pieces(residual), z)
        of_cost = gauss_newton if cost_is_exact else ca.triu(ca.jacobian(self.gradient, z))
        exact = ca.sparsify(of_cost + curvature)
        pattern = exact.sparsity() + gauss_newton.sparsity()

        def jacobians(matrix: ca.SX) -> dict[str, ca.SX]:
            count = self.next_state.numel()
            return {"jacobian": matrix[:count, :], "row_jacobian": matrix[count:, :]}

        def tape(**matrices: ca.SX) -> Tape:
            # Column by column, so that each direction's intermediate values are short-lived.
            turns = np.concatenate([_pattern(matrix)[:, 1] for matrix in matrices.values()])
            return record(self.inputs, {name: _nonzeros(m) for name, m in matrices.items()}, turns)

        is_exact = cost_is_exact and curvature.nnz() == 0
        exact_slopes = jacobians(
            ca.project(both[:split, :] + self.crossing_slopes, slopes.sparsity())
        )
        iterate = ca.vertcat(*self.iterate.values())
        varying = ca.vertcat(iterate, self.parameters["stage"], self.inputs["applies"])
        hessians = ca.vertcat(_nonzeros(exact), _nonzeros(gauss_newton))
        description = SegmentDescription(
            segment.count,
            segment.u.numel() + segment.lifted,
            segment.x.numel(),
            segment.row_count,
            kinks=self.kinks.values.numel(),
            lifted=segment.lifted,
            jacobian=_pattern(exact_slopes["jacobian"]),
            row_jacobian=_pattern(exact_slopes["row_jacobian"]),
            hessian=_pattern(ca.project(exact, pattern)),
            bounds=self._bounds(),
            constant_jacobian=not uses(exact_slopes["jacobian"], varying),
            constant_hessian=not uses(hessians, varying),
            values=self._values(),
            limits=self._limits(),
            first_order=tape(**jacobians(slopes)),
            gauss_newton=tape(hessian=ca.project(gauss_newton, pattern)),
            exact=tape(**exact_slopes, hessian=ca.project(exact, pattern)),
            roots=[(root.unknowns.numel(), self._newton(root)) for root in segment.roots],
        )
        matrices = ca.vertcat(_nonzeros(slopes), hessians)
        is_fixed = not uses(ca.vertcat(matrices, self.prices), ca.vertcat(z, self.iterate["roots"]))
        is_fixed = is_fixed and not uses(matrices, iterate)
        is_plain = is_exact and is_fixed
        return description, _Traits(
            is_plain, is_plain or self._is_fixed_on_pieces(matrices), is_exact
        )

    def _is_fixed_on_pieces(self, matrices: ca.SX) -> bool:
        """Whether they change only from one piece of the unrounded model to the next."""
        if not self.segment.kinks or self.segment.roots or self.segment.is_rough:
            return False
        unrounded = ca.substitute(matrices, self.width, ca.SX.zeros(self.width.shape))
        return not dependence(unrounded, ca.vertcat(*self.iterate.values())).any()

    def _limits(self) -> Tape:
        confinement = ca.vertcat(ca.SX.zeros(self.segment.soft.size), self.kinks.confinement)
        of_kinks = {"confinement": confinement} if self.segment.kinks else {}
        return record(
            {**self.parameters, "applies": self.inputs["applies"]}, self.limits | of_kinks
        )

    def _bounds(self) -> np.ndarray:
        """The (row, variable) of each row that is just a variable."""
        variables = {z.element_hash(): index for index, z in enumerate(self.z.nonzeros())}
        rows = enumerate(
            row.element_hash() for row in self.rows[: self.segment.soft.size, 0].nonzeros()
        )
        pairs = [(index, variables[row]) for index, row in rows if row in variables]
        first_row = self.segment.row_count - self.segment.lifted
        pairs += [(first_row + k, self.first_crossing + k) for k in range(self.segment.lifted)]
        return np.array(pairs, dtype=np.int32).reshape(-1, 2)

    def _values(self) -> Tape:
        lam = self.iterate["lambda"]
        own_multiplier = ca.vertcat(ca.SX.zeros(self.z.numel() - lam.numel()), lam)
        gradient, lifted = ca.SX(self.gradient), self.segment.lifted
        outputs = {
            "cost": self.cost,
            "defect": self.next_state - self.iterate["next_state"],
            "rows": self.rows,
            "gradient": gradient,
            "stationarity": self.stationarity - own_multiplier,
        }
        if self.segment.kinks:
            for k in range(lifted):
                gradient[self.first_crossing + k] = self.cost_prices[k]
            prices = ca.if_else(self.is_rounded, -np.inf, self.prices)
            for name, column in ("prices", prices), ("spacings", self.spacings):
                outputs[name] = ca.vertcat(ca.SX.zeros(self.segment.soft.size), column)
        return record(self.inputs, outputs)

    def _newton(self, root: Root) -> Tape:
        root = Root(*root[:2], *self._on_pieces(root.homotopy, root.offset))
        outputs = {
            "root_residual": root.homotopy,
            "root_jacobian": ca.jacobian(root.homotopy, root.unknowns),
            "root_slope": ca.jacobian(root.homotopy, root.fraction),
            "root_noise": rounding_bound(root.homotopy, root.unknowns),
            "root_offset": root.offset,
            "root_sides": pole_sides(root.homotopy, root.unknowns),
        }
        return record({**self.inputs, "root_fraction": root.fraction}, outputs)

    def _residuals(self) -> dict[str, ca.SX]:
        """Everything in the KKT conditions, and the cost, that a parameter can change."""
        limits = dict(self.limits)
        for side in ("lower", "upper"):  # a bound such as p * inf has no derivative to pass on
            limits[side] = ca.if_else(ca.fabs(limits[side]) < np.inf, limits[side], 0)
        residuals = {
            "cost": self.cost,
            "defect": self.next_state,
            "rows": self.weighed_rows,
            "stationarity": self.stationarity,
            **limits,
        }
        return {name: ca.densify(ca.vec(value)) for name, value in residuals.items()}

    def tangent(self, seeded: dict[str, set[int]]) -> Tape:
        seeds, moved, directions = {}, {}, {}
        for name, symbols in self.parameters.items():
            seeds[f"{name}_seed"] = seed = ca.SX.sym("seed", symbols.numel())
            rows = sorted(seeded[name])
            moved[name], directions[name] = symbols[rows, 0], seed[rows, 0]
        changes = _sweep(ca.forward, self._residuals(), moved, directions)
        return record({**self.inputs, **seeds}, dict(zip(self._residuals(), changes, strict=True)))

    def adjoint(self) -> Tape:
        residuals = self._residuals()
        seeds = {name: ca.SX.sym("seed", value.numel()) for name, value in residuals.items()}
        shared, stage = _sweep(ca.reverse, residuals, self.parameters, seeds)
        return record({**self.inputs, **seeds}, {"shared_seed": shared, "stage_seed": stage})


def _sweep(direction: Callable[..., Any], *groups: dict[str, ca.SX]) -> list[ca.SX]:
    outputs, inputs, seeds = (list(group.values()) for group in groups)
    return direction(outputs, inputs, [seeds])[0]


def _dot(a: ca.SX, b: ca.SX) -> ca.SX:
    return ca.dot(a, b) if a.numel() else ca.SX(0)


def _nonzeros(matrix: ca.SX) -> ca.SX:
    return ca.vec(matrix.nz[:])


def _pattern(matrix: ca.SX) -> np.ndarray:
    """The (row, column) of each structural nonzero."""
    return np.ascontiguousarray(np.array(matrix.sparsity().get_triplet(), dtype=np.int32).T)
