"""Finds where a JAX function may have poles. modeling/poles.py does the same for CasADi."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal

from jax_diffmpc.simulation.annotated import evaluate, run_annotated

# A value and its factors that depend on the argument, by their ids. It has none if it does not.
Factored = tuple[Any, dict[int, Any]]

# The parameter that holds each call's body.
_BODIES = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_PRODUCTS = ("mul", "square", "neg", "integer_pow", "broadcast_in_dim")


def denominator_signs(fn: Callable[[jax.Array], jax.Array], argument: jax.Array) -> jax.Array:
    """The signs of the denominators in `fn` that depend on its argument.

    A product counts as its factors, whose changes could cancel. Loops and linear solves are opaque.
    """
    found: dict[int, Any] = {}
    _run(jax.make_jaxpr(fn)(argument), [(argument, {id(argument): argument})], found)
    real = (jnp.real(value).astype(argument.dtype).ravel() for value in found.values())
    return jnp.sign(jnp.concatenate([argument[:0], *real]))


def _run(body: Any, arguments: Sequence[Factored], found: dict[int, Any]) -> list[Factored]:
    return run_annotated(body, arguments, functools.partial(_apply, found=found), {})


def _apply(eqn: JaxprEqn, operands: Sequence[Factored], found: dict[int, Any]) -> list[Factored]:
    name = eqn.primitive.name
    if name in _BODIES:
        return _run(eqn.params[_BODIES[name]], operands, found)
    if name == "cond":  # the solver evaluates every branch
        for branch in eqn.params["branches"]:
            _run(branch, operands[1:], found)
    elif name == "div":
        found.update(operands[1][1])
    elif name == "pow" or (name == "integer_pow" and eqn.params["y"] < 0):
        exponent = eqn.invars[-1]
        if not (name == "pow" and isinstance(exponent, Literal) and exponent.val >= 0):
            found.update(operands[0][1])

    results = evaluate(eqn, *(value for value, _ in operands))
    factors = {key: factor for _, own in operands for key, factor in own.items()}
    if name in _PRODUCTS:
        return [(results[0], factors)]
    if name in ("div", "pow") and operands[0][1]:
        return [(results[0], operands[0][1])]
    return [(value, {id(value): value} if factors else {}) for value in results]
