"""Turns the costs, dynamics and constraints that a user states into segments."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from jax_diffmpc.checks import check_callable, describe
from jax_diffmpc.modeling.functions import Scope, is_vector
from jax_diffmpc.modeling.segment import Cost, Root, Rows, Segment
from jax_diffmpc.problems.integrators import Integrator, Ode
from jax_diffmpc.problems.terms import Constraint, LeastSquares, Soft


class SegmentBuilder:
    """Collects the expressions of `count` stages. `arguments` is what functions get before p."""

    def __init__(self, scope: Scope, count: int, x: ca.SX, u: ca.SX, arguments: str) -> None:
        self.x, self.u = x, u
        self.coefficient = scope.coefficient
        self._scope, self._count = scope, count
        self._vectors = [x if name == "x" else u for name in arguments]
        self._signature = f"({', '.join(arguments)}, p)"
        self._cost = Cost(ca.SX(0))
        self._next_state = ca.SX(0, 1)
        self._roots: list[Root] = []
        self._rows: list[Rows] = []

    def build(self) -> Segment:
        return Segment(
            self._count,
            self.x,
            self.u,
            self._cost,
            self._next_state,
            tuple(self._roots),
            tuple(self._rows),
        )

    def set_cost(self, cost: Any, name: str) -> None:
        if isinstance(cost, LeastSquares):
            residual = self._scope.vector(cost.residual, f"{name}'s residual", *self._vectors)
            weight = self._weight(cost.weight, f"{name}'s weight", residual.numel())
            self._cost = Cost(ca.densify(ca.bilin(weight, residual) / 2), residual, weight)
        else:
            check_callable(name, cost, self._signature)
            self._cost = Cost(self._scope.vector(cost, name, *self._vectors, size=1))

    def set_dynamics(self, dynamics: Any) -> None:
        if isinstance(dynamics, Integrator):
            self._next_state = dynamics.next_state(self)
        else:
            check_callable("dynamics", dynamics, self._signature)
            self._next_state = self._scope.vector(
                dynamics, "dynamics", *self._vectors, size=self.x.numel()
            )

    def ode(self, fn: Ode) -> Callable[[ca.SX], ca.SX]:
        slope = self._scope.vector(fn, "ode", self.x, self.u, size=self.x.numel())
        return lambda state: ca.substitute(slope, self.x, state)

    def root(self, homotopy: Callable[[ca.SX, ca.SX], ca.SX], offset: ca.SX) -> ca.SX:
        unknowns, t = ca.SX.sym("w", offset.numel()), ca.SX.sym("t")
        self._roots.append(Root(unknowns, t, ca.densify(homotopy(unknowns, t)), offset))
        return unknowns

    def add_bounds(self, field: str, variable: ca.SX, bounds: Any) -> None:
        if bounds is None:
            bounds = (-np.inf, np.inf)
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise TypeError(f"{field} must be a pair (lower, upper), but got {describe(bounds)}.")
        self._add_rows(field, None, variable, bounds[0], bounds[1], None, None)

    def add_constraints(self, field: str, constraints: Sequence[Constraint]) -> None:
        for index, constraint in enumerate(constraints):
            name = f"{field}[{index}]"
            if constraint.stages is not None and len(self._vectors) == 1:
                raise ValueError(f"{name} has `stages`, which only an OCP's `constraints` take.")
            value = self._scope.vector(constraint.fn, name, *self._vectors)
            bounds = constraint.lower, constraint.upper
            self._add_rows(field, index, value, *bounds, constraint.stages, constraint.soft)

    def _add_rows(
        self,
        field: str,
        index: int | None,
        value: ca.SX,
        lower: Any,
        upper: Any,
        stages: Any,
        soft: Soft | None,
    ) -> None:
        name = field if index is None else f"{field}[{index}]"
        size = value.numel()
        lower = self.coefficient(-np.inf if lower is None else lower, f"{name}'s lower", size)
        upper = self.coefficient(np.inf if upper is None else upper, f"{name}'s upper", size)
        l1 = self.coefficient(soft.l1 if soft else 0.0, f"{name}'s l1", size)
        l2 = self.coefficient(soft.l2 if soft else 0.0, f"{name}'s l2", size)
        _check_bounds(name, _constants(lower), _constants(upper))
        if soft:
            _check_weights(name, _constants(l1), _constants(l2))

        kept = np.flatnonzero((_constants(lower) != -np.inf) | (_constants(upper) != np.inf))
        value, lower, upper, l1, l2 = (v[kept.tolist(), 0] for v in (value, lower, upper, l1, l2))
        applies = np.zeros((self._count, kept.size), dtype=bool)
        applies[slice(None) if stages is None else self._stage_numbers(name, stages)] = True
        self._rows.append(
            Rows(field, index, size, kept, value, lower, upper, soft is not None, l1, l2, applies)
        )

    def _stage_numbers(self, name: str, stages: Sequence[Any]) -> list[int]:
        stages = [stage.item() if hasattr(stage, "item") else stage for stage in stages]
        for stage in stages:
            is_integer = isinstance(stage, numbers.Integral) and not isinstance(stage, bool)
            if not is_integer or not 0 <= stage < self._count:
                raise ValueError(
                    f"{name}'s stages must be integers from 0 to {self._count - 1}, but got "
                    f"{stage!r}. The last state is constrained by `terminal_constraints`."
                )
        return list(stages)

    def _weight(self, weight: Any, name: str, size: int) -> ca.SX:
        array = self._scope.constant_or_call(1.0 if weight is None else weight, name)
        if array.shape == (size, size):
            matrix = ca.reshape(array.values, size, size)
            return ca.sparsify((matrix + matrix.T) / 2)
        if is_vector(array.shape) and array.values.numel() in (1, size):
            return ca.diag(array.values * ca.SX.ones(size))
        raise ValueError(
            f"{name} must be a scalar or have shape ({size},) or ({size}, {size}), "
            f"but has shape {array.shape}."
        )


def _constants(column: ca.SX) -> np.ndarray:
    """The entries that are known before the parameters are, and NaN for the others."""
    return np.array([float(e) if e.is_constant() else np.nan for e in column.nonzeros()])


def _check_bounds(name: str, lower: np.ndarray, upper: np.ndarray) -> None:
    for row in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise ValueError(
            f"{name} needs lower <= upper, with lower < inf and upper > -inf, but entry {row} has "
            f"lower = {lower[row]} and upper = {upper[row]}."
        )


def _check_weights(name: str, l1: np.ndarray, l2: np.ndarray) -> None:
    wrong = (l1 < 0) | (l2 < 0) | np.isinf(l1) | np.isinf(l2) | ((l1 == 0) & (l2 == 0))
    for row in np.flatnonzero(wrong):
        raise ValueError(
            f"{name}'s Soft needs finite weights that are not negative and not both zero, but "
            f"entry {row} has l1 = {l1[row]} and l2 = {l2[row]}."
        )
