"""A run of stages that share their functions, as CasADi expressions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np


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
    wanted = {symbol.element_hash() for symbol in symbols.nonzeros()}
    return any(symbol.element_hash() in wanted for symbol in ca.symvar(expression))
