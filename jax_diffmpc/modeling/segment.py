"""A run of stages that share their functions, as CasADi expressions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

# Always zero. A comparison or a floor of a sum with it is known to hide no kink or jump.
MARKED_ZERO = ca.SX.sym("zero")


class Root(NamedTuple):
    """Unknowns that solve `residual = 0` within a stage. It may use earlier roots' unknowns.

    csrc/model/roots.hpp explains the homotopy, its `fraction` t, and the offset.
    """

    unknowns: ca.SX
    fraction: ca.SX
    homotopy: ca.SX
    offset: ca.SX

    @property
    def residual(self) -> ca.SX:
        return ca.substitute(self.homotopy, self.fraction, ca.SX(1))


class Cost(NamedTuple):
    """A stage's cost. If it is `r' W r / 2`, then `residual` is r and `weight` is W."""

    value: ca.SX
    residual: ca.SX | None = None
    weight: ca.SX | None = None


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows `lower <= value <= upper` of one bound or `Constraint`.

    Rows with two infinite bounds are left out; `kept` says which of the `size` stated ones remain.
    """

    field: str  # of `Multipliers`
    index: int | None  # within that field, for a Constraint
    size: int
    kept: np.ndarray
    value: ca.SX
    lower: ca.SX
    upper: ca.SX
    soft: bool
    l1: ca.SX
    l2: ca.SX
    applies: np.ndarray  # of bools, (stages of the segment, kept rows)


_NONE = ca.SX(0, 1)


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
        residual = ca.SX(0, 1) if self.cost.residual is None else self.cost.residual
        of_roots = [column for root in self.roots for column in (root.homotopy, root.offset)]
        of_rows = [rows.value for rows in self.rows]
        return [self.cost.value, residual, self.next_state, *of_roots, *of_rows]

    def with_expressions(self, stacked: ca.SX) -> "Segment":
        """The segment whose `expressions()` are the parts of `stacked`."""
        ends = np.cumsum([0, *(column.numel() for column in self.expressions())]).tolist()
        value, residual, next_state, *rest = ca.vertsplit(stacked, ends)
        parts = iter(rest)
        return replace(
            self,
            cost=Cost(value, None if self.cost.residual is None else residual, self.cost.weight),
            next_state=next_state,
            roots=tuple(r._replace(homotopy=next(parts), offset=next(parts)) for r in self.roots),
            rows=tuple(replace(rows, value=next(parts)) for rows in self.rows),
        )

    def stacked(self, column: Callable[[Rows], ca.SX]) -> ca.SX:
        """One column over the rows of all bounds and constraints."""
        return ca.vertcat(ca.SX(0, 1), *map(column, self.rows))

    @cached_property
    def applies(self) -> np.ndarray:
        return np.hstack([np.zeros((self.count, 0), bool), *(rows.applies for rows in self.rows)])

    @cached_property
    def soft(self) -> np.ndarray:
        return np.array([rows.soft for rows in self.rows for _ in rows.kept], dtype=bool)


def dependence(expression: ca.SX, symbols: ca.SX) -> np.ndarray:
    """Which entries of `expression` vary smoothly with which `symbols`, as a matrix of bools."""
    pattern = np.zeros((expression.numel(), symbols.numel()), dtype=bool)
    if pattern.size:
        rows, columns = ca.jacobian_sparsity(expression, symbols).get_triplet()
        pattern[rows, columns] = True
    return pattern


def uses(expression: ca.SX, symbols: ca.SX) -> bool:
    """Whether any of `symbols` occurs in `expression`, even if only in a comparison."""
    # Quick for a million symbols, as none becomes a Python object.
    return _count_free(expression, symbols) < _count_free(expression, ca.SX(0, 1))


def _count_free(expression: ca.SX, symbols: ca.SX) -> int:
    return len(ca.Function("uses", [symbols], [expression], {"allow_free": True}).get_free())
