"""What a problem's functions keep out of their expressions: whole arrays, and work for JAX."""

import contextlib
import contextvars
import functools
import hashlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np

from jax_diffmpc.translation.arrays import (
    Deferred,
    Shape,
    SymbolicArray,
    Value,
    column,
    positions,
    take,
)
from jax_diffmpc.translation.errors import COMPLEX, Unsupported
from jax_diffmpc.translation.guard import Guard
from jax_diffmpc.translation.recipes import Origin, results_of
from jax_diffmpc.translation.whole import WholeArray

# An array of so many entries gets no symbols unless something needs them one by one.
LARGE = 8192
# A look-up or a search among more than so many is one instruction.
MOST_CHOICES = 16


class Store:
    """With `unrolls`, it takes only what cannot be written in scalars."""

    def __init__(self, unrolls: bool) -> None:
        self.unrolls = unrolls
        self.arrays: dict[Hashable, WholeArray] = {}
        self.prepared: dict[Origin, SymbolicArray] = {}  # what JAX computes before a solve
        self.guard = Guard()
        self._results: dict[Hashable, tuple[list[Origin], object]] = {}
        self._copies: dict[Hashable, np.ndarray] = {}
        self._digests: dict[int, bytes] = {}  # by the id of the constant that last had each

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        token = CURRENT.set(self)
        try:
            yield
        finally:
            CURRENT.reset(token)

    def origins(
        self,
        work: Hashable,
        fn: Callable[..., Sequence[Any]],
        args: Sequence[Value],
        count: int = 1,
        stops: bool = False,
    ) -> list[Origin]:
        """Those of the results of `fn`, whose arguments must pass `has_origin`."""
        operands: list[Any] = [x if isinstance(x, np.ndarray) else x.origin for x in args]
        key = (work, *(x if isinstance(x, Origin) else _identify(x) for x in operands))
        if key not in self._results:
            kept = [x if isinstance(x, Origin) else self._copy_of(x) for x in operands]
            self._results[key] = results_of(fn, kept, count, stops), args
        return self._results[key][0]

    def _copy_of(self, constant: np.ndarray) -> np.ndarray:
        """Recipes run at each call, by when the user may have written to the array."""
        if (key := (constant.dtype, _identify(constant))) not in self._copies:
            self._copies[key] = constant.copy()
        return self._copies[key]

    def in_model(self) -> list[Origin]:
        """Those of all that JAX has to hand to the solver."""
        sources = (array.source for array in self.arrays.values())
        return [*self.prepared, *(source for source in sources if isinstance(source, Origin))]

    def guard_for(self, leaves: Sequence[SymbolicArray]) -> ca.SX:
        """A zero to add to what CasADi code gets, as that no longer shows the leaves' symbols."""
        used = {leaf for origin in self.in_model() for leaf in origin.leaves}
        hidden = (x for x in leaves if x.origin and x.origin.leaves <= used)
        return sum((self.guard.zero(x.origin, x.values) for x in hidden), ca.SX(0))

    def should_defer(self, args: Sequence[Value]) -> bool:
        """Whether work on these, if it depends on parameters alone, is better left to JAX."""
        return any(
            (x.size >= LARGE and not self.unrolls) or (isinstance(x, Deferred) and x.is_prepared)
            for x in args
        )

    def deferred(self, origin: Origin, shape: Shape, is_complex: bool = False) -> Deferred:
        def symbols() -> ca.SX:
            if is_complex:
                raise Unsupported("complex numbers", COMPLEX)
            if origin not in self.prepared:
                values = ca.SX.sym("prepared", int(np.prod(shape, dtype=int)))
                self.prepared[origin] = SymbolicArray(values, shape)
            return self.prepared[origin].values

        return Deferred(symbols, shape, origin)

    def whole(self, x: Value, rows: int, order: Sequence[int] | None = None) -> WholeArray | None:
        """`x` as a matrix, with its axes in that order, if it is the same at every stage."""
        source = x if isinstance(x, np.ndarray) else x.origin
        if self.unrolls or source is None or (isinstance(source, Origin) and source.per_stage):
            return None
        if order is not None:
            turn = functools.partial(_transposed, tuple(order))
            source = (
                self.origins(("transpose", *order), turn, [x]) if has_origin([x]) else turn(x)
            )[0]
        key: object = source
        if isinstance(source, np.ndarray):
            source = np.ascontiguousarray(source, np.float64).ravel()
            key = self._digest(id(x), source, rows)
        if (key, rows) not in self.arrays:
            copied = source.copy() if isinstance(source, np.ndarray) else source
            self.arrays[key, rows] = WholeArray(rows, x.size // rows, copied)
        return self.arrays[key, rows]

    def _digest(self, identity: int, values: np.ndarray, rows: int) -> bytes:
        """Comparing is quicker than hashing again. An id proves nothing: arrays can change."""
        known = self.arrays.get((self._digests.get(identity), rows))
        if known is None or not np.array_equal(np.asarray(known.source), values):
            self._digests[identity] = hashlib.sha256(values.data).digest()
        return self._digests[identity]


CURRENT: contextvars.ContextVar[Store | None] = contextvars.ContextVar("store", default=None)


def has_origin(args: Sequence[Value]) -> bool:
    """Whether they depend on parameters, and on nothing else."""
    symbolic = [x for x in args if isinstance(x, SymbolicArray)]
    return bool(symbolic) and all(x.origin for x in symbolic)


def whole(x: Value, rows: int, order: Sequence[int] | None = None) -> WholeArray | None:
    """None outside a problem, where an expression must be one that CasADi can evaluate."""
    store = CURRENT.get()
    return store.whole(x, rows, order) if store else None


def slice_of(x: Value, index: int) -> Value:
    """`x[index]`, which keeps its origin, as the layers of a stacked network need to."""
    if isinstance(x, np.ndarray):
        return x[index, ...]
    store, origin = CURRENT.get(), None
    if store and x.origin:
        (origin,) = store.origins(("slice", index), lambda whole: [whole[index]], [x])
        if store.should_defer([x]):
            return store.deferred(origin, x.shape[1:])
    return SymbolicArray(column(take(x, positions(x)[index])), x.shape[1:], origin)


def _transposed(order: tuple[int, ...], x: Any) -> list[Any]:
    return [x.transpose(order)]


def _identify(constant: np.ndarray) -> Hashable:
    return (constant.shape, constant.tobytes()) if constant.size < LARGE else id(constant)
