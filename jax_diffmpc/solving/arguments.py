"""Checks a call's arguments against the problem, and turns them into arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_diffmpc.checks import describe
from jax_diffmpc.modeling.ports import Port
from jax_diffmpc.problems.parameters import Leaf


def as_array(name: str, value: Any, *shapes: tuple[int, ...]) -> Any:
    """`value` as an array of one of `shapes`. Python numbers stay weakly typed."""
    array = value
    if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float):
        try:
            array = jnp.asarray(value)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must be an array of numbers, but got {describe(value)}."
            ) from error
    dtype = getattr(array, "dtype", np.dtype(float))
    if not any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise TypeError(f"{name} must hold real numbers, but has the type {dtype}.")
    shape = np.shape(array)
    if shape not in shapes:
        batched = len(shape) > len(shapes[0]) and shape[len(shape) - len(shapes[0]) :] == shapes[0]
        hint = " For a batch, use jax.vmap." if batched else ""
        expected = " or ".join(map(str, shapes))
        raise ValueError(f"{name} must have shape {expected}, but has shape {shape}.{hint}")
    # JAX remembers the precision in which it first saw a NumPy array, even after x64 has changed.
    return array.view() if isinstance(array, np.ndarray) else array


def as_smoothing(name: str, value: Any) -> Any:
    array = as_array(name, value, ())
    if isinstance(value, int | float) and value < 0:
        raise ValueError(f"{name} must not be negative, but got {value}.")
    return array


def as_parameter(leaf: Leaf, value: Any) -> Any:
    if leaf.per_stage:
        return as_array(leaf.name, value, leaf.default.shape, leaf.shape)
    return as_array(leaf.name, value, leaf.shape)


def as_guess(name: str, layout: Any, given: Any) -> dict[Port, Any]:
    """The arrays of `given`, a pytree like `layout`, by their ports."""
    structure: Any
    entries, structure = jax.tree_util.tree_flatten_with_path(layout)
    try:
        values = structure.flatten_up_to(tuple(given) if type(layout) is tuple else given)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} belongs to another problem: it must have the structure {structure}."
        ) from error
    return {
        port: as_array(name + jax.tree_util.keystr(path), value, port.places.shape)
        for (path, port), value in zip(entries, values, strict=True)
    }


def as_real(array: jax.Array) -> jax.Array:
    """The native code reads float32 and float64."""
    if array.dtype in (np.float32, np.float64):
        return array
    return array.astype(jnp.result_type(float))


def output_type(arrays: list[jax.Array]) -> np.dtype[Any]:
    """The type that the inputs promote to, and at least float32."""
    return np.promote_types(jnp.result_type(float, *arrays), np.float32)
