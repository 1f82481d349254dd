"""How a native call enters a compiled program: by which transport, and on which devices."""

import functools
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.extend.mlir import lower_with_sharding_in_types
from jax.interpreters import mlir
from jax.sharding import PartitionSpec

from jax_diffmpc.calls.call import NativeCall, batch_shape
from jax_diffmpc.calls.engine import Engine, Kernel
from jax_diffmpc.calls.partitioning import split_by_compiler, split_by_types
from jax_diffmpc.calls.placement import mesh_of
from jax_diffmpc.calls.transport import by_callback, by_ffi, ffi_attributes


def lower(context: Any, *operands: Any, engine: Engine, call: NativeCall, on_cpu: bool) -> Any:
    transport, kernel = engine.transport, call.kernel(engine)
    if transport == "ffi" and not on_cpu:
        raise ValueError('transport="ffi" works only in programs on the CPU. Use "auto".')
    direct = on_cpu and transport != "callback"
    devices = _devices_to_partition_over(context) if direct else ()
    mesh = mesh_of(context.avals_in)
    is_split = any(mesh.shape[name] > 1 for name in (*mesh.explicit_axes, *mesh.auto_axes))
    if (devices or is_split) and any(buffer.summed for buffer in call.results):
        return _summed_by_xla(context, operands, engine, call, on_cpu)
    send: Any = functools.partial(by_ffi if direct else by_callback, kernel, call)
    if direct:
        context, operands = _with_descriptions(context, operands, kernel)

    types = context.avals_in
    if devices:
        send = split_by_compiler(send, devices, types, len(call.results))
        results = mlir.lower_fun(send)(_with_devices(context, devices), *operands)
        # JAX's persistent cache cannot see inside a partitioned call, and would confuse two.
        identity = mlir.ir_attribute(ffi_attributes(kernel, call))
        results[0].owner.attributes["diffmpc.call"] = identity
        return [
            lower_with_sharding_in_types(context, result, t)
            for result, t in zip(results, context.avals_out, strict=True)
        ]
    if is_split:
        send = split_by_types(send, mesh, types)
    return mlir.lower_fun(send)(context, *operands)


def _summed_by_xla(
    context: Any, operands: Any, engine: Engine, call: NativeCall, on_cpu: bool
) -> Any:
    """Only XLA can sum over devices, so each problem gets a gradient of its own."""
    apart = replace(call, results=tuple(buffer._replace(summed=()) for buffer in call.results))
    batch = batch_shape(context.avals_in)
    pairs = zip(context.avals_out, apart.results, strict=True)
    types = [t.update(shape=buffer.shape(batch)) for t, buffer in pairs]
    results = lower(
        context.replace(avals_out=types), *operands, engine=engine, call=apart, on_cpu=on_cpu
    )

    def add_up(*arrays: jax.Array) -> list[jax.Array]:
        pairs = zip(arrays, call.results, strict=True)
        return [array.sum(buffer.summed, keepdims=True) for array, buffer in pairs]

    return mlir.lower_fun(add_up)(context.replace(avals_in=types), *results)


def _with_descriptions(context: Any, operands: Any, kernel: Kernel) -> tuple[Any, Any]:
    """Puts the whole solver in the program, as two constant operands that all problems share.

    They enter only here, as JAX's caches would keep alive whatever a trace has seen.
    """
    like = context.avals_in[0]
    shared = (1,) * (like.ndim - 1)
    sharding = like.sharding.update(spec=PartitionSpec())
    arrays = [np.frombuffer(part, np.uint32).reshape(*shared, -1) for part in kernel.descriptions]
    types = [like.update(shape=a.shape, dtype=a.dtype, sharding=sharding) for a in arrays]
    context = context.replace(avals_in=[*types, *context.avals_in])
    return context, (*map(mlir.ir_constant, arrays), *operands)


def _devices_to_partition_over(context: Any) -> tuple[Any, ...]:
    """Empty unless it is up to XLA how this batch is split.

    The devices only number the shards, so any will do.
    """
    module = context.module_context
    axes = module.axis_context
    if (
        not isinstance(axes, mlir.ShardingContext)
        or axes.num_devices == 1
        or not batch_shape(context.avals_in)
        or mesh_of(context.avals_in).are_all_axes_explicit
        or module.lowering_parameters.for_export  # the partitioner is a Python function
    ):
        return ()
    devices = tuple(jax.devices("cpu")[: axes.num_devices])
    return devices if len(devices) == axes.num_devices else ()


def _with_devices(context: Any, devices: tuple[Any, ...]) -> Any:
    """custom_partitioning needs devices, which JAX supplies only if it sees one before lowering."""
    axes = mlir.ShardingContext(len(devices), devices)
    partitioners = _Partitioners()
    context.module_context.add_keepalive(partitioners)
    module = context.module_context.replace(axis_context=axes, keepalives=partitioners)
    return context.replace(module_context=module)


class _Partitioners(list[Any]):
    """The Python functions that compiling needs. A pickled executable is compiled, so has none."""

    def __reduce__(self) -> tuple[Any, ...]:
        return list, ()
