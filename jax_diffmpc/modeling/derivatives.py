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
from jax_diffmpc.modeling.segment import Root, Segment, uses
from jax_diffmpc.modeling.tape import Tape, record

_APPLIES, _SOFT, _MOVABLE = 1, 2, 4


class SegmentDescription(NamedTuple):
    count: int  # type: ignore[assignment]
    nu: int
    nx: int
    rows: int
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
    gauss_newton_is_exact: bool


class Derivatives:
    """The tapes of a whole model."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._stages = [_Stage(model, segment) for segment in model.segments]

    def description(self) -> ProblemDescription:
        model = self._model
        flags = np.zeros((model.rows, model.stride), dtype=np.uint8)
        for segment, first, movable in zip(
            model.segments, model.first_stages, model.movable_rows(), strict=True
        ):
            bits = _APPLIES * segment.applies + _SOFT * segment.soft + _MOVABLE * movable
            flags[: segment.soft.size, first : first + segment.count] = bits.T
        segments, linear_quadratic, is_exact = zip(
            *(s.describe() for s in self._stages), strict=True
        )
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
            all(linear_quadratic),
            all(is_exact),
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

    def __init__(self, model: Model, segment: Segment) -> None:
        self.segment = segment
        self.parameters = {"shared": model.shared_symbols, "stage": model.stage_symbols}
        nx_next, row_count = segment.next_state.numel(), segment.soft.size
        self.z = ca.vertcat(segment.u, ca.SX.sym("unused", model.nu - segment.u.numel()), segment.x)
        applies = ca.SX.sym("applies", row_count)
        self.iterate = {
            "z": self.z,
            "next_state": ca.SX.sym("next_state", nx_next),
            "lambda": ca.SX.sym("lambda", segment.x.numel()),
            "next_lambda": ca.SX.sym("next_lambda", nx_next),
            "y": ca.SX.sym("y", row_count),
            "roots": ca.SX(0, 1),
        }
        self.next_state = self._through_roots(segment.next_state)
        self.inputs = {**self.parameters, "applies": applies, **self.iterate}
        self.rows = self._guarded_rows(applies)
        self.limits = {
            name: segment.stacked(attrgetter(name)) for name in ("lower", "upper", "l1", "l2")
        }
        self.cost = segment.cost.value
        self.gradient = self._gradient(self.cost)
        constraints = _dot(self.iterate["next_lambda"], self.next_state) + _dot(
            self.iterate["y"], self.rows
        )
        self.constraint_gradient = self._gradient(constraints)
        self.stationarity = self.gradient + self.constraint_gradient

    def _gradient(self, scalar: ca.SX) -> ca.SX:
        return ca.densify(ca.gradient(ca.densify(scalar), self.z))

    def _through_roots(self, expression: ca.SX) -> ca.SX:
        """Gives each root its dependence on the stage. csrc/model/roots.hpp says how."""
        for root in reversed(self.segment.roots):
            size = root.unknowns.numel()
            inverse = ca.SX.sym("inverse", size, size)
            step = root.unknowns - inverse @ root.residual
            expression = ca.substitute(
                expression, root.unknowns, ca.substitute(step, root.unknowns, step)
            )
            self.iterate["roots"] = ca.vertcat(
                root.unknowns, ca.vec(inverse), self.iterate["roots"]
            )
        return expression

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
        slopes = ca.jacobian(residual, self.z)
        return slopes.T @ weight @ slopes

    def describe(self) -> tuple[SegmentDescription, bool, bool]:
        """Also says whether the stage is linear-quadratic, and whether Gauss-Newton is exact."""
        segment, z = self.segment, self.z
        # One forward sweep gives the constraints' Jacobians and their share of the Hessian.
        first_order = ca.vertcat(self.next_state, self.rows)
        slopes = ca.sparsify(ca.jacobian(first_order, z))
        both = ca.jacobian(
            ca.vertcat(first_order, self.constraint_gradient), z, {"allow_reverse": False}
        )
        split = first_order.numel()
        curvature = ca.sparsify(ca.triu(both[split:, :]))
        gauss_newton = ca.sparsify(ca.triu(self._gauss_newton_hessian()))
        residual = segment.cost.residual
        cost_is_exact = residual is None or ca.is_linear(residual, z)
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
        exact_slopes = jacobians(ca.project(both[:split, :], slopes.sparsity()))
        iterate = ca.vertcat(*self.iterate.values())
        varying = ca.vertcat(iterate, self.parameters["stage"], self.inputs["applies"])
        hessians = ca.vertcat(_nonzeros(exact), _nonzeros(gauss_newton))
        description = SegmentDescription(
            segment.count,
            segment.u.numel(),
            segment.x.numel(),
            segment.soft.size,
            jacobian=_pattern(exact_slopes["jacobian"]),
            row_jacobian=_pattern(exact_slopes["row_jacobian"]),
            hessian=_pattern(ca.project(exact, pattern)),
            bounds=self._bounds(),
            constant_jacobian=not uses(exact_slopes["jacobian"], varying),
            constant_hessian=not uses(hessians, varying),
            values=self._values(),
            limits=record(self.parameters, self.limits),
            first_order=tape(**jacobians(slopes)),
            gauss_newton=tape(hessian=ca.project(gauss_newton, pattern)),
            exact=tape(**exact_slopes, hessian=ca.project(exact, pattern)),
            roots=[(root.unknowns.numel(), self._newton(root)) for root in segment.roots],
        )
        is_fixed = not uses(ca.vertcat(_nonzeros(slopes), hessians), iterate)
        return description, is_exact and is_fixed, is_exact

    def _bounds(self) -> np.ndarray:
        """The (row, variable) of each row that is just a variable."""
        variables = {z.element_hash(): index for index, z in enumerate(self.z.nonzeros())}
        rows = enumerate(row.element_hash() for row in self.rows.nonzeros())
        pairs = [(index, variables[row]) for index, row in rows if row in variables]
        return np.array(pairs, dtype=np.int32).reshape(-1, 2)

    def _values(self) -> Tape:
        lam = self.iterate["lambda"]
        own_multiplier = ca.vertcat(ca.SX.zeros(self.z.numel() - lam.numel()), lam)
        outputs = {
            "cost": self.cost,
            "defect": self.next_state - self.iterate["next_state"],
            "rows": self.rows,
            "gradient": self.gradient,
            "stationarity": self.stationarity - own_multiplier,
        }
        return record(self.inputs, outputs)

    def _newton(self, root: Root) -> Tape:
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
            "rows": self.rows,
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
