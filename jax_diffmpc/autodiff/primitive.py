"""The one primitive: a native call in any mode. A derivative is linear in its seeds."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from jax_diffmpc.autodiff.call import NativeCall, Slot, batch_shape
from jax_diffmpc.autodiff.lowering import lower
from jax_diffmpc.autodiff.placement import aligned, mesh_of, result_template
from jax_diffmpc.modeling.ports import Field
from jax_diffmpc.native.engine import Engine, Mode

diffmpc_p = Primitive("diffmpc")
diffmpc_p.multiple_results = True


def bind(engine: Engine, call: NativeCall, *operands: Any) -> list[jax.Array]:
    return diffmpc_p.bind(*aligned(operands), engine=engine, call=call) if call.results else []


@diffmpc_p.def_impl
def _evaluate(*operands: Any, engine: Engine, call: NativeCall) -> list[jax.Array]:
    if call not in engine.compiled:
        engine.compiled[call] = jax.jit(functools.partial(bind, engine, call))
    with jax.disable_jit(False):
        return engine.compiled[call](*operands)


@diffmpc_p.def_abstract_eval
def _result_shapes(*operands: Any, engine: Engine, call: NativeCall) -> list[Any]:
    template = result_template(operands)
    batch = template.shape[:-1]
    return [template.update(shape=slot.shape(batch), dtype=slot.dtype) for slot in call.results]


def _batch(
    operands: Sequence[Any], axes: Sequence[int | None], *, engine: Engine, call: NativeCall
) -> Any:
    leading = [
        jnp.expand_dims(operand, 0) if axis is None else jnp.moveaxis(operand, axis, 0)
        for operand, axis in zip(operands, axes, strict=True)
    ]
    return bind(engine, call, *leading), [0] * len(call.results)


def _transpose(
    cotangents: Sequence[Any], *operands: Any, engine: Engine, call: NativeCall
) -> list[Any]:
    primals, seeds = operands[: len(call.primals)], operands[len(call.primals) :]
    given = [index for index, value in enumerate(cotangents) if type(value) is not ad.Zero]
    wanted = [index for index, seed in enumerate(seeds) if given and ad.is_undefined_primal(seed)]
    types = [jax.typeof(primal) for primal in primals]
    batch = batch_shape(types)

    def result(index: int) -> Slot:
        """The gradient in a large array that problems share is summed as it is made."""
        slot, shape = call.seeds[index], seeds[index].aval.shape
        if engine.ports[slot.port].field != Field.ARRAY or mesh_of(types).explicit_axes:
            return slot
        axes = range(-len(shape), -1)
        return slot._replace(summed=tuple(a for a in axes if shape[a] == 1 != batch[a + 1]))

    transposed = NativeCall(
        Mode.REVERSE if call.mode == Mode.FORWARD else Mode.FORWARD,
        call.primals,
        seeds=tuple(call.results[index]._replace(summed=()) for index in given),
        results=tuple(map(result, wanted)),
    )
    results: list[Any] = [None] * len(seeds)
    values = bind(engine, transposed, *primals, *(cotangents[index] for index in given))
    for index, value in zip(wanted, values, strict=True):
        shared = [axis for axis, n in enumerate(seeds[index].aval.shape) if n != value.shape[axis]]
        results[index] = value.sum(shared, keepdims=True) if shared else value
    return [None] * len(primals) + results


def _differentiate(
    operands: Sequence[Any], tangents: Sequence[Any], *, engine: Engine, call: NativeCall
) -> Any:
    count = len(call.primals)
    if call.mode == Mode.SOLVE or any(type(t) is not ad.Zero for t in tangents[:count]):
        raise NotImplementedError(
            "A solution is differentiable once: second derivatives, such as jax.hessian or the "
            "gradient of a gradient, are not available."
        )
    seeds = map(ad.instantiate_zeros, tangents[count:])
    return bind(engine, call, *operands), bind(engine, call, *operands[:count], *seeds)


def _drop_unused_results(used: Sequence[bool], *rest: Any) -> tuple[list[bool], Any]:
    """Most programs read a small part of a solution, and the rest need not be written."""
    equation = rest[-1]  # JAX 0.12 passes the live inputs before it
    call = equation.params["call"]
    if not any(used):
        return [False] * len(equation.invars), None

    def kept(items: Sequence[Any]) -> list[Any]:
        return [item for item, is_used in zip(items, used, strict=True) if is_used]

    smaller = dataclasses.replace(call, results=tuple(kept(call.results)))
    replaced = equation.replace(
        outvars=kept(equation.outvars), params=equation.params | {"call": smaller}
    )
    return [True] * len(equation.invars), replaced


mlir.register_lowering(diffmpc_p, functools.partial(lower, on_cpu=False))
mlir.register_lowering(diffmpc_p, functools.partial(lower, on_cpu=True), platform="cpu")
batching.primitive_batchers[diffmpc_p] = _batch
ad.primitive_transposes[diffmpc_p] = _transpose
ad.primitive_jvps[diffmpc_p] = _differentiate
partial_eval.dce_rules[diffmpc_p] = _drop_unused_results
