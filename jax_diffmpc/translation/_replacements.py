"""Functions of JAX that are translated whole, in place of their jaxprs.

Their jaxprs work on bits, have the wrong derivative at special points without their custom rules,
or would be several times larger.
"""

import math
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from ._arrays import SymbolicArray, Value, column, matrix, positions
from ._elementwise import apply
from ._interpreter import Operation, jax_function, run
from ._linalg import determinant
from ._maths import Elementwise, erfc

# The expansion by minors has n * 2**n terms.
_LARGEST_DETERMINANT = 7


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
    return x * ca.log(ca.if_else(ca.logic_and(x == 0, y <= 0), 1, y))


def _xlog1py(x: ca.SX, y: ca.SX) -> ca.SX:
    return x * ca.log1p(ca.if_else(ca.logic_and(x == 0, y <= -1), 0, y))


_UNARY: dict[str, Elementwise] = {
    "ndtr": lambda x: erfc(-x / math.sqrt(2)) / 2,
    "signbit": lambda x: ca.copysign(1, x) < 0,
    "sinc": _sinc,
}
_BINARY: dict[str, Elementwise] = {"hypot": _hypot, "xlog1py": _xlog1py, "xlogy": _xlogy}


def replace(op: Operation, jaxpr: Any, args: Sequence[Value]) -> SymbolicArray | None:
    """The result of a call, or None if its jaxpr is to be run.

    `vmap` and `grad` keep a function's name while changing its operands, hence the checks.
    """
    name = jax_function(jaxpr)
    if len(op.outputs) != 1 or not any(isinstance(arg, SymbolicArray) for arg in args):
        return None
    shapes = [arg.shape for arg in args]
    if name in _UNARY and shapes == [op.shape]:
        return apply(op, _UNARY[name], *args)
    # With more axes, `vmap` may have put them in a different order in each operand.
    if name in _BINARY and len(args) == 2 and len(op.shape) <= 1:
        return apply(op, _BINARY[name], *args)
    small_matrix = len(args) == 1 and args[0].ndim == 2 and shapes[0][0] <= _LARGEST_DETERMINANT
    if name in ("_det", "_det_2x2", "_det_3x3") and small_matrix and op.shape == ():
        return SymbolicArray(determinant(matrix(args[0], positions(args[0]))), ())
    if name == "searchsorted" and len(args) == 2 and args[0].ndim == 1 and shapes[1] == op.shape:
        return _searchsorted(op, jaxpr, *args)
    return None


def _searchsorted(op: Operation, jaxpr: Any, table: Value, queries: Value) -> SymbolicArray:
    """Counts, because each step of a bisection would choose among the whole table."""
    # `side` is not recorded anywhere, but a search among equal entries reveals it.
    zeros = [np.zeros(aval.shape, aval.dtype) for aval in jaxpr.in_avals]
    right = not column(run(jaxpr, zeros)[0]).is_zero()
    entries = ca.repmat(column(table).T, queries.size, 1)
    values = ca.repmat(column(queries), 1, table.size)
    return SymbolicArray(ca.sum2(entries <= values if right else entries < values), op.shape)
