"""The Jacobians and Hessians of a segment, with their patterns and tapes."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from jax_diffmpc.modeling.lagrangian import Lagrangian
from jax_diffmpc.modeling.segment import dependence, uses
from jax_diffmpc.modeling.tape import Tape, record


class Traits(NamedTuple):
    """As in csrc/model/problem.hpp."""

    linear_quadratic: bool
    piecewise_quadratic: bool
    gauss_newton_is_exact: bool
    is_rough: bool


class Matrices:
    """With bends, `stage` is that of the segment's frozen twin. Hessians are upper triangles."""

    def __init__(self, stage: Lagrangian) -> None:
        self._stage, z = stage, stage.z
        bends = stage.arguments.numel()
        self._weights = {f"bend_{s}_weights": ca.SX.sym(s, bends) for s in ("convex", "concave")}
        # One forward sweep gives the constraints' Jacobians and their share of the Hessian.
        first_order = ca.vertcat(stage.next_state, stage.rows, stage.arguments)
        alone = ca.sparsify(ca.jacobian(first_order, z))
        both = ca.jacobian(
            ca.vertcat(first_order, stage.constraint_gradient), z, {"allow_reverse": False}
        )
        split = first_order.numel()
        self._first_order, _ = self._with_bends(alone)
        self._exact, concave = self._with_bends(ca.project(both[:split, :], alone.sparsity()))
        curvature = ca.sparsify(ca.triu(both[split:, :])) + self._exact["convex_hessian"] + concave

        _, residual, weight, rest = stage.stated_cost
        if residual is None:
            self._gauss_newton = ca.sparsify(ca.triu(ca.jacobian(stage.gradient, z)))
        else:
            (residual,) = stage.at_zero(residual)
            slopes = ca.jacobian(residual, z)
            approximation = slopes.T @ weight @ slopes
            if rest is not None:
                (rest,) = stage.at_zero(rest)
                approximation += ca.jacobian(ca.gradient(rest, z), z)
            self._gauss_newton = ca.sparsify(ca.triu(approximation))
        chosen = ca.vertcat(z, stage.iterate["roots"])
        cost_is_exact = residual is None or (ca.is_linear(residual, z) and not uses(weight, chosen))
        of_cost = self._gauss_newton if cost_is_exact else ca.triu(ca.jacobian(stage.gradient, z))
        self._is_exact = cost_is_exact and curvature.nnz() == 0
        self._exact["hessian"] = ca.sparsify(of_cost + curvature)
        self._hessians = _nonzeros(self._exact["hessian"], self._gauss_newton)

    def _with_bends(self, slopes: ca.SX) -> tuple[dict[str, ca.SX], ca.SX]:
        """The Jacobians and the convex bends' curvature, and that of the concave ones."""
        stage = self._stage
        nx, split = stage.next_state.numel(), stage.crossing_slopes.size1()
        own, of_bends = slopes[:split, :] + stage.crossing_slopes, slopes[split:, :]

        def curvature(weights: ca.SX) -> ca.SX:
            # In a branch that is not taken a bend's slopes may be infinite, but it has no weight.
            weighed = ca.diag(ca.if_else(weights != 0, weights, 0)) @ of_bends
            return (
                ca.triu(of_bends.T @ weighed) if weights.numel() else ca.SX(*stage.z.shape[:1] * 2)
            )

        convex, concave = map(curvature, self._weights.values())
        return {
            "jacobian": own[:nx, :],
            "row_jacobian": own[nx:, :],
            "convex_hessian": convex,
        }, concave

    def fields(self) -> dict[str, Any]:
        """Those of a `SegmentDescription`."""
        stage = self._stage
        pattern = self._exact["hessian"].sparsity() + self._gauss_newton.sparsity()
        varying = ca.vertcat(self._iterate(), stage.parameters["stage"], stage.inputs["applies"])

        def tape(**matrices: ca.SX) -> Tape:
            if not stage.segment.bends:
                matrices.pop("convex_hessian", None)
            for name in matrices.keys() & {"hessian", "convex_hessian"}:
                matrices[name] = ca.project(matrices[name], pattern)
            # Column by column, so that each direction's intermediate values are short-lived.
            turns = np.concatenate([_pattern(m.sparsity())[:, 1] for m in matrices.values()])
            outputs = {name: _nonzeros(matrix) for name, matrix in matrices.items()}
            return record(stage.inputs | self._weights, outputs, turns)

        return {
            "jacobian": _pattern(self._exact["jacobian"].sparsity()),
            "row_jacobian": _pattern(self._exact["row_jacobian"].sparsity()),
            "hessian": _pattern(pattern),
            "constant_jacobian": not uses(self._exact["jacobian"], varying),
            "constant_hessian": not uses(self._hessians, varying),
            "first_order": tape(**self._first_order),
            "gauss_newton": tape(hessian=self._gauss_newton),
            "exact": tape(**self._exact),
        }

    def traits(self) -> Traits:
        stage, segment = self._stage, self._stage.segment
        jacobians = _nonzeros(self._first_order["jacobian"], self._first_order["row_jacobian"])
        matrices = ca.vertcat(jacobians, self._hessians)
        is_fixed = self._is_exact and not uses(matrices, self._iterate())
        is_fixed = is_fixed and not uses(stage.prices, stage.z)
        has_plain_pieces = bool(segment.kinks) and not segment.roots and not segment.is_rough
        is_fixed_on_pieces = has_plain_pieces and not dependence(matrices, self._iterate()).any()
        return Traits(is_fixed, is_fixed or is_fixed_on_pieces, self._is_exact, segment.is_rough)

    def _iterate(self) -> ca.SX:
        return ca.vertcat(*self._stage.iterate.values(), *self._weights.values())


def _nonzeros(*matrices: ca.SX) -> ca.SX:
    return ca.vertcat(*(ca.vec(matrix.nz[:]) for matrix in matrices))


def _pattern(sparsity: ca.Sparsity) -> np.ndarray:
    """The (row, column) of each structural nonzero."""
    return np.ascontiguousarray(np.array(sparsity.get_triplet(), dtype=np.int32).T)
