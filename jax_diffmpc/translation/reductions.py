"""Rules for reductions, running reductions and sorting."""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np

from jax_diffmpc.translation import maths
from jax_diffmpc.translation.arrays import SymbolicArray, Value, from_lanes, lanes
from jax_diffmpc.translation.budget import SORT
from jax_diffmpc.translation.errors import Unsupported
from jax_diffmpc.translation.interpreter import JaxOperation, rule


def extremum(rows: ca.SX, largest: bool) -> ca.SX:
    """Each row's maximum or minimum, whose derivative tied entries share equally, as in JAX."""
    best = functools.reduce(ca.fmax if largest else ca.fmin, ca.horzsplit(rows))
    if rows.size2() <= 2:
        return best
    repeated = ca.repmat(best, 1, rows.size2())
    tied = ca.logic_not(rows < repeated if largest else rows > repeated)
    # Zero in value; its derivative replaces that of `best` with the mean.
    correction = ca.sum2(ca.if_else(tied, rows - repeated, 0)) / ca.sum2(tied)
    return best + ca.if_else(ca.fabs(best) < maths.TIE_MARK, correction, 0)


def _fold(combine: Callable[[ca.SX, ca.SX], ca.SX]) -> Callable[[ca.SX], ca.SX]:
    return lambda rows: functools.reduce(combine, ca.horzsplit(rows))


_REDUCE: dict[str, Callable[[ca.SX], ca.SX]] = {
    "reduce_and": _fold(ca.logic_and),
    "reduce_max": functools.partial(extremum, largest=True),
    "reduce_min": functools.partial(extremum, largest=False),
    "reduce_or": _fold(ca.logic_or),
    "reduce_prod": _fold(operator.mul),
    "reduce_sum": ca.sum2,
}
_ACCUMULATE: dict[str, Callable[[ca.SX, ca.SX], ca.SX]] = {
    "cumlogsumexp": maths.logaddexp,
    "cummax": ca.fmax,
    "cummin": ca.fmin,
    "cumprod": operator.mul,
    "cumsum": operator.add,
}


@rule(*_REDUCE)
def _reduce(op: JaxOperation, x: Value) -> Value:
    name = op.eqn.primitive.name
    if name in ("reduce_and", "reduce_or") and op.dtype != bool:
        raise Unsupported(f"a bitwise `{name}` of traced integers", "Use booleans.")
    op.context.budget.spend(x.size)
    return SymbolicArray(_REDUCE[name](lanes(x, op["axes"])), op.shape)


@rule(*_ACCUMULATE)
def _accumulate(op: JaxOperation, x: Value) -> Value:
    op.context.budget.spend(x.size)
    step = -1 if op["reverse"] else 1
    entries = ca.horzsplit(lanes(x, [op["axis"]]))[::step]
    totals = list(itertools.accumulate(entries, _ACCUMULATE[op.eqn.primitive.name]))
    return from_lanes(ca.horzcat(*totals[::step]), op.shape, op["axis"])


def first_largest(rows: ca.SX) -> ca.SX:
    best, *others = ca.horzsplit(rows)
    index = ca.SX.zeros(rows.size1())
    for k, entry in enumerate(others, 1):
        index = ca.fmax(index, k * (entry > best))
        best = ca.fmax(best, entry)
    return index


@rule("argmax", "argmin")
def _arg_extremum(op: JaxOperation, x: Value) -> Value:
    rows = lanes(x, op["axes"])
    return SymbolicArray(
        first_largest(rows if op.eqn.primitive.name == "argmax" else -rows), op.shape
    )


def _ranks(keys: Sequence[ca.SX]) -> ca.SX:
    """Where a stable, lexicographic sort of each row would put each entry."""
    count, length = keys[0].shape
    ranks = ca.SX.zeros(count, length)
    for i in range(length - 1):
        overtakes = ca.SX.zeros(count, length - 1 - i)
        for key in reversed(keys):
            later, own = key[:, i + 1 :], ca.repmat(key[:, i], 1, length - 1 - i)
            overtakes = (later < own) + (later == own) * overtakes
        ranks[:, i] += ca.sum2(overtakes)
        ranks[:, i + 1 :] += ca.logic_not(overtakes)
    return ranks


def _ordered(ranks: ca.SX, operands: Sequence[ca.SX], count: int) -> list[ca.SX]:
    """The first `count` entries of each row, in order of rank."""
    masks = [ranks == k for k in range(count)]
    return [ca.horzcat(*(ca.sum2(ca.if_else(m, rows, 0)) for m in masks)) for rows in operands]


@rule("sort")
def _sort(op: JaxOperation, *args: Value) -> list[Value]:
    axis = op["dimension"]
    op.context.budget.spend((3 + 2 * len(args)) * args[0].size * op.shape[axis], SORT)
    operands = [lanes(arg, [axis]) for arg in args]
    results = _ordered(_ranks(operands[: op["num_keys"]]), operands, op.shape[axis])
    return [from_lanes(rows, op.shape, axis) for rows in results]


@rule("top_k")
def _top_k(op: JaxOperation, x: Value) -> list[Value]:
    axis = op.eqn.params.get("axis", -1) % x.ndim
    op.context.budget.spend(x.size * (2 * x.shape[axis] + 5 * op["k"]), SORT)
    rows, indices = lanes(x, [axis]), lanes(np.indices(x.shape)[axis], [axis])
    results = _ordered(_ranks([-rows]), [rows, indices], op["k"])
    return [from_lanes(result, op.shape, axis) for result in results]
