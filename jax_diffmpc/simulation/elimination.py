"""Solves linear equations with pivots that do not depend on units, as csrc/linalg/lu.hpp does."""

import jax
import jax.numpy as jnp

SMALL_PIVOT = 1e-4


def solve(matrix: jax.Array, sides: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The solution for each column of `sides`, and the determinant, by Gauss-Jordan elimination."""
    size = len(matrix)
    rows = jnp.arange(size)

    def eliminate(k: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        table, determinant = state
        column = table[:, k]
        crossed = jnp.where(column * table[k, :size] == 0, 0, table[k, :size] / jnp.diag(table))
        merit = jnp.abs(column * jnp.where(jnp.abs(column[k]) < SMALL_PIVOT, 1, crossed))
        pivot = jnp.argmax(jnp.where(rows >= k, merit, -1))
        row = table[pivot] / column[pivot]
        table = jnp.where((rows == pivot)[:, None], table[k], table)
        table = jnp.where((rows == k)[:, None], row, table - jnp.outer(table[:, k], row))
        return table, determinant * jnp.where(pivot == k, column[pivot], -column[pivot])

    start = jnp.hstack([matrix, sides]), jnp.ones_like(matrix[0, 0])
    table, determinant = jax.lax.fori_loop(0, size, eliminate, start)
    return table[:, size:], determinant
