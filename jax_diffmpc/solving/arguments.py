"""Checks a call's arguments against the problem, and turns them into arrays."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_diffmpc.calls.call import Arrays
from jax_diffmpc.modeling.ports import FIRST_PARAMETER, KINK_WIDTH, TAU, U_PREVIOUS, X0, Port
from jax_diffmpc.problems.problem import Statement
from jax_diffmpc.terms.parameters import Leaf
from jax_diffmpc.validation import describe

_ARRAYS = (np.ndarray, float, jax.Array, np.generic, int)
_REAL_KINDS = (jnp.floating, jnp.integer, jnp.bool_)
_FLOAT = np.dtype(float)


def read_inputs(
    statement: Statement,
    params: Any,
    tau_min: Any,
    kink_width: Any,
    x0: Any = None,
    u0: Any = None,
    u_previous: Any = None,
) -> Arrays:
    """By the indices of `input_ports`. An NLP has none of the last three."""
    model, inputs = statement.model, {}
    for span in model.layout.spans[:1]:
        inputs[X0] = as_array("x0", x0, (span.nx,))
    inputs[TAU] = _as_smoothing("tau_min", tau_min)
    if not isinstance(kink_width, int | float) or kink_width != 0:
        inputs[KINK_WIDTH] = _as_smoothing("kink_width", kink_width)
    pairs = zip(model.parameters, statement.match(params), strict=True)
    for index, (parameter, value) in enumerate(pairs, FIRST_PARAMETER):
        if value is not None:
            inputs[index] = as_parameter(parameter.leaf, value)
    if u0 is not None:
        shape = (model.layout.spans[0].nu,)
        inputs[FIRST_PARAMETER + len(model.parameters)] = as_array("u0", u0, shape)
    if u_previous is not None:
        if not statement.phases[0].rates:
            raise ValueError(
                "u_previous is for rate_cost and rate_bounds, but stage 0 has neither."
            )
        inputs[U_PREVIOUS] = as_array("u_previous", u_previous, (model.layout.spans[0].nu,))
    return inputs


def as_array(name: str, value: Any, *shapes: tuple[int, ...]) -> Any:
    """`value` as an array of one of `shapes`. Python numbers stay weakly typed.

    Every call outside jit pays for this on each of its arrays, so the usual case is quick.
    """
    array = value
    if not isinstance(value, _ARRAYS):
        try:
            array = jnp.asarray(value)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must be an array of numbers, but got {describe(value)}."
            ) from error
    dtype = getattr(array, "dtype", _FLOAT)
    if not _is_real(dtype):
        raise TypeError(f"{name} must hold real numbers, but has the type {dtype}.")
    shape = getattr(array, "shape", ())
    if shape not in shapes:
        batched = len(shape) > len(shapes[0]) and shape[len(shape) - len(shapes[0]) :] == shapes[0]
        hint = " For a batch, use jax.vmap." if batched else ""
        expected = " or ".join(map(str, shapes))
        raise ValueError(f"{name} must have shape {expected}, but has shape {shape}.{hint}")
    # JAX remembers the precision in which it first saw a NumPy array, even after x64 has changed.
    return array.view() if isinstance(array, np.ndarray) else array


@functools.cache
def _is_real(dtype: Any) -> bool:
    return any(jnp.issubdtype(dtype, kind) for kind in _REAL_KINDS)


def _as_smoothing(name: str, value: Any) -> Any:
    array = as_array(name, value, ())
    if isinstance(value, int | float) and value < 0:
        raise ValueError(f"{name} must not be negative, but got {value}.")
    return array


def as_parameter(leaf: Leaf, value: Any) -> Any:
    if leaf.per_stage:
        return as_array(leaf.name, value, leaf.default.shape, leaf.shape)
    return as_array(leaf.name, value, leaf.shape)


class GuessPart:
    """Reads one field of a guess. `layout` is that field, with a `Port` for each array."""

    def __init__(self, name: str, layout: Any, index: dict[Port, int]) -> None:
        self._name, self._is_tuple = f"guess's {name}", type(layout) is tuple
        self._structure: Any
        entries, self._structure = jax.tree_util.tree_flatten_with_path(layout)
        self._arrays = [
            (index[port], self._name + jax.tree_util.keystr(path), port.places.shape)
            for path, port in entries
        ]

    def read(self, given: Any) -> dict[int, Any]:
        """The arrays of a pytree like the layout, by their ports' numbers."""
        try:
            values = self._structure.flatten_up_to(tuple(given) if self._is_tuple else given)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{self._name} belongs to another problem: it must have the structure "
                f"{self._structure}."
            ) from error
        pairs = zip(self._arrays, values, strict=True)
        return {port: as_array(name, value, shape) for (port, name, shape), value in pairs}


def as_real(value: Any) -> jax.Array:
    """The native code reads float32 and float64."""
    array = jnp.asarray(value)
    if array.dtype in (np.float32, np.float64):
        return array
    return array.astype(jnp.result_type(float))


def output_type(arrays: list[jax.Array]) -> np.dtype[Any]:
    """The type that the inputs promote to, and at least float32."""
    return np.promote_types(jnp.result_type(float, *arrays), np.float32)
