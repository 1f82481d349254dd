"""Checks a table's grid, values and point, each of which may be numbers, traced or CasADi's SX."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np

from jax_diffmpc.translation import array_shape
from jax_diffmpc.validation import describe

_MOST_AXES = 3


def is_symbolic(tree: Any) -> bool:
    return any(isinstance(leaf, ca.SX) for leaf in jax.tree.leaves(tree))


def is_concrete(tree: Any) -> bool:
    return not any(isinstance(leaf, ca.SX | jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def shape_of(array: Any) -> tuple[int, ...]:
    """As `to_casadi` sees it, if it is CasADi's."""
    return array_shape(array) if isinstance(array, ca.SX | ca.DM) else np.shape(array)


def as_array(name: str, value: Any) -> Any:
    """A float64 NumPy array of its own, a traced array of floats, or SX."""
    leaves = jax.tree.leaves(value)
    if any(isinstance(leaf, ca.MX) for leaf in leaves):
        raise TypeError(
            f"A Table's {name} may be SX, but not MX. Call the table on SX symbols, wrap the "
            "result in a `casadi.Function`, and call that on MX."
        )
    if isinstance(value, ca.SX):
        return value
    if isinstance(value, list | tuple) and any(isinstance(v, ca.SX | ca.DM) for v in leaves):
        if all(np.prod(shape_of(entry)) == 1 for entry in value):
            return as_array(name, ca.vertcat(*value))
        raise TypeError(f"A Table's {name} must be one CasADi matrix, or a list of scalars.")
    if isinstance(value, ca.DM):
        value = value.full().reshape(shape_of(value))
    xp: Any = np if is_concrete(value) else jnp
    refusal = f"A Table's {name} must be an array of real numbers, but got "
    try:
        array = xp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{refusal}{describe(value)}.") from error
    if array.dtype.kind not in "fiub" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(f"{refusal}{describe(value)} with entries of type {array.dtype}.")
    return array.astype(float)


def as_axes(grid: Any) -> tuple[Any, ...]:
    def is_vector(entry: Any) -> bool:
        return isinstance(entry, list | tuple) or shape_of(entry) not in ((), (1,))

    if not (isinstance(grid, list | tuple) and any(map(is_vector, grid))):
        return (_as_axis("grid", grid),)
    if len(grid) > _MOST_AXES:
        raise ValueError(f"A Table's grid may have up to {_MOST_AXES} axes, but has {len(grid)}.")
    return tuple(_as_axis(f"grid[{k}]", axis) for k, axis in enumerate(grid))


def _as_axis(name: str, value: Any) -> Any:
    axis = as_array(name, value)
    shape = shape_of(axis)
    if len(shape) != 1 or shape[0] < 2:
        raise ValueError(
            f"A Table's {name} must be a vector of at least 2 points, but has shape {shape}."
            + (" For several axes, pass a tuple of vectors." if len(shape) > 1 else "")
        )
    if isinstance(axis, np.ndarray):
        check_finite(name, axis)
        if (stalls := np.flatnonzero(axis[1:] <= axis[:-1])).size:
            k = stalls[0]
            raise ValueError(
                f"A Table's {name} must be strictly increasing, but {name}[{k}] = {axis[k]} "
                f"and {name}[{k + 1}] = {axis[k + 1]}."
            )
    return axis


def check_finite(name: str, array: Any) -> None:
    if isinstance(array, np.ndarray) and not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0].tolist()
        raise ValueError(
            f"A Table's {name} must be finite, but {name}{where} is {array[tuple(where)]}."
        )


def check_values(axes: Sequence[Any], values: Any) -> None:
    expected, shape = tuple(shape_of(axis)[0] for axis in axes), shape_of(values)
    if shape[: len(axes)] != expected or 0 in shape:
        raise ValueError(
            f"A Table's values must have a shape that starts with the grid's, {expected}, "
            f"and must not be empty, but have shape {shape}."
        )


def as_point(point: Any, count: int) -> Any:
    point = as_array("point", point)
    shape = shape_of(point)
    if shape != (count,) and (shape, count) != ((), 1):
        expected = "a scalar" if count == 1 else f"a vector of {count} entries, one for each axis"
        raise ValueError(
            f"This Table's point must be {expected}, but has shape {shape}. "
            "For many points, use jax.vmap(table), or in CasADi a loop."
        )
    return point
