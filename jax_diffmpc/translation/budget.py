"""Refuses a function that is too large to build, before it has taken the time and the memory."""

import contextlib
import itertools
import math
from collections.abc import Iterator

import casadi as ca
import numpy as np

from jax_diffmpc.translation.arrays import Shape, Value
from jax_diffmpc.translation.errors import Unsupported
from jax_diffmpc.translation.provenance import current_trail

# Scalar operations in one function. Even with no derivatives, so many take 5 minutes and 8 GB.
LIMIT = 25_000_000
# Interpreting an equation takes as long as building this many operations, and calling CasADi more.
EQUATION, CALL = 2, 6
# Work on parameters alone that takes more is left to JAX.
ON_PARAMETERS = 200_000
# A loop spends this much before its length is held against it, as later steps may be idle.
_TRIAL = 10_000

_ARRAYS = "Every entry of an array is an expression of its own, so use smaller arrays."
LOOP = "Loops are unrolled, so take fewer steps. For a stiff model, use `dm.collocation`."
PRODUCT = (
    "A product of traced arrays is unrolled. Use smaller ones, or multiply by the vector first: "
    "`A @ (B @ v)`."
)
SORT = "Sorting is quadratic. Sort fewer entries, or use `max`, `min` or `logsumexp`."
FACTORS = "Factorising is cubic. Use a smaller matrix, or solve for its blocks one by one."
READ = (
    "A look-up in an array that depends on x, u or the stage is a choice among all its entries. "
    "Look up in constants or shared parameters first, and compute with the result."
)
WRITE = "A write at a traced index is a choice at every entry. Use a shorter array."


class Budget:
    """Counts the scalar operations of one function."""

    def __init__(self, limit: int | None = None) -> None:
        self._limit, self._spent = limit or LIMIT, 0

    @contextlib.contextmanager
    def part(self, limit: int) -> Iterator["Budget"]:
        """One for work that has another way to go, and so counts only if it is finished."""
        yield (part := Budget(limit))
        self.spend(part._spent)

    def spend(self, operations: int, remedy: str = _ARRAYS) -> None:
        """A rule calls this with the operations that it is about to create."""
        self.require(operations, remedy)
        self._spent += operations

    def require(self, operations: int, remedy: str = _ARRAYS) -> None:
        """Raises unless there is room for so many more."""
        if self._spent + operations <= self._limit:
            return
        in_loop = any(eqn.primitive.name in ("scan", "while") for eqn in current_trail())
        raise Unsupported(
            f"an estimated {self._spent + operations:,} scalar operations, and the limit is "
            f"{LIMIT:,}",
            LOOP if in_loop and operations <= LIMIT else remedy,
        )

    def hold(self, shape: Shape, symbolic: bool) -> None:
        """Raises if an array would not even fit in memory."""
        self.require(math.prod(shape) // (4 if symbolic else 16))

    def multiply(self, a: ca.SX, b: ca.SX) -> ca.SX:
        """`a @ b`, in which constant zeros cost nothing."""
        terms = a.size1() * b.numel()
        if terms > _TRIAL:
            a, b = ca.sparsify(a), ca.sparsify(b)
            terms = int(np.diff(a.sparsity().colind()) @ np.diff(b.sparsity().T.colind()))
        self.spend(2 * terms, PRODUCT)
        return ca.densify(ca.mtimes(a, b))

    def paced(self, steps: range) -> Iterator[int]:
        """The steps of a `scan`, until the latest shows that the rest would not fit."""
        start, repeats = self._spent, _repeats()
        for done, step in enumerate(steps, 1):
            before = self._spent
            yield step
            self._spent += 1  # Even an empty step takes time.
            # The first step may do work for all, or start from zeros.
            if done > 1 and self._spent - start > _TRIAL:
                cost = self._spent - before
                self.require(cost * (len(steps) - done), LOOP)
                self.require(cost * len(steps) * repeats - self._spent, LOOP)


def _repeats() -> int:
    """How often the scans round the present one are certain to run it."""
    outer = reversed(current_trail()[:-1])
    certain = itertools.takewhile(lambda eqn: eqn.primitive.name not in ("cond", "while"), outer)
    return math.prod(eqn.params["length"] for eqn in certain if eqn.primitive.name == "scan")


def filled(x: Value) -> int:
    """The number of entries that are not constant zeros."""
    return int(np.count_nonzero(x)) if isinstance(x, np.ndarray) else ca.sparsify(x.values).nnz()
