"""Running error analysis of a JAX function. modeling/rounding.py does the same for CasADi."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from jax_diffmpc.simulation.annotated import evaluate, run_annotated

# A value and its bound. The bound is None if the value does not depend on the argument.
Bounded = tuple[Any, jax.Array | None]


def rounding_bound(fn: Callable[[jax.Array], jax.Array], argument: jax.Array) -> jax.Array:
    """How far rounding can make `fn` jitter as its argument varies, in units of epsilon.

    A bound that is not finite says nothing, and becomes zero.
    """
    ((value, bound),) = _run(jax.make_jaxpr(fn)(argument), [(argument, jnp.abs(argument))])
    return jnp.zeros_like(value) if bound is None else jnp.where(bound < jnp.inf, bound, 0)


def _run(closed: Any, arguments: Sequence[Bounded]) -> list[Bounded]:
    return run_annotated(closed, arguments, _apply, None)


def _apply(eqn: JaxprEqn, operands: Sequence[Bounded]) -> list[Bounded]:
    """Each result has its own rounding, and what it inherits from each operand."""
    if eqn.primitive.name == "jit":
        return _run(eqn.params["jaxpr"], operands)
    values, bind = [value for value, _ in operands], functools.partial(evaluate, eqn)

    def inherited(index: int, bound: jax.Array) -> list[Any]:
        # The signs in a matrix would let the bounds cancel.
        at = [jnp.abs(v) for v in values] if eqn.primitive.name == "dot_general" else values
        return jax.jvp(lambda v: bind(*at[:index], v, *at[index + 1 :]), (at[index],), (bound,))[1]

    shares = []
    for index, (_, bound) in enumerate(operands):
        if bound is not None and index not in _without_tangents(eqn):
            # What follows a `stop_gradient` need not have a derivative.
            with contextlib.suppress(NotImplementedError):
                shares.append(inherited(index, bound))
    return [
        (result, sum((jnp.abs(share[k]) for share in shares), jnp.abs(result)))
        if shares and jnp.issubdtype(result.dtype, jnp.floating)
        else (result, None)
        for k, result in enumerate(bind(*values))
    ]


def _without_tangents(eqn: JaxprEqn) -> range:
    """The operands in which JAX cannot differentiate alone: a linear solve's factors."""
    if eqn.primitive.name != "custom_linear_solve":
        return range(0)
    lengths = eqn.params["const_lengths"]
    return range(lengths.matvec, sum(lengths))
