"""How a native call enters a compiled program: by which transport, and on which devices."""

import functools
from typing import Any

import jax
from jax.extend.mlir import lower_with_sharding_in_types
from jax.interpreters import mlir

from jax_diffmpc.autodiff.call import NativeCall, batch_shape
from jax_diffmpc.autodiff.partitioning import split_by_compiler, split_by_types
from jax_diffmpc.autodiff.placement import mesh_of
from jax_diffmpc.autodiff.transport import by_callback, by_ffi
from jax_diffmpc.native.engine import Engine


def lower(context: Any, *operands: Any, engine: Engine, call: NativeCall, on_cpu: bool) -> Any:
    transport, kernel = engine.transport, call.kernel(engine)
    if transport == "ffi" and not on_cpu:
        raise ValueError('transport="ffi" works only in programs on the CPU. Use "auto".')
    # The executable names its kernel only by a key, so it must own it too. An export cannot.
    if not context.module_context.lowering_parameters.for_export:
        context.module_context.add_keepalive(kernel.native)
    direct = on_cpu and transport != "callback"
    send: Any = functools.partial(by_ffi if direct else by_callback, kernel, call)

    types, mesh = context.avals_in, mesh_of(context.avals_in)
    if direct and (devices := _devices_to_partition_over(context)):
        send = split_by_compiler(send, devices, types, len(call.results))
        results = mlir.lower_fun(send)(_with_devices(context, devices), *operands)
        return [
            lower_with_sharding_in_types(context, result, t)
            for result, t in zip(results, context.avals_out, strict=True)
        ]
    if any(mesh.shape[name] > 1 for name in (*mesh.explicit_axes, *mesh.auto_axes)):
        send = split_by_types(send, mesh, types)
    return mlir.lower_fun(send)(context, *operands)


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
    return context.replace(module_context=context.module_context.replace(axis_context=axes))
