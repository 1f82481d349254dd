"""Rules for element-wise primitives."""

import functools
import math
import operator

import casadi as ca
import jax
import numpy as np

from jax_diffmpc.translation import maths
from jax_diffmpc.translation.arrays import SymbolicArray, Value, broadcast, column
from jax_diffmpc.translation.budget import CALL
from jax_diffmpc.translation.errors import Unsupported
from jax_diffmpc.translation.interpreter import JaxOperation, rule
from jax_diffmpc.translation.maths import Elementwise, Ties

_PLAIN: dict[str, Elementwise] = {
    "acos": ca.acos,
    "acosh": ca.acosh,
    "add": operator.add,
    "add_any": operator.add,
    "asin": ca.asin,
    "asinh": ca.asinh,
    "atan": ca.atan,
    "atan2": ca.atan2,
    "atanh": ca.atanh,
    "cbrt": lambda x: ca.sign(x) * ca.fabs(x) ** (1 / 3),
    "ceil": ca.ceil,
    "cos": ca.cos,
    "cosh": ca.cosh,
    "erf": ca.erf,
    "erf_inv": maths.erf_inv,
    "erfc": maths.erfc,
    "exp": ca.exp,
    "exp2": lambda x: 2**x,
    "expm1": ca.expm1,
    "floor": ca.floor,
    "ge": operator.ge,
    "gt": operator.gt,
    "is_finite": maths.is_finite,
    "le": operator.le,
    "le_to": operator.le,
    "log": ca.log,
    "log1p": ca.log1p,
    "logistic": maths.logistic,
    "lt": operator.lt,
    "lt_to": operator.lt,
    "mul": operator.mul,
    "neg": operator.neg,
    "pow": maths.power,
    "rem": ca.fmod,
    "rsqrt": lambda x: 1 / ca.sqrt(x),
    "sign": ca.sign,
    "sin": ca.sin,
    "sinh": ca.sinh,
    "sqrt": ca.sqrt,
    "square": lambda x: x**2,
    "sub": operator.sub,
    "tan": ca.tan,
    "tanh": ca.tanh,
    # Only newer versions of JAX have these.
    "acospi": lambda x: ca.acos(x) / math.pi,
    "asinpi": lambda x: ca.asin(x) / math.pi,
    "atan2pi": lambda y, x: ca.atan2(y, x) / math.pi,
    "atanpi": lambda x: ca.atan(x) / math.pi,
    "cospi": lambda x: ca.cos(math.pi * x),
    "exp2m1": lambda x: ca.expm1(math.log(2) * x),
    "fma": lambda a, b, c: a * b + c,
    "fmuladd": lambda a, b, c: a * b + c,
    "log2": lambda x: ca.log(x) / math.log(2),
    "log2p1": lambda x: ca.log1p(x) / math.log(2),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "polynomial": lambda x, *terms: functools.reduce(lambda y, c: y * x + c, reversed(terms)),
    "sinpi": lambda x: ca.sin(math.pi * x),
    "tanpi": lambda x: ca.tan(math.pi * x),
}
_LOGICAL: dict[str, Elementwise] = {
    "and": ca.logic_and,
    "not": ca.logic_not,
    "or": ca.logic_or,
    "xor": operator.ne,
}


def apply(op: JaxOperation, fn: Elementwise, *args: Value) -> SymbolicArray:
    """`fn` of the operands' columns, broadcast to the shape of the result."""
    op.context.budget.spend(math.prod(op.shape) + CALL)
    return SymbolicArray(fn(*(column(broadcast(arg, op.shape)) for arg in args)), op.shape)


@rule(*_PLAIN)
def _plain(op: JaxOperation, *args: Value) -> Value:
    return apply(op, _PLAIN[op.eqn.primitive.name], *args)


@rule(*_LOGICAL)
def _logical(op: JaxOperation, *args: Value) -> Value:
    name = op.eqn.primitive.name
    if op.dtype != bool:
        raise Unsupported(
            f"a bitwise `{name}` of traced integers", "Use booleans, or `//` and `%`."
        )
    return apply(op, _LOGICAL[name], *args)


@rule("eq")
def _eq(op: JaxOperation, a: Value, b: Value) -> Value:
    return apply(op, maths.is_number, a) if a is b else apply(op, operator.eq, a, b)


@rule("ne")
def _ne(op: JaxOperation, a: Value, b: Value) -> Value:
    if a is b:
        return apply(op, lambda x: ca.logic_not(maths.is_number(x)), a)
    return apply(op, operator.ne, a, b)


@rule("abs")
def _abs(op: JaxOperation, x: Value) -> Value:
    return apply(op, functools.partial(maths.absolute, ties=op.context.ties), x)


@rule("max", "min")
def _extremum(op: JaxOperation, a: Value, b: Value) -> Value:
    fn = maths.maximum if op.eqn.primitive.name == "max" else maths.minimum
    return apply(op, functools.partial(fn, ties=op.context.ties), a, b)


@rule("clamp")
def _clamp(op: JaxOperation, *args: Value) -> Value:
    def clamp(lower: ca.SX, x: ca.SX, upper: ca.SX) -> ca.SX:
        # Unlike `jnp.clip`, `lax.clamp` has slope 0 at its bounds.
        return maths.minimum(maths.maximum(x, lower, Ties.ONE_SIDED), upper, Ties.ONE_SIDED)

    return apply(op, clamp, *args)


@rule("div")
def _div(op: JaxOperation, a: Value, b: Value) -> Value:
    if op.dtype.kind in "iu":
        return apply(op, lambda a, b: maths.truncate(a / b), a, b)
    return apply(op, operator.truediv, a, b)


@rule("integer_pow")
def _integer_pow(op: JaxOperation, x: Value) -> Value:
    return apply(op, lambda x: x ** op["y"], x)


@rule("round")
def _round(op: JaxOperation, x: Value) -> Value:
    to_even = op["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN
    return apply(op, lambda x: maths.nearest(x, to_even), x)


def select(which: ca.SX, *cases: ca.SX) -> ca.SX:
    """`cases[which]`. The other cases reach neither the value nor its forward derivatives."""
    if len(cases) == 2:
        return ca.if_else(which, cases[1], cases[0])
    return sum((ca.if_else(which == k, case, 0) for k, case in enumerate(cases)), ca.SX(0))


@rule("select_n")
def _select_n(op: JaxOperation, which: Value, *cases: Value) -> Value:
    return apply(op, select, which, *cases)


@rule("convert_element_type")
def _convert(op: JaxOperation, x: Value) -> Value:
    # Rounding to a narrower float is left out: the solver could not converge on the steps.
    if jax.dtypes.issubdtype(op.dtype, np.floating):
        return x
    source = op.eqn.invars[0].aval.dtype  # type: ignore[attr-defined]
    if source == np.bool_:
        return x
    if op.dtype == bool:
        return apply(op, lambda x: x != 0, x)
    if op.dtype.itemsize < 4:
        raise Unsupported(
            f"a cast of a traced value to {op.dtype}", "Use int32: overflow is not translated."
        )
    if source.kind in "iu":
        return x
    if op.dtype.kind == "u":
        return apply(op, lambda x: ca.fmax(ca.floor(x), 0), x)
    return apply(op, maths.truncate, x)
