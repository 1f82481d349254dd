"""Primitives that say what becomes of a missing derivative: it is masked, or else refused."""

import functools
from collections.abc import Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jax_diffmpc.calls.call import fitted, leading
from jax_diffmpc.calls.placement import aligned, result_template

# JAX takes the first two for linear.
_masked_p, _refused_p = Primitive("diffmpc_masked"), Primitive("diffmpc_refused")
_underived_p = Primitive("diffmpc_without_derivative")


def size_of(cotangents: Sequence[jax.Array]) -> jax.Array:
    """A number for each problem, which is zero if the loss masks that problem."""
    sizes = (jnp.abs(x).sum(-1, keepdims=True) for x in jax.lax.stop_gradient(list(cotangents)))
    return functools.reduce(jnp.add, sizes)


def masked(change: jax.Array, size: jax.Array) -> jax.Array:
    """Drops the NaNs from a change of a cotangent, in the problems whose cotangent has no size.

    A failed problem's tangent is NaN. JAX multiplies it by the zero of a mask, and gets NaN.
    """
    return _masked_p.bind(*aligned([change, size]))


def _without_nans(change: jax.Array, size: jax.Array) -> jax.Array:
    return jnp.where((size == 0) & jnp.isnan(change), 0, change)


@_masked_p.def_abstract_eval
def _masked_type(change: Any, size: Any) -> Any:
    template = result_template([change, size])
    return template.update(shape=(*template.shape[:-1], change.shape[-1]))


def _differentiate_masked(operands: Sequence[Any], tangents: Sequence[Any]) -> Any:
    return masked(*operands), masked(ad.instantiate_zeros(tangents[0]), operands[1])


def _transpose_masked(cotangent: Any, change: Any, size: Any) -> list[Any]:
    if type(cotangent) is ad.Zero:
        return [None, None]
    return [fitted(masked(cotangent, size), change.aval.shape), None]


_masked_p.def_impl(_without_nans)
mlir.register_lowering(_masked_p, mlir.lower_fun(_without_nans, multiple_results=False))
batching.primitive_batchers[_masked_p] = lambda values, axes: (masked(*leading(values, axes)), 0)
ad.primitive_jvps[_masked_p] = _differentiate_masked
ad.primitive_transposes[_masked_p] = _transpose_masked


def refused(tangent: jax.Array, reason: str) -> jax.Array:
    """Raises once something needs the tangent. What `stop_gradient` drops is never needed."""
    return _refused_p.bind(tangent, reason=reason)


def without_derivative(value: jax.Array, reason: str) -> jax.Array:
    """The value, whose tangent is `refused`. A `scan` would inline a `custom_jvp`, and lose it."""
    return _underived_p.bind(value, reason=reason)


def _differentiate_underived(values: Sequence[Any], tangents: Sequence[Any], *, reason: str) -> Any:
    return without_derivative(values[0], reason), refused(tangents[0], reason)


def _raise(*_: Any, reason: str) -> NoReturn:
    raise NotImplementedError(reason)


def _transpose_refused(cotangent: Any, _: Any, *, reason: str) -> list[None]:
    return [None] if type(cotangent) is ad.Zero else _raise(reason=reason)


def _batch_unary(primitive: Primitive, values: Sequence[Any], axes: Any, *, reason: str) -> Any:
    return primitive.bind(*values, reason=reason), axes[0]


_refused_p.def_impl(_raise)
mlir.register_lowering(_refused_p, _raise)
ad.primitive_jvps[_refused_p] = lambda x, t, reason: (refused(x[0], reason), refused(t[0], reason))
ad.primitive_transposes[_refused_p] = _transpose_refused

_underived_p.def_impl(lambda value, reason: value)
mlir.register_lowering(_underived_p, lambda _, value, reason: [value])
ad.primitive_jvps[_underived_p] = _differentiate_underived

for _primitive in _refused_p, _underived_p:
    _primitive.def_abstract_eval(lambda value, reason: value)
    batching.primitive_batchers[_primitive] = functools.partial(_batch_unary, _primitive)
