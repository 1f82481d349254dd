"""Functions of JAX that are translated whole, in place of their jaxprs.

Their jaxprs work on bits, have the wrong derivative at special points, or would be several times
larger. A call's name is only a hint: `vmap` and `grad` keep it while they move axes and change the
function. So a replacement is used only in a layout in which it gives the numbers of the jaxpr.
"""

import functools
import itertools
import math
import operator
import sys
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import casadi as ca
import numpy as np

from jax_diffmpc.jax_versions import inner_jaxprs
from jax_diffmpc.translation.arrays import Shape, SymbolicArray, Value, column, positions, take
from jax_diffmpc.translation.errors import Unsupported
from jax_diffmpc.translation.interpreter import Context, JaxOperation, jax_function, run
from jax_diffmpc.translation.linalg import determinant
from jax_diffmpc.translation.maths import erfc
from jax_diffmpc.translation.store import MOST_CHOICES, whole

_MOST_LAYOUTS = 1000


def _sinc(x: ca.SX) -> ca.SX:
    angle = math.pi * x
    series = ca.SX.ones(x.shape)
    for k in range(5, 0, -1):
        series = 1 - angle**2 / (2 * k * (2 * k + 1)) * series
    near = ca.fabs(angle) < 0.2
    return ca.if_else(near, series, ca.sin(angle) / (angle + near))


def _hypot(a: ca.SX, b: ca.SX) -> ca.SX:
    square = a**2 + b**2
    origin = square == 0
    return ca.sqrt(square + origin) * ca.logic_not(origin)


def _xlogy(x: ca.SX, y: ca.SX) -> ca.SX:
    # At (0, 0) the slope in x is -inf. The steepest finite one lets a solver start there.
    return x * ca.log(ca.if_else(ca.logic_and(x == 0, y <= 0), sys.float_info.min, y))


def _xlog1py(x: ca.SX, y: ca.SX) -> ca.SX:
    return x * ca.log1p(ca.if_else(ca.logic_and(x == 0, y <= -1), math.nextafter(-1, 0), y))


def _determinants(rows: ca.SX) -> ca.SX:
    n = math.isqrt(rows.size2())
    return ca.vertcat(*(determinant(ca.reshape(row, n, n).T) for row in ca.vertsplit(rows)))


def _count(before: Callable[[ca.SX, ca.SX], ca.SX], table: ca.SX, query: ca.SX) -> ca.SX:
    """`searchsorted`. Each step of a bisection would choose among the whole table."""
    return ca.sum2(before(table, ca.repmat(query, 1, table.size2())))


class _Form(NamedTuple):
    """`fn` takes a matrix for each operand, with a row for each entry of the result.

    A row runs over as many axes of the operand as `ranks` says: none if `fn` is element-wise.
    """

    fn: Callable[..., ca.SX]
    ranks: tuple[int, ...]
    side: Literal["left", "right"] | None = None  # of a search


_FORMS = {
    "_det": [_Form(_determinants, (2,))],
    "_det_2x2": [_Form(_determinants, (2,))],
    "_det_3x3": [_Form(_determinants, (2,))],
    "hypot": [_Form(_hypot, (0, 0))],
    "ndtr": [_Form(lambda x: erfc(-x / math.sqrt(2)) / 2, (0,))],
    # `side` is not recorded anywhere.
    "searchsorted": [
        _Form(functools.partial(_count, operator.lt), (1, 0), "left"),
        _Form(functools.partial(_count, operator.le), (1, 0), "right"),
    ],
    "signbit": [_Form(lambda x: ca.copysign(1, x) < 0, (0,))],
    "sinc": [_Form(_sinc, (0,))],
    "xlog1py": [_Form(_xlog1py, (0, 0))],
    "xlogy": [_Form(_xlogy, (0, 0))],
}


class _Match(NamedTuple):
    """A form, and for each operand the positions of its matrix's entries."""

    form: _Form
    layout: tuple[np.ndarray, ...]

    def __call__(self, args: Sequence[Value]) -> ca.SX:
        if self.form.side and args[0].size > MOST_CHOICES:
            table, queries = args[0], take(args[1], self.layout[1].ravel())
            if isinstance(table, np.ndarray) and isinstance(queries, np.ndarray):  # a probe
                return column(np.searchsorted(table, queries, self.form.side))
            is_sorted = not isinstance(table, np.ndarray) or (table[1:] >= table[:-1]).all()
            if is_sorted and (array := whole(table, table.size)):
                return array.count_below(column(queries), self.form.side == "right")
        pairs = zip(args, self.layout, strict=True)
        return self.form.fn(*(ca.reshape(column(take(x, at.T)), *at.shape) for x, at in pairs))


_MATCHES: weakref.WeakKeyDictionary[Any, _Match | None] = weakref.WeakKeyDictionary()


