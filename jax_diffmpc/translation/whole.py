"""Tables and large matrices, each of which is one symbol in an expression.

csrc/model/array_notation.hpp describes the notation. Only the native code can evaluate it.
"""

import functools
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from jax_diffmpc.translation.recipes import Origin

AXES = ca.SX.sym("axis", 3)
ENTRY, ROW, COLUMN = AXES.nonzeros()


def axis_of(node: ca.SX) -> int | None:
    """Which of `AXES` a scalar node is a unit vector along, if it is one."""
    operands = [node.dep(0), node.dep(1)] if node.is_op(ca.OP_EQ) else []
    axes = [axis.element_hash() for axis in (ENTRY, ROW, COLUMN)]
    return next((axes.index(x.element_hash()) for x in operands if x.element_hash() in axes), None)


@dataclass(frozen=True, eq=False)
class WholeArray:
    """A table has one column. `source` has its entries in row-major order."""

    rows: int
    columns: int
    source: np.ndarray | Origin
    symbol: ca.SX = field(default_factory=lambda: ca.SX.sym("array"))

    def entries(self, indices: ca.SX) -> ca.SX:
        """An index outside the table reads its nearest end, and NaN its first entry."""
        return self.symbol * (indices == ENTRY)

    def count_below(self, values: ca.SX, or_equal: bool) -> ca.SX:
        """For a sorted table."""
        return self.symbol <= values if or_equal else self.symbol < values

    def times(self, vector: ca.SX, first_row: int, rows: int, transposed: bool) -> ca.SX:
        """The product of some rows, or of their transpose, with a vector."""
        of_rows, of_columns = self._units[0][first_row : first_row + rows], self._units[1]
        given, wanted = (of_rows, of_columns) if transposed else (of_columns, of_rows)
        return wanted * (self.symbol * ca.dot(given, vector))

    @functools.cached_property
    def _units(self) -> tuple[ca.SX, ca.SX]:
        return ca.DM(range(self.rows)) == ROW, ca.DM(range(self.columns)) == COLUMN
