"""`Table`: an interpolant for JAX arrays and CasADi symbols alike."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_diffmpc.tables import arguments, fitting, splines
from jax_diffmpc.translation import to_casadi
from jax_diffmpc.validation import describe, is_integer


@jax.tree_util.register_pytree_with_keys_class
class Table:
    """Interpolates `values` on a `grid`: an increasing vector, or a tuple of up to three.

    `table(point)` has the shape of `values` less the grid's axes. Degree 1 is linear, also outside
    the grid. Degree 3 is the not-a-knot cubic spline, with two continuous derivatives everywhere:
    outside the grid its curvature fades over one more cell, and it is linear from there on.

    The point, the values and the grid may be traced by JAX or be `casadi.SX`, and are then
    differentiable. Such a grid cannot be checked, and gives NaN unless it increases.

    A table is a pytree whose leaf is `values`, so it may be a part of `params`.
    """

    def __init__(self, grid: Any, values: Any, *, degree: int = 3) -> None:
        if not is_integer(degree) or degree not in (1, 3):
            raise ValueError(f"A Table's degree must be 1 or 3, but got {describe(degree)}.")
        axes, values = arguments.as_axes(grid), arguments.as_array("values", values)
        arguments.check_values(axes, values)
        arguments.check_finite("values", values)
        for array in (*axes, values):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False  # The fit is kept, and would not follow a change.
        self._set(axes, values, int(degree), arguments.is_concrete(axes))

    def _set(self, axes: tuple[Any, ...], values: Any, degree: int, has_fixed_grid: bool) -> None:
        self._axes, self._values, self._degree = axes, values, degree
        self._has_fixed_grid = has_fixed_grid
        self._fits: dict[np.dtype, tuple[list[Any], Any]] = {}

    @property
    def grid(self) -> tuple[Any, ...]:
        """A vector for each axis."""
        return self._axes

    @property
    def values(self) -> Any:
        return self._values

    @property
    def degree(self) -> int:
        return self._degree

    def __repr__(self) -> str:
        sizes = " x ".join(str(arguments.shape_of(axis)[0]) for axis in self._axes)
        return f"Table({sizes} points, degree={self._degree})"

    def __call__(self, point: Any) -> Any:
        point = arguments.as_point(point, len(self._axes))
        if arguments.is_symbolic((self._axes, self._values, point)):
            return to_casadi(self._look_up)(self._axes, self._values, point)
        return self._look_up(self._axes, self._values, point)

    def _look_up(self, axes: tuple[Any, ...], values: Any, point: Any) -> jax.Array:
        dtype = jnp.result_type(float)
        if dtype == np.float32:
            _check_single_precision(axes)
        if not arguments.is_concrete((axes, values)):
            knots, coefficients = self._fit(axes, values)
        else:
            # JAX remembers the precision in which it first saw an array, and models are traced in
            # float64 even when x64 is off. So each precision has arrays of its own.
            if dtype not in self._fits:
                fit = self._fit(axes, values)
                self._fits[dtype] = jax.tree.map(lambda x: x.astype(dtype, copy=False), fit)
            knots, coefficients = self._fits[dtype]
        return splines.evaluate(knots, coefficients, point.reshape(-1), (self._degree,) * len(axes))

    def _fit(self, axes: tuple[Any, ...], values: Any) -> tuple[list[Any], Any]:
        # A table that JAX has rebuilt from its leaves may hold anything.
        values = arguments.as_array("values", values)
        arguments.check_values(axes, values)
        axes = tuple(map(_increasing_or_nan, axes))
        knots = [fitting.knots(axis, self._degree) for axis in axes]
        return knots, fitting.coefficients(axes, values, self._degree)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, int]]:
        children = [(jax.tree_util.GetAttrKey("values"), self._values)]
        if self._has_fixed_grid:
            return children, (_FixedGrid(self._axes), self._degree)
        return [*children, (jax.tree_util.GetAttrKey("grid"), self._axes)], (None, self._degree)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, int], children: Any) -> "Table":
        grid, degree = static
        table = object.__new__(cls)
        table._set(grid.axes if grid else children[1], children[0], degree, grid is not None)
        return table


class _FixedGrid:
    """A grid as a part of a pytree's structure, where an optimiser cannot move it."""

    def __init__(self, axes: tuple[np.ndarray, ...]) -> None:
        self.axes = axes

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _FixedGrid) or len(self.axes) != len(other.axes):
            return False
        return self.axes is other.axes or all(map(np.array_equal, self.axes, other.axes))

    def __hash__(self) -> int:
        return hash(tuple((axis.size, axis[0], axis[-1]) for axis in self.axes))

    def __repr__(self) -> str:
        return "grid " + " x ".join(np.array2string(axis, threshold=6) for axis in self.axes)


def _increasing_or_nan(axis: Any) -> Any:
    if isinstance(axis, np.ndarray) and (axis[1:] > axis[:-1]).all():
        return axis
    return axis * jnp.where((axis[1:] > axis[:-1]).all(), 1.0, jnp.nan)


def _check_single_precision(axes: tuple[Any, ...]) -> None:
    for axis in axes:
        if isinstance(axis, np.ndarray) and (np.diff(axis.astype(np.float32)) == 0).any():
            raise ValueError(
                "Points of this Table's grid coincide in float32. Measure the grid from its first "
                'point, or call jax.config.update("jax_enable_x64", True).'
            )
