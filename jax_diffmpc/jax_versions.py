"""The public interfaces of JAX that differ between the versions that we support."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.extend.core
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

_VERSION = jax.__version_info__


def varying_axes(array: Any) -> frozenset[Any]:
    """The axes of a shard_map along which the array differs between devices."""
    kind: Any = jax.typeof(array)
    return kind.manual_axis_type.varying if _VERSION >= (0, 10) else kind.vma


def bind_equation(eqn: JaxprEqn, *operands: Any) -> Any:
    """The equation's primitive, with its parameters, on other operands."""
    params: Any = eqn.primitive.get_bind_params(eqn.params)
    functions, params = ((), params) if _VERSION >= (0, 9, 2) else params
    return eqn.primitive.bind(*functions, *operands, **params)


def inner_jaxprs(eqn: JaxprEqn) -> Iterator[Any]:
    if _VERSION >= (0, 10):
        yield from jax.extend.core.jaxprs_in_params(eqn.params)
        return
    for param in eqn.params.values():
        for value in param if isinstance(param, tuple) else (param,):
            if isinstance(value, Jaxpr | ClosedJaxpr):
                yield getattr(value, "jaxpr", value)
