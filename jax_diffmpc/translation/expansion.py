"""Gives an expression the derivatives that JAX's rule gives an equation.

SX has no custom derivatives. So the function is written as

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

from jax_diffmpc.jax_versions import bind_equation
from jax_diffmpc.translation.arrays import (
    SymbolicArray,
    Value,
    column,
    joined,
    symbol_hashes,
    unjoined,
    varying,
)
from jax_diffmpc.translation.errors import Unsupported
from jax_diffmpc.translation.interpreter import Context, JaxOperation, run
from jax_diffmpc.translation.maths import Ties, is_finite, without_slope
from jax_diffmpc.translation.order import zero_in_value

# Computes an equation's results from its operands, with no regard to its derivative rule.
Body = Callable[[Sequence[Value], Context], list[Value]]


def follow_rule(op: JaxOperation, body: Body, args: Sequence[Value]) -> list[Value]:
    """The values of `body`, with the derivatives that JAX gives the equation."""
    context, atoms = op.context, op.eqn.invars
    moving = [i for i, x in enumerate(args) if _is_symbolic(x) and is_real(atoms[i].aval)]
    if not moving or context.order == 0 or not any(map(is_real, op.outputs)):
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
                meanings.append((symbols, ca.if_else(is_finite(given), given - held, 0)))
    all_steps = ca.vertcat(*ca.symvar(ca.vertcat(*steps.values())))
    results = _expand(op, body, centre, steps, replace(context, steps=all_steps))
    merged = ca.cse([column(y) for y in results])
    columns = ca.substitute(merged, *map(list, zip(*meanings, strict=True)))
    return [SymbolicArray(c, y.shape) for c, y in zip(columns, results, strict=True)]


def _expand(
    op: JaxOperation, body: Body, centre: list[Value], steps: dict[int, ca.SX], context: Context
) -> list[Value]:
    """The results at `centre` plus `steps`, which are by operand and zero in value."""
    real = [k for k, out in enumerate(op.outputs) if is_real(out)]
    jvp = _trace_jvp(op, list(steps), real)
    step, outputs = ca.vertcat(*steps.values()), [op.outputs[k] for k in real]
    lower = replace(context, ties=Ties.JAX, order=context.order - 1)

    def moved(fraction: float) -> list[Value]:
        return [
            SymbolicArray(column(x) + fraction * steps[i], x.shape) if i in steps else x
            for i, x in enumerate(centre)
        ]

    def slope(fraction: float, tangent: ca.SX) -> ca.SX:
        tangents = unjoined(tangent, [centre[i] for i in steps])
        return joined(run(jvp, [*moved(fraction), *tangents], lower))

    integral = sum(
        weight * as_linear_map(functools.partial(slope, fraction), step.numel())(step)
        for fraction, weight in _quadrature(context.order)
    )
    changes = map(column, unjoined(integral, outputs))
    results = body(centre, replace(context, order=0, steps=None, in_solve=True))
    plain = functools.cache(lambda: body(moved(1), context))
    for k, change in zip(real, changes, strict=True):
        if change.is_zero():  # The rule passes over auxiliary results, which do have slopes.
            results[k] = plain()[k]
        else:
            results[k] = SymbolicArray(column(results[k]) + zero_in_value(change), results[k].shape)
    return results


def _trace_jvp(op: JaxOperation, moving: list[int], real: list[int]) -> Any:
    """The jaxpr from the operands and the tangents of the `moving` to those of the `real`."""
    avals = [atom.aval for atom in op.eqn.invars]

    def jvp(operands: list[Any], tangents: list[Any]) -> Any:
        def fn(*values: Any) -> list[Any]:
            given = dict(enumerate(operands)) | dict(zip(moving, values, strict=True))
            results = bind_equation(op.eqn, *given.values())
            return [results[k] for k in real]

        return jax.jvp(fn, [operands[i] for i in moving], tangents)[1]

    try:
        return jax.make_jaxpr(jvp)(avals, [avals[i] for i in moving])
    except (TypeError, NotImplementedError) as error:
        raise Unsupported(
            f"a function that JAX cannot differentiate ({str(error).splitlines()[0]})",
            "Make `jax.jvp` of it work. The `aux` of a `custom_root` may have to be floats.",
        ) from error


def _quadrature(order: int) -> list[tuple[float, float]]:
    """Points and weights on [0, 1] that are exact for polynomials of degree below `order`."""
    if order == 1:
        return [(0.0, 1.0)]
    points, weights = np.polynomial.legendre.leggauss((order + 1) // 2)
    return list(zip(((points + 1) / 2).tolist(), (weights / 2).tolist(), strict=True))


def as_linear_map(fn: Callable[[ca.SX], ca.SX], size: int) -> Callable[[ca.SX], ca.SX]:
    """A linear function, in a form that has its slope at 0, as conjugate gradients do not."""
    x = ca.SX.sym("x", size)
    y = fn(x)
    if symbol_hashes(ca.jtimes(y, x, ca.SX.sym("direction", size))).isdisjoint(symbol_hashes(x)):
        return lambda vector: ca.substitute(y, x, vector)
    columns = (ca.substitute(y, x, unit) for unit in ca.horzsplit(ca.SX(np.eye(size))))
    matrix = ca.project(ca.horzcat(*columns), ca.jacobian_sparsity(y, x))
    return lambda vector: ca.densify(matrix @ vector)


def _substitute(x: Value, symbols: ca.SX, values: ca.SX) -> Value:
    if isinstance(x, SymbolicArray):
        return SymbolicArray(ca.substitute(x.values, symbols, values), x.shape)
    return x


def _is_symbolic(x: Value) -> bool:
    return isinstance(x, SymbolicArray) and x.size > 0


def is_real(aval: Any) -> bool:
    return jax.dtypes.issubdtype(aval.dtype, np.floating)
