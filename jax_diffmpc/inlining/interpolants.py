"""CasADi's interpolants as our B-splines.

CasADi stores the outputs of one grid point together, and then runs through the first axis fastest.
That is a row-major array with the axes reversed, so the point is reversed instead of the values.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np

from jax_diffmpc.inlining.errors import NotInlinable
from jax_diffmpc.inlining.fields import Fields
from jax_diffmpc.tables import fitting, splines
from jax_diffmpc.translation import to_casadi

NodeRule = Callable[[Sequence[ca.SX]], list[ca.SX]]

# CasADi's B-splines drop to zero outside their knots. Ours do so this many grid lengths further
# out, as a bound at the end of the grid holds only to a tolerance, or to the rounding of float32.
_MARGIN = 1e-7


def linear(function: ca.Function) -> NodeRule:
    """For a "linear" interpolant or its Jacobian. Its grid and its values may be arguments."""
    is_jacobian = function.class_name() == "LinearInterpolantJac"
    with _reading(function.name()):
        fields = Fields(function)
        offsets = fields["Interpolant::offset"]
        grid, values = fields["Interpolant::grid"], fields["Interpolant::values"]
        count = 1 + (grid.size == 0) + (values.size == 0)
        shape = (*np.diff(offsets)[::-1].tolist(), int(fields["Interpolant::m"]))

        def interpolant(x: Any, *rest: Any) -> jax.Array:
            axes = _split(grid if grid.size else rest[0], offsets)
            knots = [fitting.knots(axis, 1) for axis in axes]
            table = (values if values.size else rest[-1]).reshape(shape)
            return (_linear_slopes if is_jacobian else _linear)(knots, table, x)

        points = grid if grid.size else np.sqrt(np.arange(offsets[-1]))
        samples = ([] if grid.size else [points]) + ([] if values.size else [_noise(shape)])
        _compare(interpolant, function, _split(points, offsets), samples, values)

    # The other outputs are the slopes in the grid and the values, which CasADi takes for zero.
    zeros = [ca.SX(*function.size_out(k)) for k in range(1, function.n_out())]
    return lambda args: [to_casadi(interpolant)(*args[:count]), *zeros]


def bspline(function: ca.Function, name: str) -> NodeRule:
    """For a Function that is one B-spline node. Its coefficients may be an argument."""
    with _reading(name):
        fields = Fields(function)
        knots = _split(fields["BSplineCommon::knots"], fields["BSplineCommon::offset"])
        degrees = tuple(fields["BSplineCommon::degree"][::-1].tolist())
        sizes = [axis.size - degree - 1 for axis, degree in zip(knots, degrees, strict=True)]
        shape = (*sizes, int(fields["BSplineCommon::m"]))
        fixed = fields["BSpline::coeffs"] if function.n_in() == 1 else np.zeros(0)

        def interpolant(x: Any, coefficients: Any = fixed) -> jax.Array:
            return _zero_outside(knots, coefficients.reshape(shape), x, degrees)

        _compare(interpolant, function, knots, [] if fixed.size else [_noise(shape)], fixed)
    return lambda args: [to_casadi(interpolant)(*(ca.vec(ca.densify(x)) for x in args))]


@jax.jit
def _linear(knots: list[Any], values: Any, x: Any) -> jax.Array:
    return splines.evaluate(knots, values, x[::-1], (1,) * len(knots))


_linear_slopes = jax.jit(jax.jacfwd(_linear, argnums=2))


@functools.partial(jax.jit, static_argnames="degrees")
def _zero_outside(knots: list[Any], table: Any, x: Any, degrees: tuple[int, ...]) -> jax.Array:
    x = x[::-1]
    value = splines.evaluate(knots, table, x, degrees)
    for k, axis in enumerate(knots):
        margin = _MARGIN * (axis[-1] - axis[0])
        value = jnp.where((x[k] < axis[0] - margin) | (x[k] > axis[-1] + margin), 0, value)
    return value


def _split(stacked: Any, offsets: np.ndarray) -> list[Any]:
    """The axes, last first."""
    return [stacked[offsets[k - 1] : offsets[k]] for k in range(len(offsets) - 1, 0, -1)]


def _noise(shape: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(0).normal(size=shape).ravel()


def _compare(
    ours: Callable[..., jax.Array],
    theirs: ca.Function,
    axes: list[np.ndarray],
    others: list[np.ndarray],
    values: np.ndarray,
) -> None:
    """Raises ValueError unless they agree in the first and last cells, between, and outside."""
    rng = np.random.default_rng(0)
    columns = []
    for axis in map(np.unique, axes[::-1]):
        cells = np.r_[0, axis.size - 2, rng.integers(axis.size - 1, size=6)]
        inside = axis[cells] + rng.uniform(0.1, 0.9, cells.size) * np.diff(axis)[cells]
        ends = axis[[0, -1]]
        outside = ends + 0.4 * (ends - axis[[1, -2]]) + 2 * _MARGIN * (ends - ends[::-1])
        columns.append(np.r_[inside, outside, rng.permutation(np.r_[inside[:2], outside])])
    rest = [ca.DM(theirs.sparsity_in(k), ca.DM(x)) for k, x in enumerate(others, 1)]
    rest += [ca.DM()] * (theirs.n_in() - 1 - len(others))
    points = np.stack(columns, axis=1)
    wanted = np.array([theirs.call([x, *rest])[0].full().ravel() for x in points])
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        found = np.array([np.ravel(ours(x, *others)) for x in points])
    # A slope that should be zero is the rounding error of the values, over a cell's width.
    rounding = 1e-13 * np.abs(np.nan_to_num(values)).max(initial=0)
    rounding /= min(1, *(np.diff(np.unique(axis)).min() for axis in axes))
    tolerance = 1e-9 * np.abs(np.nan_to_num(wanted)).max() + rounding
    if found.shape != wanted.shape or not np.allclose(found, wanted, 0, tolerance, equal_nan=True):
        raise ValueError("what was read does not give CasADi's values")


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, IndexError, RuntimeError) as error:
        raise NotInlinable(
            f"a CasADi interpolant, in {name!r}, that could not be read: {error}. "
            "Use dm.Table(grid, values) in its place."
        ) from error
