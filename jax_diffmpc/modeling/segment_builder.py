"""Turns the costs, dynamics and constraints that a user states into segments."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from jax_diffmpc.modeling.functions import Scope, is_vector
from jax_diffmpc.modeling.segment import Cost, Rows, Segment, split_like, total_cost
from jax_diffmpc.terms.costs_and_constraints import Constraint, Integral, LeastSquares, Soft
from jax_diffmpc.terms.integrators import Integrator, Ode, Step
from jax_diffmpc.terms.parameters import Leaf
from jax_diffmpc.validation import check_callable, describe, is_integer


class SegmentBuilder:
    """Collects the expressions of `count` stages.

    `arguments` has what the functions get before p, by name: the state "x", a control, or both.
    """

    def __init__(self, scope: Scope, count: int, **arguments: ca.SX) -> None:
        self.x = arguments.get("x", ca.SX(0, 1))
        self.u = next((v for name, v in arguments.items() if name != "x"), ca.SX(0, 1))
        self.coefficient, self.substitute = scope.coefficient, scope.roots.substitute
        self.root, self.branch = scope.roots.add_step, scope.roots.add_branch
        self._scope, self._count, self._vectors = scope, count, list(arguments.values())
        self._signature = f"({', '.join(arguments)}, p)"
        self._cost = Cost(ca.SX(0))
        self._step = Step(ca.SX(0, 1), [])
        self._rows: list[Rows] = []

    def build(self) -> Segment:
        """It has no roots yet, though its expressions may have their unknowns."""
        next_state, rows = self._step.next_state, tuple(self._rows)
        return Segment(self._count, self.x, self.u, self._cost, next_state, (), rows)

    def expression(self, fn: Callable[..., Any], name: str, size: int | None = None) -> ca.SX:
        return self._scope.vector(fn, name, *self._vectors, size=size)

    def ode(self, fn: Ode) -> Callable[[ca.SX], ca.SX]:
        slope = self.expression(fn, "ode", self.x.numel())
        return lambda state: self.substitute(slope, self.x, state)

    def set_dynamics(self, dynamics: Any) -> None:
        """Comes before the costs and constraints, which may use what the integrator finds."""
        if isinstance(dynamics, Integrator):
            self._step = dynamics.step(self)
        else:
            check_callable("dynamics", dynamics, self._signature)
            self._step = Step(self.expression(dynamics, "dynamics", self.x.numel()), [])

    def set_cost(self, cost: Any, name: str) -> None:
        if not isinstance(cost, Integral):
            self._cost = self._plain_cost(cost, name)
            if self._step.known:
                self._cost = substituted_cost(self._scope, self._cost, *self._step.known)
            return
        if not self._step.nodes:
            raise TypeError(
                f"{name} is an Integral, which must be the stage_cost of a problem whose dynamics "
                "is an integrator itself, such as dm.rk4(ode, dt)."
            )
        running = self._plain_cost(cost.running, f"{name}'s running")
        self._cost = total_cost(
            [
                substituted_cost(self._scope, running, node.symbols, node.values).times(node.weight)
                for node in self._step.nodes
            ]
        )

    def _plain_cost(self, cost: Any, name: str) -> Cost:
        if not isinstance(cost, LeastSquares):
            check_callable(name, cost, self._signature)
            return Cost(self.expression(cost, name, 1))
        residual = self.expression(cost.residual, f"{name}'s residual")
        weight = self._weight(cost.weight, f"{name}'s weight", residual.numel())
        return Cost(ca.densify(ca.bilin(weight, residual) / 2), residual, weight)

    def add_free_bounds(self) -> None:
        for index, (leaf, symbols) in enumerate(self._scope.free.items()):
            assert leaf.free is not None
            lower = self._flat_bound(leaf, "lower", leaf.free.lower, -np.inf)
            upper = self._flat_bound(leaf, "upper", leaf.free.upper, np.inf)
            self._add_rows("free", index, leaf.name, symbols, lower, upper, [0], None)

    def _flat_bound(self, leaf: Leaf, side: str, bound: Any, absent: float) -> ca.SX:
        name = f"{leaf.name}'s {side}"
        array = self._scope.constant_or_call(absent if bound is None else bound, name)
        # A CasADi function's scalar is a column of one.
        entries = np.arange(array.size).reshape(array.shape if array.size != 1 else ())
        try:
            return array.values[np.broadcast_to(entries, leaf.shape).ravel().tolist(), 0]
        except ValueError:
            raise ValueError(
                f"{name} must broadcast to the shape {leaf.shape}, but has shape {array.shape}."
            ) from None

    def add_bounds(self, field: str, variable: ca.SX, bounds: Any) -> None:
        if bounds is None:
            bounds = (-np.inf, np.inf)
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            hint = " Each of the two may be a function of p." if callable(bounds) else ""
            raise TypeError(
                f"{field} must be a pair (lower, upper), but got {describe(bounds)}.{hint}"
            )
        self._add_bounded(field, None, variable, bounds[0], bounds[1], None, None)

    def add_constraints(self, field: str, constraints: Sequence[Constraint]) -> None:
        for index, constraint in enumerate(constraints):
            name = f"{field}[{index}]"
            if constraint.stages is not None and len(self._vectors) == 1:
                raise ValueError(f"{name} has `stages`, which only an OCP's `constraints` take.")
            value = self.expression(constraint.fn, name)
            if self._step.known:
                value = self.substitute(value, *self._step.known)
            bounds = constraint.lower, constraint.upper
            self._add_bounded(field, index, value, *bounds, constraint.stages, constraint.soft)

    def _add_bounded(
        self,
        field: str,
        index: int | None,
        value: ca.SX,
        lower: Any,
        upper: Any,
        stages: Any,
        soft: Soft | None,
    ) -> None:
        name, size = field if index is None else f"{field}[{index}]", value.numel()
        lower = self.coefficient(-np.inf if lower is None else lower, f"{name}'s lower", size)
        upper = self.coefficient(np.inf if upper is None else upper, f"{name}'s upper", size)
        self._add_rows(field, index, name, value, lower, upper, stages, soft)

    def _add_rows(
        self,
        field: str,
        index: int | None,
        name: str,
        value: ca.SX,
        lower: ca.SX,
        upper: ca.SX,
        stages: Any,
        soft: Soft | None,
    ) -> None:
        size = value.numel()
        l1 = self.coefficient(soft.l1 if soft else 0.0, f"{name}'s l1", size)
        l2 = self.coefficient(soft.l2 if soft else 0.0, f"{name}'s l2", size)
        _check_bounds(name, _constants(lower), _constants(upper))
        if soft:
            _check_weights(name, _constants(l1), _constants(l2))
        if self._scope.is_chosen(ca.vertcat(l1, l2)).any():
            raise ValueError(
                f"{name}'s Soft has a weight that depends on a Free parameter or a root. Write "
                "that penalty in the cost instead, with maximum(violation, 0)."
            )

        entries = np.arange(size)
        if (moving := self._scope.is_chosen(lower) | self._scope.is_chosen(upper)).any():
            entries, value, lower, upper = self._with_fixed_bounds(value, lower, upper, moving)
        bounded = np.flatnonzero((_constants(lower) != -np.inf) | (_constants(upper) != np.inf))
        kept = entries[bounded]
        value, lower, upper = (column[bounded.tolist(), 0] for column in (value, lower, upper))
        weights = l1[kept.tolist(), 0], l2[kept.tolist(), 0]
        applies = np.zeros((self._count, kept.size), dtype=bool)
        applies[slice(None) if stages is None else self._stage_numbers(name, stages)] = True
        self._rows.append(
            Rows(field, index, size, kept, value, lower, upper, bool(soft), *weights, applies, name)
        )

    def _with_fixed_bounds(
        self, value: ca.SX, lower: ca.SX, upper: ca.SX, moving: np.ndarray
    ) -> tuple[np.ndarray, ca.SX, ca.SX, ca.SX]:
        """Moves each bound that the solver can change into its row. Gives the entries first."""
        rows: list[tuple[Any, ...]] = []
        for entry, sides in enumerate(zip(*map(ca.vertsplit, (value, lower, upper)), strict=True)):
            row, low, high = sides
            if not moving[entry]:
                rows.append((entry, row, low, high))
            elif ca.is_equal(*ca.cse([low, high]), 0):
                rows.append((entry, row - low, 0, 0))
            else:
                moves_low, moves_high = self._scope.is_chosen(ca.vertcat(low, high))
                rows.append((entry, *((row - low, 0) if moves_low else (row, low)), np.inf))
                shifted, limit = (row - high, 0) if moves_high else (row, high)
                rows.append((entry, shifted, -np.inf, limit))
        entries, *columns = zip(*rows, strict=True)
        value, lower, upper = (ca.SX(ca.vertcat(*column)) for column in columns)
        return np.array(entries), value, lower, upper

    def _stage_numbers(self, name: str, stages: Sequence[Any]) -> list[int]:
        stages = [stage.item() if hasattr(stage, "item") else stage for stage in stages]
        for stage in stages:
            if not is_integer(stage) or not 0 <= stage < self._count:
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


def substituted_cost(scope: Scope, cost: Cost, symbols: ca.SX, values: ca.SX) -> Cost:
    weight = ca.SX(0, 0) if cost.weight is None else cost.weight
    columns = [*cost.columns(), ca.vec(weight.nz[:])]
    stacked = scope.roots.substitute(ca.vertcat(*columns), symbols, values)
    *columns, entries = split_like(stacked, columns)
    return cost._replace(weight=ca.SX(weight.sparsity(), entries)).with_columns(*columns)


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
