"""The knots and coefficients of the spline through a table's values.

The cubic is the not-a-knot interpolant, with two more cells at each end: one as wide as its
neighbour, over which the curvature fades to zero, and a very wide one in which it is linear.

The same code fits NumPy arrays in NumPy, and traced arrays in JAX.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Array = Any  # of NumPy or JAX

# The width of the outermost cells, in lengths of the grid. Beyond them the spline is still linear,
# but rounding errors grow with the cube of the distance. Wider ones could overflow float32.
_REACH = 1e4


def knots(axis: Array, degree: int) -> Array:
    xp = _namespace(axis)
    first, last = axis[:1], axis[-1:]
    if degree == 1:
        return xp.concatenate([first, axis, last])
    far = _REACH * (last - first)
    first, last = first - (axis[1] - axis[0]), last + (axis[-1] - axis[-2])
    return xp.concatenate([*[first - far] * 4, first, axis, last, *[last + far] * 4])


def coefficients(axes: Sequence[Array], values: Array, degree: int) -> Array:
    if degree == 1:
        return values
    widths = [axis[1:] - axis[:-1] for axis in axes]
    is_concrete = all(isinstance(array, np.ndarray) for array in (*axes, values))
    return (_fit if is_concrete else _fit_in_jax)(widths, values)


def _namespace(array: Array) -> Any:
    return np if isinstance(array, np.ndarray) else jnp


def _fit(widths: Sequence[Array], values: Array) -> Array:
    xp = _namespace(values)
    for axis, h in enumerate(widths):
        lines = xp.moveaxis(values, axis, 0)
        fitted = _fit_columns(h[:, None], lines.reshape(len(lines), -1))
        values = xp.moveaxis(fitted.reshape(len(fitted), *lines.shape[1:]), 0, axis)
    return np.ascontiguousarray(values) if xp is np else values


_fit_in_jax = jax.jit(_fit)


def _fit_columns(h: Array, y: Array) -> Array:
    """The coefficients for each column of y, on cells of widths h.

    A knot between cells of widths a and b has the coefficient y + (b - a) y' / 3 - a b y'' / 6.
    """
    xp = _namespace(y)
    secants = (y[1:] - y[:-1]) / h
    m = _curvatures(h, secants)
    a, b = h[:-1], h[1:]
    slopes = secants[1:] - b / 3 * m[1:-1] - b / 6 * m[2:]
    inner = y[1:-1] + (b - a) / 3 * slopes - a * b / 6 * m[1:-1]
    far = _REACH * h.sum()
    before = _end(y[0], -secants[0], m[0], m[1], h[0], far)
    after = _end(y[-1], secants[-1], m[-1], m[-2], h[-1], far)
    return xp.concatenate([xp.stack(before[::-1]), inner, xp.stack(after)])


def _end(y: Array, secant: Array, m: Array, m_inside: Array, h: Array, far: Array) -> list[Array]:
    """The four coefficients from an end of the grid outwards, which is also how slopes count."""
    slope = secant + h * (2 * m + m_inside) / 6
    # Where the curvature has faded.
    y_out, slope_out = y + h * slope + h * h * m / 3, slope + h * m / 2
    return [y - h * h * m / 6, *(y_out + slope_out * d for d in ((far - h) / 3, 2 * far / 3, far))]


def _curvatures(h: Array, secants: Array) -> Array:
    """The second derivatives at the grid's points."""
    xp = _namespace(secants)
    if len(h) == 1:
        return xp.zeros((2, secants.shape[1]), secants.dtype)
    a, b, jumps = h[:-1], h[1:], 6 * (secants[1:] - secants[:-1])
    if len(h) == 2:
        return xp.concatenate([jumps / (3 * (a + b))] * 3)

    # Continuous slopes need a m[i-1] + 2 (a + b) m[i] + b m[i+1] = jumps[i]. Not-a-knot means that
    # m is linear over the two cells at each end, which eliminates its first and last entries.
    first, last, zero = a[:1] / b[:1], b[-1:] / a[-1:], xp.zeros_like(a[:1])
    lower = xp.concatenate([zero, a[1:-1], a[-1:] - b[-1:] * last])
    upper = xp.concatenate([b[:1] - a[:1] * first, b[1:-1], zero])
    diagonal = (a + b) * xp.concatenate([2 + first, xp.full_like(a[1:-1], 2), 2 + last])
    solve = _solve_in_numpy if xp is np else _solve_in_jax
    m = solve(lower[:, 0], diagonal[:, 0], upper[:, 0], jumps)
    ends = m[:1] + first * (m[:1] - m[1:2]), m[-1:] + last * (m[-1:] - m[-2:-1])
    return xp.concatenate([ends[0], m, ends[1]])


def _solve_in_numpy(lower: Array, diagonal: Array, upper: Array, rhs: Array) -> Array:
    from scipy.linalg import solve_banded  # slow to import, and most models have no table

    bands = np.stack([np.roll(upper, 1), diagonal, np.roll(lower, -1)])
    return np.ascontiguousarray(solve_banded((1, 1), bands, rhs, check_finite=False))


def _solve_in_jax(lower: Array, diagonal: Array, upper: Array, rhs: Array) -> Array:
    """Thomas's algorithm, as the diagonal dominates. Unlike LAPACK's, it translates to CasADi."""

    def eliminate(above: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, Any]:
        left, middle, right, value = row
        pivot = middle - left * above[0]
        reduced = right / pivot, (value - left * above[1]) / pivot
        return reduced, reduced

    def substitute(below: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        solution = row[1] - row[0] * below
        return solution, solution

    start = jnp.zeros_like(diagonal[0]), jnp.zeros_like(rhs[0])
    rows = jax.lax.scan(eliminate, start, (lower, diagonal, upper, rhs))[1]
    return jax.lax.scan(substitute, start[1], rows, reverse=True)[1]
