"""The two ways from a compiled JAX program to the native code."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jax_diffmpc.calls.call import NativeCall, batch_shape
from jax_diffmpc.calls.engine import Kernel
from jax_diffmpc.native import core
from jax_diffmpc.version import VERSION

_TARGET = "jax_diffmpc"
jax.ffi.register_ffi_target(_TARGET, core.ffi_handlers(VERSION), platform="cpu")


def result_types(call: NativeCall, operands: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    batch = batch_shape(operands)
    return [jax.ShapeDtypeStruct(buffer.shape(batch), buffer.dtype) for buffer in call.results]


def ffi_attributes(kernel: Kernel, call: NativeCall) -> dict[str, Any]:
    """A call keeps the kernel of its first run, so the digest stops XLA from merging two."""
    ports = np.array(call.port_codes(), np.int32)
    return {"version": VERSION, "digest": kernel.digest, "ports": ports}


def by_ffi(kernel: Kernel, call: NativeCall, *operands: jax.Array) -> Sequence[jax.Array]:
    """An XLA custom call, for programs on the CPU. The kernel's descriptions are operands too."""
    send = jax.ffi.ffi_call(_TARGET, result_types(call, operands))
    return send(*operands, **ffi_attributes(kernel, call))


def by_callback(kernel: Kernel, call: NativeCall, *operands: jax.Array) -> Sequence[jax.Array]:
    """A call back into Python, which works from any device.

    Arrays cross as 32-bit words. JAX runs the callback on a thread where x64 may be off though it
    is on in the caller's, and would round float64 there.
    """
    codes, types = call.port_codes(), result_types(call, operands)
    dtypes = [operand.dtype for operand in operands]

    def run(*words: Any) -> list[np.ndarray]:
        arrays = [_from_words(np.asarray(w), t) for w, t in zip(words, dtypes, strict=True)]
        results = [np.empty(result.shape, result.dtype) for result in types]
        kernel.run(codes, arrays, results)
        return [r[..., None].view(np.uint32) if r.itemsize == 8 else r for r in results]

    def is_wide(array: Any) -> bool:
        return array.dtype.itemsize == 8

    results = jax.pure_callback(
        run,
        [jax.ShapeDtypeStruct((*t.shape, 2), np.uint32) if is_wide(t) else t for t in types],
        *(jax.lax.bitcast_convert_type(a, np.uint32) if is_wide(a) else a for a in operands),
    )
    return [
        jax.lax.bitcast_convert_type(result, t.dtype) if is_wide(t) else result
        for result, t in zip(results, types, strict=True)
    ]


def _from_words(words: np.ndarray, dtype: np.dtype[Any]) -> np.ndarray:
    words = np.ascontiguousarray(words)
    return words.view(dtype)[..., 0] if dtype.itemsize == 8 else words
