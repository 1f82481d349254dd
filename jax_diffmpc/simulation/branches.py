"""Finds the root on the branch of a start. csrc/model/branches.hpp describes the method.

The thresholds are those of csrc/model/branches.cpp, which gives their reasons.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jax_diffmpc.simulation.elimination import solve
from jax_diffmpc.simulation.poles import denominator_signs
from jax_diffmpc.simulation.rounding import rounding_bound

TOLERANCE, NOISE_MARGIN, SETTLED = 1e-10, 2, 1e-5
MOST_CHANGE, MOST_DIP = 3, 0.05
SHORT, SHORTEST, NOISE_MOVES = 1e-6, 1e-30, 100
PROBE, FACTOR, MAX_ROUNDS = 1e-3, 4, 400


class _Iterate(NamedTuple):
    z: jax.Array
    residual: jax.Array
    jacobian: jax.Array
    inverse: jax.Array
    determinant: jax.Array
    sides: jax.Array
    step: jax.Array  # Newton's
    jitter: jax.Array  # what the residual's rounding makes of it


class _BranchSearch(NamedTuple):
    anchor: _Iterate
    length: jax.Array
    reach: jax.Array
    rounds: jax.Array
    found: jax.Array
    lost: jax.Array


def follow_branch(residual: Callable[[jax.Array], jax.Array], start: jax.Array) -> jax.Array:
    """The vector z with `residual(z) = 0`, or NaN. It has no derivatives."""
    epsilon = float(jnp.finfo(start.dtype).eps)

    def visit(z: jax.Array) -> _Iterate:
        value, jacobian = residual(z), jax.jacfwd(residual)(z)
        inverse, determinant = solve(jacobian, jnp.eye(z.size, dtype=z.dtype))
        jitter = jnp.abs(inverse) @ (epsilon * rounding_bound(residual, z))
        sides = denominator_signs(residual, z)
        return _Iterate(z, value, jacobian, inverse, determinant, sides, -inverse @ value, jitter)

    def is_small(point: _Iterate) -> jax.Array:
        return jnp.abs(point.step) <= max(TOLERANCE, epsilon) * jnp.abs(point.z)

    def advance(search: _BranchSearch) -> _BranchSearch:
        anchor, length = search.anchor, search.length
        point = visit(anchor.z + length * anchor.step)
        change = jnp.diag(point.inverse @ anchor.jacobian)
        short = max(SHORT, NOISE_MOVES * epsilon)
        stays = jnp.abs(length * anchor.step) <= short * search.reach
        is_short = ((length <= short) & stays.all()) | (length <= SHORTEST)
        finite = jnp.isfinite(point.step).all()
        same_sign = (point.determinant < 0) == (anchor.determinant < 0)
        taken = finite & same_sign & (is_short | _is_smooth(anchor, point, length, change, stays))

        is_noise = (is_small(point) | (jnp.abs(point.step) <= NOISE_MARGIN * point.jitter)).all()
        is_settled = (jnp.abs(change - 1) <= max(SETTLED, epsilon**0.5)).all()
        doubling = jnp.abs(length * anchor.step / ((1 / change - 1) * point.step))
        safe_length = jnp.where((anchor.step != 0) & (doubling < 1), doubling, 1).min()
        return _BranchSearch(
            jax.tree.map(lambda new, old: jnp.where(taken, new, old), point, anchor),
            jnp.maximum(jnp.where(taken, safe_length, 0), length / FACTOR),
            jnp.where(taken, jnp.maximum(jnp.abs(point.z), search.reach), search.reach),
            search.rounds + 1,
            found=taken & (is_small(point).all() | (is_noise & is_settled & (length == 1))),
            lost=~taken & ((finite & is_short) | (length < SHORTEST / FACTOR)),
        )

    def goes_on(search: _BranchSearch) -> jax.Array:
        return ~search.found & ~search.lost & (search.rounds < MAX_ROUNDS)

    # Under shard_map, all that the loop carries must vary between devices as the start does.
    zero, first = jnp.zeros_like(start[0]), visit(start)
    first = jax.tree.map(lambda part: part + zero, first)
    lost = ~jnp.isfinite(first.step).all()
    search = _BranchSearch(
        first, zero + PROBE, jnp.abs(start), zero, ~lost & is_small(first).all(), lost
    )
    search = jax.lax.while_loop(goes_on, advance, search)
    return jnp.where(search.found, search.anchor.z + search.anchor.step, jnp.nan)


def _is_smooth(
    anchor: _Iterate, point: _Iterate, length: jax.Array, change: jax.Array, stays: jax.Array
) -> jax.Array:
    def is_near_one(ratio: jax.Array) -> jax.Array:
        return (ratio <= MOST_CHANGE) & (ratio * MOST_CHANGE >= 1)

    ends = jnp.stack([anchor.step, -point.inverse @ anchor.residual])
    mean, margin = (ends[1] - point.step) / length, MOST_DIP * jnp.abs(ends).min(axis=0)
    is_between = (mean >= ends.min(axis=0) - margin) & (mean <= ends.max(axis=0) + margin)
    is_noise = jnp.abs(length * anchor.step) <= NOISE_MOVES * point.jitter
    return (
        (is_near_one(change) & (is_between | stays | is_noise)).all()
        & is_near_one(anchor.determinant / point.determinant / change.prod())
        & ~(point.sides * anchor.sides < 0).any()
    )
