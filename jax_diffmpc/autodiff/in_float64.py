"""A primitive that runs a function with x64 on, whatever the setting is around it.

A model is traced in float64, and JAX's rules for its equations fail with x64 off. Here each
transformation only wraps the function, which is traced when the program is lowered.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from jax_diffmpc.calls.placement import mesh_of, varying_alike

in_float64_p = Primitive("in_float64")
in_float64_p.multiple_results = True


@dataclass(frozen=True, eq=False)
class _Work:
    fn: Callable[..., Sequence[Any]]
    results: Sequence[jax.ShapeDtypeStruct]


def in_float64(
    fn: Callable[..., Sequence[Any]], results: Sequence[Any], *operands: Any
) -> list[jax.Array]:
    """`fn(*operands)`, whose results must have the shapes and types of `results`."""
    operands = tuple(varying_alike(operands))
    mesh = mesh_of([jax.typeof(operand) for operand in operands])
    if mesh.explicit_axes:
        operands = jax.reshard(operands, NamedSharding(mesh, PartitionSpec()))
    types = [jax.ShapeDtypeStruct(result.shape, result.dtype) for result in results]
    return in_float64_p.bind(*operands, work=_Work(fn, types))


@in_float64_p.def_impl
def _evaluate(*operands: Any, work: _Work) -> Sequence[Any]:
    with jax.enable_x64(True):
        return work.fn(*operands)


@in_float64_p.def_abstract_eval
def _result_types(*operands: Any, work: _Work) -> list[Any]:
    sharding = NamedSharding(mesh_of(operands), PartitionSpec())
    return [
        operands[0].update(shape=t.shape, dtype=t.dtype, weak_type=False, sharding=sharding)
        for t in work.results
    ]


def _lower(context: Any, *operands: Any, work: _Work) -> Any:
    plain = [jax.core.ShapedArray(t.shape, t.dtype) for t in context.avals_in]
    with jax.enable_x64(True):
        return mlir.lower_fun(work.fn)(context.replace(avals_in=plain), *operands)


def _batch(operands: Sequence[Any], axes: Sequence[int | None], *, work: _Work) -> Any:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    results = [jax.ShapeDtypeStruct((size, *t.shape), t.dtype) for t in work.results]
    return in_float64(jax.vmap(work.fn, tuple(axes)), results, *operands), [0] * len(results)


def _of_some(
    fn: Callable[..., Any], others: Sequence[Any], chosen: list[int]
) -> Callable[..., Any]:
    """`fn` as a function of its `chosen` arguments."""

    def partial(*values: Any) -> list[Any]:
        return list(
            fn(*(dict(enumerate(others)) | dict(zip(chosen, values, strict=True))).values())
        )

    return partial


def _differentiate(operands: Sequence[Any], tangents: Sequence[Any], *, work: _Work) -> Any:
    moved = [index for index, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    count = len(operands)
    real = [k for k, t in enumerate(work.results) if jnp.issubdtype(t.dtype, jnp.floating)]

    def slopes(*values: Any) -> Any:
        fn = _of_some(work.fn, values[:count], moved)
        found = jax.jvp(fn, [values[index] for index in moved], list(values[count:]))[1]
        return [found[k] for k in real]

    results, seeds = in_float64_p.bind(*operands, work=work), (tangents[index] for index in moved)
    found = in_float64(slopes, [work.results[k] for k in real], *operands, *seeds)
    changes = dict(zip(real, found, strict=True))
    zeros = (ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results)
    return results, [changes.get(k, zero) for k, zero in enumerate(zeros)]


def _transpose(cotangents: Sequence[Any], *operands: Any, work: _Work) -> list[Any]:
    linear = [index for index, x in enumerate(operands) if ad.is_undefined_primal(x)]
    known = [index for index in range(len(operands)) if index not in linear]
    types = [jax.ShapeDtypeStruct(operands[i].aval.shape, operands[i].aval.dtype) for i in linear]
    count = len(operands)

    def transposed(*values: Any) -> Sequence[Any]:
        given, seeds = dict(zip(known, values, strict=False)), list(values[len(known) :])
        fn = _of_some(work.fn, [given.get(index) for index in range(count)], linear)
        try:
            return jax.linear_transpose(fn, *types)(seeds)
        except (ValueError, NotImplementedError):  # a while_loop has no reverse mode
            zeros = [jnp.zeros(t.shape, t.dtype) for t in types]
            product = jax.jacfwd(lambda x: sum(map(jnp.vdot, fn(*x), seeds)))(zeros)
            return [entry.astype(t.dtype) for entry, t in zip(product, types, strict=True)]

    arrays = *(operands[index] for index in known), *map(ad.instantiate_zeros, cotangents)
    found = dict(zip(linear, in_float64(transposed, types, *arrays), strict=True))
    return [found.get(index) for index in range(count)]


mlir.register_lowering(in_float64_p, _lower)
batching.primitive_batchers[in_float64_p] = _batch
ad.primitive_jvps[in_float64_p] = _differentiate
ad.primitive_transposes[in_float64_p] = _transpose
