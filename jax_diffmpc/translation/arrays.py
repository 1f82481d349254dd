"""N-dimensional arrays of SX.

Entries are never moved one at a time: NumPy rearranges an array of their positions, and one SX
indexing call applies the result.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from jax_diffmpc.translation.recipes import Origin

Shape = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class SymbolicArray:
    """An array whose entries are `values`, a dense SX column, in row-major order."""

    values: ca.SX
    shape: Shape
    origin: Origin | None = None  # if it is known to depend on parameters alone

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)


class Deferred(SymbolicArray):
    """A parameter, or a value that JAX computes from some, which gets symbols only if asked."""

    _symbols: Callable[[], ca.SX]

    def __init__(self, symbols: Callable[[], ca.SX], shape: Shape, origin: Origin) -> None:
        vars(self).update(_symbols=symbols, shape=shape, origin=origin)

    @functools.cached_property
    def values(self) -> ca.SX:
        return self._symbols()

    @property
    def has_symbols(self) -> bool:
        return "values" in vars(self)

    @property
    def is_prepared(self) -> bool:
        return self.origin is not None and self.origin.computation is not None


# Symbolic integers and booleans are stored as floats; only the jaxpr knows their types.
Value = SymbolicArray | np.ndarray


def column(value: Value) -> ca.SX:
    """The entries as a dense SX column."""
    if isinstance(value, SymbolicArray):
        return value.values
    if value.size == 0:
        return ca.SX(0, 1)
    return ca.SX(ca.DM(value.astype(np.float64).ravel().tolist()))


def varying(values: ca.SX) -> list[int]:
    """The positions of a column's entries that are not constant."""
    return [i for i, entry in enumerate(values.nonzeros()) if not entry.is_constant()]


def symbol_hashes(*expressions: ca.SX) -> set[int]:
    """Identifies the symbols that occur in some columns."""
    return {symbol.element_hash() for symbol in ca.symvar(ca.vertcat(ca.SX(0, 1), *expressions))}


def positions(value: Value) -> np.ndarray:
    """Each entry's row-major position, in the shape of the array."""
    return np.arange(value.size).reshape(value.shape)


def reshape(value: Value, shape: Shape) -> Value:
    if isinstance(value, SymbolicArray):
        return SymbolicArray(value.values, shape)
    return value.reshape(shape)


def take(value: Value, where: np.ndarray) -> Value:
    """The entries at the row-major positions `where`, in the shape of `where`."""
    where = np.asarray(where)
    flat = where.ravel()
    if isinstance(value, np.ndarray):
        return value.ravel()[flat].reshape(where.shape)
    if flat.size == value.size and np.array_equal(flat, np.arange(flat.size)):
        return SymbolicArray(value.values, where.shape)
    return SymbolicArray(pick(value.values, flat), where.shape)


def pick(values: ca.SX, where: np.ndarray) -> ca.SX:
    """The entries of a dense SX at the column-major positions `where`, as a column."""
    if where.size == 0:
        return ca.SX(0, 1)
    # CasADi reads a list ten times faster than an array.
    return ca.vec(values.nz[where.ravel().tolist()])


def join(values: Sequence[Value]) -> tuple[Value, list[np.ndarray]]:
    """All the entries in one vector, and the positions of each array's entries in it."""
    starts = np.cumsum([0] + [value.size for value in values])
    where = [positions(value) + start for value, start in zip(values, starts, strict=False)]
    constants = [value.ravel() for value in values if isinstance(value, np.ndarray)]
    if len(constants) == len(values):
        return np.concatenate(constants), where
    return SymbolicArray(ca.vertcat(*map(column, values)), (int(starts[-1]),)), where


def joined(values: Sequence[Value]) -> ca.SX:
    """All the entries in one SX column."""
    return ca.vertcat(ca.SX(0, 1), *map(column, values))


def unjoined(entries: ca.SX, like: Sequence[Any]) -> list[Value]:
    """The inverse of `joined`, for anything with the arrays' shapes and sizes."""
    parts = ca.vertsplit(entries, np.cumsum([0, *(x.size for x in like)]).tolist())
    return [SymbolicArray(part, x.shape) for part, x in zip(parts, like, strict=True)]


def stack(values: Sequence[Value], axis: int = 0) -> Value:
    pool, where = join(values)
    return take(pool, np.stack(where, axis))


def broadcast(value: Value, shape: Shape) -> Value:
    if value.shape == shape:
        return value
    return take(value, np.broadcast_to(positions(value), shape))


def matrix(value: Value, where: np.ndarray) -> ca.SX:
    """The SX matrix with the entries at the two-dimensional positions `where`."""
    rows, columns = where.shape
    return ca.reshape(column(take(value, where)), columns, rows).T


def from_matrices(matrices: Sequence[ca.SX], shape: Shape) -> SymbolicArray:
    """The array that holds the matrices' entries one after another, each row by row."""
    return SymbolicArray(ca.densify(ca.vertcat(*(ca.vec(m.T) for m in matrices))), shape)


def lanes(value: Value, axes: Sequence[int]) -> ca.SX:
    """A matrix whose rows each run over `axes`, with a row for each index of the other axes."""
    where = np.moveaxis(positions(value), axes, range(value.ndim - len(axes), value.ndim))
    length = math.prod(value.shape[axis] for axis in axes)
    rows = math.prod(where.shape[: value.ndim - len(axes)])
    return matrix(value, where.reshape(rows, length))


def from_lanes(rows: ca.SX, shape: Shape, axis: int) -> Value:
    """The inverse of `lanes` for one axis."""
    moved = from_matrices([rows], (*shape[:axis], *shape[axis + 1 :], shape[axis]))
    return take(moved, np.moveaxis(positions(moved), -1, axis))
