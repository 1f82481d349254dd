"""Runs an equation on JAX's arrays, with the derivatives that its translation would have."""

import functools
from collections.abc import Container, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jax_diffmpc.jax_versions import bind_equation, inner_jaxprs
from jax_diffmpc.translation.constants import as_traced
from jax_diffmpc.translation.provenance import in_jax

# Element-wise, with slopes that need not be finite in a branch that is not taken.
_GUARDED = frozenset(
    "acos acosh asin atanh cos div exp integer_pow log log1p mul pow rsqrt sin sqrt tanh".split()
)
_CUSTOM = ("custom_jvp_call", "custom_vjp_call")


def primitives_of(eqn: JaxprEqn) -> set[str]:
    inner = (e for jaxpr in inner_jaxprs(eqn) for e in jaxpr.eqns)
    return {eqn.primitive.name}.union(*map(primitives_of, inner))


def run_in_jax(eqn: JaxprEqn, translatable: Container[str], *operands: Any) -> Sequence[Any]:
    """A user's custom rule is ignored here too, unless the body could not be translated."""
    name, inputs = eqn.primitive.name, list[Any](eqn.invars)
    typed = [
        as_traced(x, atom.aval) if isinstance(x, np.ndarray) else x
        for x, atom in zip(operands, inputs, strict=True)
    ]
    if name == "jit":
        return _run_body(eqn.params["jaxpr"], translatable, typed)
    if name in _CUSTOM:
        body = eqn.params["call_jaxpr"]
        is_plain = all(p in translatable and p not in ("while", "root") for p in primitives_of(eqn))
        if is_plain and not in_jax(body.jaxpr.debug_info.func_filename):
            return _run_body(body, translatable, typed)
    bind = functools.partial(bind_equation, eqn)
    if name in _GUARDED and all(atom.aval.dtype.kind == "f" for atom in inputs):
        return [_guarded(bind)(*typed)]
    return bind(*typed) if eqn.primitive.multiple_results else [bind(*typed)]


def _run_body(closed: Any, translatable: Container[str], args: Sequence[Any]) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        results = run_in_jax(eqn, translatable, *map(read, eqn.invars))
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _guarded(fn: Any) -> Any:
    """The same function, but in both modes a zero stays zero whatever the slope."""
    guarded = jax.custom_jvp(lambda *operands: fn(*operands))

    def rule(operands: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        result, changes = fn(*operands), []
        for k, tangent in enumerate(tangents):
            if not isinstance(tangent, jax.custom_derivatives.SymbolicZero):
                of_one = functools.partial(_with_operand, fn, operands, k)
                slope = jax.jvp(of_one, (operands[k],), (jnp.ones_like(operands[k]),))[1]
                changes.append(_times(slope, jnp.broadcast_to(tangent, slope.shape)))
        return result, sum(changes[1:], changes[0])

    guarded.defjvp(rule, symbolic_zeros=True)
    return guarded


def _with_operand(fn: Any, operands: Sequence[Any], index: int, value: Any) -> Any:
    return fn(*operands[:index], value, *operands[index + 1 :])


def _times(slope: jax.Array, tangent: jax.Array) -> jax.Array:
    """A linear solve is JAX's way to call a function linear that does not look it."""
    return jax.lax.custom_linear_solve(
        lambda y: y / slope, tangent, lambda _, t: jnp.where(t == 0, 0, slope * t), symmetric=True
    )
