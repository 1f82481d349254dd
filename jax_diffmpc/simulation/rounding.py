"""Running error analysis of a JAX function. modeling/rounding.py does the same for CasADi."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal

# A value and its bound. The bound is None if the value does not depend on the argument.
Bounded = tuple[Any, jax.Array | None]


def rounding_bound(fn: Callable[[jax.Array], jax.Array], argument: jax.Array) -> jax.Array:
    """How far rounding can make `fn` jitter as its argument varies, in units of epsilon.

    A bound that is not finite says nothing, and becomes zero.
    """
    ((value, bound),) = _run(jax.make_jaxpr(fn)(argument), [(argument, jnp.abs(argument))])
    return jnp.zeros_like(value) if bound is None else jnp.where(bound < jnp.inf, bound, 0)


def _run(closed: Any, arguments: Sequence[Bounded]) -> list[Bounded]:
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    known.update((var, (c, None)) for var, c in zip(jaxpr.constvars, closed.consts, strict=True))

    def read(atom: Any) -> Bounded:
        return (atom.val, None) if isinstance(atom, Literal) else known[atom]

    for eqn in jaxpr.eqns:
        operands = [read(atom) for atom in eqn.invars]
        is_call = eqn.primitive.name == "jit"
        results = _run(eqn.params["jaxpr"], operands) if is_call else _apply(eqn, operands)
        known.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(eqn: JaxprEqn, operands: Sequence[Bounded]) -> list[Bounded]:
    """Each result has its own rounding, and what it inherits from each operand."""
    values = [value for value, _ in operands]

    def bind(*inputs: Any) -> list[Any]:
        results = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
        return list(results) if eqn.primitive.multiple_results else [results]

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