def replacement(op: JaxOperation, jaxpr: Any, args: Sequence[Value]) -> SymbolicArray | None:
    """The result of a call, or None if its jaxpr is to be run."""
    name = jax_function(jaxpr)
    if name not in _FORMS or not any(isinstance(arg, SymbolicArray) for arg in args):
        return None
    if jaxpr not in _MATCHES:
        _MATCHES[jaxpr] = _find_match(name, jaxpr)
    match = _MATCHES[jaxpr]
    return SymbolicArray(match(args), op.shape) if match else None


def _find_match(name: str, jaxpr: Any) -> _Match | None:
    operands, ranks = jaxpr.in_avals, _FORMS[name][0].ranks
    if len(jaxpr.out_avals) != 1 or len(operands) != len(ranks) or _wraps_namesake(jaxpr):
        return None
    if any(x.size == 0 or x.dtype.kind not in "fi" for x in operands):
        return None
    if any(rank == 1 and x.ndim != 1 for x, rank in zip(operands, ranks, strict=True)):
        return None  # A probe can be sorted only along an axis that is known.
    shape = jaxpr.out_avals[0].shape
    options = [list(_layouts(x.shape, r, shape)) for x, r in zip(operands, ranks, strict=True)]
    candidates = itertools.product(_FORMS[name], itertools.product(*options))
    matches = list(itertools.starmap(_Match, itertools.islice(candidates, _MOST_LAYOUTS)))
    # Probing a determinant would have JAX compile for a second. No decorator has its private name.
    if not matches or (len(matches) == 1 and name.startswith("_det")):
        return next(iter(matches), None)
    try:
        samples = [(args, run(jaxpr, args, Context())[0]) for args in _probes(operands, ranks)]
    except Unsupported:
        return None
    digits = min(np.finfo(x.dtype if x.dtype.kind == "f" else float).precision for x in operands)
    for match in matches:
        if all(_agree(match(args), expected, 10 ** (-digits / 2)) for args, expected in samples):
            return match
    return None


def _wraps_namesake(jaxpr: Any) -> bool:
    """A decorator takes the name of what it calls, and may differ where no probe falls."""
    source = jaxpr.jaxpr.debug_info.func_src_info
    callees = (callee for eqn in jaxpr.jaxpr.eqns for callee in inner_jaxprs(eqn))
    return any(callee.debug_info.func_src_info == source for callee in callees)


def _layouts(operand: Shape, rank: int, result: Shape) -> Iterator[np.ndarray]:
    """Each way to keep `rank` axes of an operand within rows, and broadcast the rest."""
    where = positions(np.empty(operand))
    for inner in reversed(list(itertools.combinations(range(len(operand)), rank))):
        if len({operand[axis] for axis in inner}) > 1:
            continue  # Matrices are square.
        outer = [axis for axis in range(len(operand)) if axis not in inner and operand[axis] > 1]
        for targets in itertools.permutations(range(len(result)), len(outer)):
            if [operand[axis] for axis in outer] == [result[axis] for axis in targets]:
                order = [outer[k] for k in np.argsort(targets)]
                moved = np.moveaxis(where, [*order, *inner], range(len(order) + rank))
                sizes = [size if axis in targets else 1 for axis, size in enumerate(result)]
                rows = moved.reshape(*sizes, -1)
                yield np.broadcast_to(rows, (*result, rows.shape[-1])).reshape(-1, rows.shape[-1])


def _probes(operands: Sequence[Any], ranks: Sequence[int]) -> Iterator[list[np.ndarray]]:
    """Arguments that tell functions apart by their sizes, and layouts by their signs too."""
    rng = np.random.default_rng(0)

    def draw(x: Any, rank: int, scale: float, bit: int | None) -> np.ndarray:
        if rank == 1:  # A sorted table, which queries of scale 1 fall outside.
            return (np.linspace(-0.9, 0.9, x.size) * bool(scale)).astype(x.dtype)
        signs = 1 if bit is None else 1 - 2 * (np.arange(x.size) >> bit & 1)
        return (scale * signs * rng.uniform(1, 3, x.size)).reshape(x.shape).astype(x.dtype)

    # Any two entries of an operand have opposite signs in some probe.
    entries = max(x.size if rank == 0 else 1 for x, rank in zip(operands, ranks, strict=True))
    signed = [(1.0, bit) for bit in range((entries - 1).bit_length())]
    for scale, bit in [(0.3, None), (-40.0, None), (0.0, None), *signed]:
        yield [draw(x, rank, scale, bit) for x, rank in zip(operands, ranks, strict=True)]


def _agree(ours: ca.SX, expected: Any, rtol: float) -> bool:
    found, wanted = np.array(ca.DM(ours).nonzeros()), expected.astype(float).ravel()
    return np.allclose(found, wanted, rtol, rtol * np.abs(np.nan_to_num(wanted)).max(), True)
