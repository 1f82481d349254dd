"""Evaluates a tensor-product B-spline at one point."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike


@functools.partial(jax.jit, static_argnames="degrees")
def evaluate(
    knots: Sequence[ArrayLike], coefficients: ArrayLike, point: ArrayLike, degrees: tuple[int, ...]
) -> jax.Array:
    """The spline at `point`, which has an entry for each vector of knots.

    `coefficients` has an axis of `len(knots) - degree - 1` for each, and then those of the result.
    A knot belongs to the cell on its right, and the outermost polynomials go on for ever.
    """
    window, point = jnp.asarray(coefficients), jnp.asarray(point)
    axes = [_basis(jnp.asarray(t), point[k], degrees[k]) for k, t in enumerate(knots)]
    rest = window.shape[len(axes) :]
    window = lax.dynamic_slice(
        window,
        [cell for cell, _ in axes] + [jnp.int32(0)] * len(rest),
        [degree + 1 for degree in degrees] + list(rest),
        allow_negative_indices=False,
    )
    for _, basis in axes:
        window = jnp.tensordot(basis, window, 1, precision=lax.Precision.HIGHEST)
    return window


def _basis(knots: jax.Array, x: jax.Array, degree: int) -> tuple[jax.Array, jax.Array]:
    """The first basis function that is not zero at x, and the `degree + 1` values from it on."""
    # Leaving the outer knots out of the search clips the index to the cells.
    inner = knots[degree + 1 : knots.size - degree - 1]
    cell = jnp.searchsorted(inner, x, side="right") if inner.size else jnp.int32(0)
    near = lax.dynamic_slice(knots[1:], [cell], [2 * degree], allow_negative_indices=False)
    basis = jnp.ones(1, knots.dtype)
    for order in range(1, degree + 1):  # Cox and de Boor's recursion
        left, right = near[degree - order : degree], near[degree : degree + order]
        share = basis / (right - left)
        basis = jnp.pad(share * (right - x), (0, 1)) + jnp.pad(share * (x - left), (1, 0))
    return cell, basis
