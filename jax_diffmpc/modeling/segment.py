"""A run of stages that share their functions, as CasADi expressions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from jax_diffmpc.translation import Root, columns_of, flattened, through

# Always zero. A comparison or a floor of a sum with it is known to hide no kink or jump.
MARKED_ZERO = ca.SX.sym("zero")


_NONE = ca.SX(0, 1)


class Cost(NamedTuple):
    """A stage's cost: `r' W r / 2 + rest`, where `residual` is r and `weight` is W.

    Without a residual it is only a `value`. A `rest` of None is zero.
    """

    value: ca.SX
    residual: ca.SX | None = None
    weight: ca.SX | None = None
    rest: ca.SX | None = None

    def columns(self) -> list[ca.SX]:
        return [_NONE if c is None else c for c in (self.value, self.residual, self.rest)]

    def with_columns(self, value: ca.SX, residual: ca.SX, rest: ca.SX) -> "Cost":
        if self.residual is None:
            return Cost(value)
        return Cost(value, residual, self.weight, None if self.rest is None else rest)

    def times(self, factor: ca.SX) -> "Cost":
        value, weight, rest = (
            None if part is None else factor * part for part in (self.value, self.weight, self.rest)
        )
        return Cost(value, self.residual, weight, rest)


def total_cost(terms: Sequence[Cost]) -> Cost:
    value = sum(term.value for term in terms)
    squares = [term for term in terms if term.residual is not None]
    if not squares:
        return Cost(value)
    others = (term.value if term.residual is None else term.rest for term in terms)
    rests = [rest for rest in others if rest is not None]
    return Cost(
        value,
        ca.vertcat(*(term.residual for term in squares)),
        ca.diagcat(*(term.weight for term in squares)),
        sum(rests) if rests else None,
    )


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows `lower <= value <= upper` of one bound or `Constraint`.

    Rows with two infinite bounds are left out; `kept` says which of the `size` stated ones remain.
    One whose two bounds depend on variables is there twice, with a bound each.
    """

    field: str  # of `Multipliers`
    index: int | None  # within that field, for a Constraint or a Free
    size: int
    kept: np.ndarray
    value: ca.SX
    lower: ca.SX
    upper: ca.SX
    soft: bool
    l1: ca.SX
    l2: ca.SX
    applies: np.ndarray  # of bools, (stages of the segment, kept rows)
    name: str  # for messages


class KinkRows(NamedTuple):
    """Columns with an entry for each kink that has a row. kinks/exact.py explains the symbols."""

    values: ca.SX = _NONE  # zero on the kink
    sides: ca.SX = _NONE  # 1 or -1
    spacings: ca.SX = _NONE  # to the next knot of a table, or zero
    thresholds: ca.SX = _NONE
    crossings: ca.SX = _NONE
    confinement: ca.SX = _NONE  # see kinks/confinement.py. It may depend on `applies`,
    applies: ca.SX = _NONE  # which has a symbol for each of the segment's own rows
    lifted: int = 0  # so many of the first crossings are controls of the QP
    exact: int = 0  # those, and the next few, which reach nothing but the cost


class Bends(NamedTuple):
    """Columns with an entry for each rounded kink. kinks/rounded.py explains the symbols."""

    arguments: ca.SX  # between -1 and 1 within the rounding
    densities: ca.SX  # more curvature for a long step, as past a table's knots
    symbols: dict[str, ca.SX]


@dataclass(frozen=True, eq=False)
class Segment:
    """`count` stages with state `x` and control `u`. The last stage's `next_state` is empty."""

    count: int
    x: ca.SX
    u: ca.SX
    cost: Cost
    next_state: ca.SX
    roots: tuple[Root, ...]
    rows: tuple[Rows, ...]
    kinks: KinkRows | None = None
    bends: Bends | None = None
    frozen: "Segment | None" = None  # the same with each bend replaced by its tangent
    is_rough: bool = False  # it has kinks or jumps besides those

    @property
    def lifted(self) -> int:
        return self.kinks.lifted if self.kinks else 0

    @property
    def row_count(self) -> int:
        """Its own rows, then one for each kink, and one that holds each lifted crossing at zero."""
        return self.soft.size + (self.kinks.values.numel() + self.lifted if self.kinks else 0)

    def expressions(self) -> list[ca.SX]:
        """All the columns that depend on the variables. The rows' values come last."""
        of_rows = [rows.value for rows in self.rows]
        return [*self.cost.columns(), self.next_state, *columns_of(self.roots), *of_rows]

    def with_expressions(self, stacked: ca.SX) -> "Segment":
        """The segment whose `expressions()` are the parts of `stacked`."""
        parts = iter(split_like(stacked, self.expressions()))
        return replace(
            self,
            cost=self.cost.with_columns(next(parts), next(parts), next(parts)),
            next_state=next(parts),
            roots=tuple(root.rebuilt(parts) for root in self.roots),
            rows=tuple(replace(rows, value=next(parts)) for rows in self.rows),
        )

    def substituted(self, symbols: ca.SX, values: ca.SX) -> "Segment":
        stacked = ca.substitute(ca.vertcat(*self.expressions()), symbols, values)
        result = self.with_expressions(stacked)
        if self.cost.weight is None:
            return result
        weight = ca.substitute(self.cost.weight, symbols, values)
        return replace(result, cost=result.cost._replace(weight=weight))

    def measured_from_starts(self) -> "Segment":
        """For solvers that start a root's unknowns at zero: each is the distance from its start."""
        segment = self
        # Last first, as a start may use earlier roots.
        for index in reversed(range(len(flattened(self.roots)))):
            if (root := flattened(segment.roots)[index]).has_start:
                segment = segment.substituted(root.unknowns, root.offset + root.unknowns)
        return segment

    def with_sources(self, column: ca.SX) -> ca.SX:
        """A column that contains all that this one depends on, even by way of a root."""

        def sources(root: Root, residual: ca.SX) -> ca.SX:
            return ca.repmat(ca.sum1(residual + root.offset), root.unknowns.numel())

        return through(self.roots, [column], sources)[0]

    def can_move(self, column: ca.SX, is_free: np.ndarray) -> np.ndarray:
        """Which entries depend on a control, or on one of the states that `is_free` marks."""
        chosen = ca.vertcat(self.u, self.x[np.flatnonzero(is_free).tolist(), 0])
        return np.array([uses(e, chosen) for e in self.with_sources(column).nonzeros()], bool)

    def stacked(self, column: Callable[[Rows], ca.SX]) -> ca.SX:
        """One column over the rows of all bounds and constraints."""
        return ca.vertcat(ca.SX(0, 1), *map(column, self.rows))

    @cached_property
    def applies(self) -> np.ndarray:
        return np.hstack([np.zeros((self.count, 0), bool), *(rows.applies for rows in self.rows)])

    @cached_property
    def soft(self) -> np.ndarray:
        return np.array([rows.soft for rows in self.rows for _ in rows.kept], dtype=bool)


def split_like(stacked: ca.SX, columns: Sequence[ca.SX]) -> list[ca.SX]:
    return ca.vertsplit(stacked, np.cumsum([0, *(c.numel() for c in columns)]).tolist())


def dependence(expression: ca.SX, symbols: ca.SX) -> np.ndarray:
    """`uses` for each entry of `expression` and each of `symbols`, as a matrix of bools."""
    pattern = np.zeros((expression.numel(), symbols.numel()), dtype=bool)
    if pattern.size:
        rows, columns = ca.jacobian_sparsity(expression, symbols).get_triplet()
        pattern[rows, columns] = True
    return pattern


def uses(expression: ca.SX, symbols: ca.SX) -> bool:
    """Whether any of `symbols` occurs in `expression`, even if only in a comparison."""
    return ca.depends_on(expression, symbols)
