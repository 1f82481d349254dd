"""Rules for primitives whose derivatives are not those of what they compute.

SX has no custom derivatives. Where one is needed, the function is written as

    f(x) = f(x0) + integral over t in [0, 1] of jvp(x0 + t (x - x0), x - x0),

where x0 has the value of x and the slope 0. The integral is zero in value, and a quadrature of
few points gives it the exact derivatives up to some order.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import jax
import numpy as np

from ._arrays import SymbolicArray, Value, column, varying
from ._errors import locate
from ._interpreter import Context, Operation, jax_function, rule, run
from ._maths import Ties, without_slope
from ._replacements import replacement

# Computes an equation's results from its operands, with no regard to its derivative rule.
Body = Callable[[Sequence[Value], Context], list[Value]]

# Functions of JAX whose bodies have the derivatives of their rules everywhere, in fewer operations.
_FAITHFUL_BODIES = frozenset(
    "_erfcx _slogdet_lu _slogdet_small _softmax _xlogx log_ndtr logaddexp logaddexp2".split()
)


@rule("stop_gradient")
def _stop_gradient(op: Operation, x: SymbolicArray) -> Value:
    return op.context.stops.add(x, locate(op.eqn)) if _is_real(op.outputs[0]) else x


@rule("custom_jvp_call", "custom_vjp_call", constants=True)
def _custom_derivative(op: Operation, *args: Value) -> Value | list[Value]:
    """JAX's own rules are true. A user's may not be, and the solver needs true derivatives."""
    jaxpr = op["call_jaxpr"]
    name = jax_function(jaxpr)

    def body(args: Sequence[Value], context: Context) -> list[Value]:
        return run(jaxpr, args, replace(context, ties=Ties.ONE_SIDED if name else Ties.MEAN))

    if result := replacement(op, jaxpr, args):
        return result
    if name and name not in _FAITHFUL_BODIES and _has_rule_of_jax(op, name):
        return _by_rule(op, body, args)
    return body(args, op.context)


def _has_rule_of_jax(op: Operation, name: str) -> bool:
    """False where a user has given a public function of JAX a rule, as in `custom_jvp(round)`."""
    jvp = op.eqn.params.get("jvp_jaxpr_fun")
    source = op["call_jaxpr"].jaxpr.debug_info.func_filename
    return jvp is not None and (name.startswith("_") or jvp.debug_info.func_filename == source)


@rule("custom_linear_solve", constants=True)
def _linear_solve(op: Operation, *args: Value) -> list[Value]:
    lengths, jaxprs = op["const_lengths"], op["jaxprs"]
    start = lengths.matvec + lengths.vecmat
    factors = slice(start, start + lengths.solve)

    def body(args: Sequence[Value], context: Context) -> list[Value]:
        return run(jaxprs.solve, [*args[factors], *args[sum(lengths) :]], context)

    # JAX's dense solves are exact, so they can be differentiated through their factors, which it
    # computes from `stop_gradient(matrix)`.
    if jax_function(jaxprs.matvec) == jax_function(jaxprs.solve) == "<lambda>":
        op.context.stops.excuse(after=args[factors], before=args[: lengths.matvec])
        return body(args, op.context)
    return _by_rule(op, body, args)


def _by_rule(op: Operation, body: Body, args: Sequence[Value]) -> list[Value]:
    """The values of `body`, with the derivatives that JAX gives the equation."""
    context, atoms = op.context, op.eqn.invars
    moving = [i for i, x in enumerate(args) if _is_symbolic(x) and _is_real(atoms[i].aval)]
    if not moving or context.order == 0:
        return body(args, context)
    if context.steps is not None:  # A rule has called a function with a rule, most often its own.
        at_rest = ca.SX.zeros(context.steps.shape)
        centre = [_substitute(x, context.steps, at_rest) for x in args]
        steps = {i: column(args[i]) - column(centre[i]) for i in moving}
        return _expand(op, body, centre, steps, context)

    # On symbols of their own, the body's repeated runs can be merged at little cost.
    centre, steps, meanings = list(args), {}, []
    for i, x in enumerate(args):
        if isinstance(x, SymbolicArray):
            entries = varying(x.values)
            given, values = x.values[entries, 0], ca.SX(x.values)
            values[entries, 0] = symbols = ca.SX.sym("centre", len(entries))
            centre[i] = SymbolicArray(values, x.shape)
            held = without_slope(given) if i in moving else given
            meanings.append((symbols, held))
            if i in moving:
                steps[i] = ca.SX.zeros(x.size)
                steps[i][entries, 0] = symbols = ca.SX.sym("step", len(entries))
                meanings.append((symbols, given - held))
    all_steps = ca.vertcat(*ca.symvar(ca.vertcat(*steps.values())))
    results = _expand(op, body, centre, steps, replace(context, steps=all_steps))
    merged = ca.cse([column(y) for y in results])
    columns = ca.substitute(merged, *map(list, zip(*meanings, strict=True)))
    return [SymbolicArray(c, y.shape) for c, y in zip(columns, results, strict=True)]


def _expand(
    op: Operation, body: Body, centre: list[Value], steps: dict[int, ca.SX], context: Context
) -> list[Value]:
    """The results at `centre` plus `steps`, which are by operand and zero in value."""
    real = [k for k, out in enumerate(op.outputs) if _is_real(out)]
    jvp = _trace_jvp(op, list(steps), real)
    tangents = [SymbolicArray(step, centre[i].shape) for i, step in steps.items()]

    def moved(fraction: float) -> list[Value]:
        return [
            SymbolicArray(column(x) + fraction * steps[i], x.shape) if i in steps else x
            for i, x in enumerate(centre)
        ]

    changes = [ca.SX.zeros(op.outputs[k].size) for k in real]
    lower = replace(context, ties=Ties.JAX, order=context.order - 1)
    for fraction, weight in _quadrature(context.order):
        slopes = run(jvp, [*moved(fraction), *tangents], lower)
        changes = [total + weight * column(y) for total, y in zip(changes, slopes, strict=True)]

    results = body(centre, replace(context, order=0))
    plain = functools.cache(lambda: body(moved(1), context))
    for k, change in zip(real, changes, strict=True):
        if change.is_zero():  # The rule passes over auxiliary results, which do have slopes.
            results[k] = plain()[k]
        else:
            results[k] = SymbolicArray(column(results[k]) + _zero(change), results[k].shape)
    return results


def _trace_jvp(op: Operation, moving: list[int], real: list[int]) -> Any:
    """The jaxpr from the operands and the tangents of the `moving` to those of the `real`."""
    primitive, avals = op.eqn.primitive, [atom.aval for atom in op.eqn.invars]

    def jvp(operands: list[Any], tangents: list[Any]) -> Any:
        def fn(*values: Any) -> list[Any]:
            given = dict(enumerate(operands)) | dict(zip(moving, values, strict=True))
            results = primitive.bind(*given.values(), **primitive.get_bind_params(op.eqn.params))
            return [results[k] for k in real]

        return jax.jvp(fn, [operands[i] for i in moving], tangents)[1]

    return jax.make_jaxpr(jvp)(avals, [avals[i] for i in moving])


def _quadrature(order: int) -> list[tuple[float, float]]:
    """Points and weights on [0, 1] that are exact for polynomials of degree below `order`."""
    if order == 1:
        return [(0.0, 1.0)]
    points, weights = np.polynomial.legendre.leggauss((order + 1) // 2)
    return list(zip(((points + 1) / 2).tolist(), (weights / 2).tolist(), strict=True))


def _zero(change: ca.SX) -> ca.SX:
    """An infinite slope times a zero step is NaN. This keeps it to the derivatives."""
    return ca.fmax(change, -1) + ca.logic_not(change > -1)


def _substitute(x: Value, symbols: ca.SX, values: ca.SX) -> Value:
    if isinstance(x, SymbolicArray):
        return SymbolicArray(ca.substitute(x.values, symbols, values), x.shape)
    return x


def _is_symbolic(x: Value) -> bool:
    return isinstance(x, SymbolicArray) and x.size > 0


def _is_real(aval: Any) -> bool:
    return jax.dtypes.issubdtype(aval.dtype, np.floating)
