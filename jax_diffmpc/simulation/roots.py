"""Finds the root that the native solver finds. csrc/model/roots.hpp describes the method.

The thresholds are those of csrc/model/roots.cpp, which gives their reasons. A point is (w, t).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jax_diffmpc.simulation.elimination import solve
from jax_diffmpc.simulation.poles import denominator_signs
from jax_diffmpc.simulation.rounding import rounding_bound

Homotopy = Callable[[jax.Array, Any], jax.Array]

TOLERANCE, PATH_TOLERANCE = 1e-10, 1e-5
NOISE_MARGIN, NOISE_SIZES = 2, 100
CONTRACTION, NEARLY_LINEAR = 0.25, 0.05
CAREFUL_ITERATIONS, BOLD_ITERATIONS, MAX_ATTEMPTS = 8, 50, 300
RETREAT, SMALLEST_FRACTION = 8, 1e-20
FIRST_LENGTH, LONGEST, SHORT, SHORTEST = 0.5, 4, 1e-4, 1e-6
CROSSING = 2 * SHORTEST
MAX_DRIFT, MIN_COSINE = 0.2, 0.9
TURNED_BACK = 0.5

_ENTER, _FOLLOW, _LAST_RESORT, _FOUND, _FAILED = range(5)


class _Newton(NamedTuple):
    point: jax.Array
    step: jax.Array  # the one that led to `point`
    determinant: jax.Array
    velocity: jax.Array  # dw/dt
    jitter: jax.Array  # what the residual's rounding makes of w
    iterations: Any
    converged: Any
    stopped: Any
    sides: jax.Array  # each denominator's sign, times its sign at w = 0
    crossed: Any


class _PathSearch(NamedTuple):
    phase: Any
    anchor: jax.Array  # the last point on the path, or before that, where to try to enter it
    tangent: jax.Array
    sizes: jax.Array
    orientation: Any
    length: Any
    attempts: Any
    sides: jax.Array  # at the anchor
    wary: Any  # whether denominators must keep their signs
    held_back: Any  # whether one has not


def find_root(homotopy: Homotopy, offset: jax.Array) -> jax.Array:
    """The w with `homotopy(w, 1) = 0`, or NaN. It has the derivatives of that root.

    `homotopy(w, 0)` must be w. Each unknown is an increment to its entry of `offset`.
    """

    def search(_: Any, start: jax.Array) -> jax.Array:
        return _search(homotopy, start, offset)

    def solve_tangent(linear: Callable[[jax.Array], jax.Array], side: jax.Array) -> jax.Array:
        matrix = jax.jacfwd(linear)(jnp.zeros_like(side))
        return solve(matrix, jnp.eye(side.size, dtype=side.dtype))[0] @ side

    return jax.lax.custom_root(
        lambda w: homotopy(w, 1.0), jnp.zeros_like(offset), search, solve_tangent
    )


def _search(homotopy: Homotopy, zero: jax.Array, offset: jax.Array) -> jax.Array:
    end = jnp.append(zero, 1)
    offset = jnp.append(jnp.abs(offset), 0)
    at_zero = denominator_signs(lambda w: homotopy(w, end[-1]), zero)
    first = _PathSearch(
        _ENTER, end, end, end, True, FIRST_LENGTH * end[-1], 0, jnp.ones_like(at_zero), True, False
    )

    def sides(w: jax.Array, t: jax.Array) -> jax.Array:
        return at_zero * denominator_signs(lambda w: homotopy(w, t), w) if at_zero.size else at_zero

    def attempt(search: _PathSearch) -> _PathSearch:
        anchor, tangent = search.anchor, search.tangent
        following = search.phase == _FOLLOW
        landing = following & (anchor[-1] + search.length * tangent[-1] >= 1)
        length = jnp.where(landing, (1 - anchor[-1]) / tangent[-1], search.length)
        start = jnp.where(following, anchor + length * tangent, anchor)
        start = start.at[-1].set(jnp.where(landing, 1, start[-1]))
        across = _relative(_relative(tangent, search.sizes), search.sizes)
        normal = jnp.where(following & ~landing, across, end)
        entering = search.phase == _ENTER
        careful = entering | (following & (length > SHORT))
        wary = search.wary & (entering | (following & (length > CROSSING)))
        kept = jnp.where(wary, search.sides, 0)
        newton = _newton(homotopy, offset, start, normal, careful, entering, sides, kept)
        held_back = search.held_back | newton.crossed
        search = search._replace(length=length, attempts=search.attempts + 1, held_back=held_back)
        search = _choose(
            following,
            _review_step(search, start, newton, offset),
            _review_start(search, newton, offset),
        )
        given_up = (search.phase == _LAST_RESORT) | (search.phase == _FAILED)
        return _choose(given_up & held_back, first._replace(wary=False), search)

    last = jax.lax.while_loop(lambda search: search.phase < _FOUND, attempt, first)
    return jnp.where(last.phase == _FOUND, last.anchor[:-1], jnp.nan)


def _review_start(search: _PathSearch, newton: _Newton, offset: jax.Array) -> _PathSearch:
    """After Newton's method from w = 0."""
    t = search.anchor[-1]
    linear = (t == 1) & (newton.iterations <= 2)
    on_path = ~jnp.signbit(newton.determinant) | linear
    entered = newton.converged & (on_path | (search.phase == _LAST_RESORT))
    retreat = search._replace(anchor=search.anchor / RETREAT)
    retreat = _choose(t > SMALLEST_FRACTION, retreat, _last_resort(search))
    retreat = _choose(search.phase == _ENTER, retreat, search._replace(phase=_FAILED))
    return _choose(entered, _move(search, newton, offset, 0 * offset, 1), retreat)


def _review_step(
    search: _PathSearch, start: jax.Array, newton: _Newton, offset: jax.Array
) -> _PathSearch:
    """After the corrector of a step along the path."""
    direction = _relative(jnp.append(newton.velocity, 1), search.sizes)
    cosine = _relative(search.tangent, search.sizes) @ direction / jnp.linalg.norm(direction)
    moved = _move(search, newton, offset, search.sizes, jnp.where(cosine < 0, -1, 1))
    drift = jnp.linalg.norm(_relative(newton.point - start, search.sizes)) / search.length
    smooth = (drift <= MAX_DRIFT) & (jnp.abs(cosine) >= MIN_COSINE)
    same_path = smooth & (moved.orientation == search.orientation)
    t = newton.point[-1]
    accepted = newton.converged & (t > 0) & (t <= 1) & (same_path | (search.length <= SHORT))
    longer = jnp.minimum(search.length * jnp.where(drift <= MAX_DRIFT / 2, 2, 1), LONGEST)
    shorter = search._replace(length=search.length / 2)
    search = _choose(accepted, moved._replace(length=longer), shorter)

    go_on = (search.length >= SHORTEST) & (search.attempts < MAX_ATTEMPTS)
    turned_back = search.anchor[-1] < TURNED_BACK * search.sizes[-1]
    given_up = _choose(turned_back, search._replace(phase=_FAILED), _last_resort(search))
    return _choose(go_on | (search.phase == _FOUND), search, given_up)


def _move(
    search: _PathSearch, newton: _Newton, offset: jax.Array, sizes: jax.Array, sign: Any
) -> _PathSearch:
    """Makes Newton's point the anchor, with t running in the direction of `sign`."""
    floor = jnp.append(NOISE_SIZES * jnp.abs(newton.jitter), 0)
    sizes = jnp.maximum(sizes, offset + jnp.abs(newton.point) + floor)
    tangent = sign * jnp.append(newton.velocity, 1)
    return search._replace(
        phase=jnp.where(newton.point[-1] == 1, _FOUND, _FOLLOW),
        anchor=newton.point,
        tangent=tangent / jnp.linalg.norm(_relative(tangent, sizes)),
        sizes=sizes,
        sides=newton.sides,
        orientation=jnp.signbit(newton.determinant) == (sign < 0),
    )


def _last_resort(search: _PathSearch) -> _PathSearch:
    return search._replace(phase=_LAST_RESORT, anchor=jnp.zeros_like(search.anchor).at[-1].set(1))


def _newton(
    homotopy: Homotopy,
    offset: jax.Array,
    start: jax.Array,
    normal: jax.Array,
    careful: Any,
    entering: Any,
    sides: Homotopy,
    kept: jax.Array,
) -> _Newton:
    """Newton's method within the plane through `start` that has this normal.

    It fails where one of `sides` has the opposite sign to its entry of `kept`.
    """
    precision = jnp.finfo(start.dtype)
    tolerance = jnp.maximum(jnp.where(start[-1] == 1, TOLERANCE, PATH_TOLERANCE), precision.eps)

    def iterate(last: _Newton) -> _Newton:
        w, t = last.point[:-1], last.point[-1]
        residual, slopes = homotopy(w, t), jax.jacfwd(homotopy, (0, 1))(w, t)
        noise = NOISE_MARGIN * precision.eps * rounding_bound(lambda w: homotopy(w, t), w)
        solved, determinant = solve(slopes[0], -jnp.stack([residual, slopes[1], noise], axis=1))
        step, velocity, jitter = solved.T
        step, direction = jnp.append(step, 0), jnp.append(velocity, 1)
        step -= direction * (normal @ step) / (normal @ direction)

        sizes = offset + jnp.abs(last.point) + precision.tiny / precision.eps
        change = jnp.abs(determinant / last.determinant - 1)
        is_noise = (change**2 <= tolerance) & jnp.all(jnp.abs(residual) <= noise)
        leapt = (last.iterations > 0) & (jnp.signbit(determinant) != jnp.signbit(last.determinant))
        present = sides(w, t)
        crossed = jnp.any(present * kept < 0)
        sound = jnp.all(jnp.isfinite(step)) & ~(leapt & entering) & ~crossed
        converged = sound & (jnp.all(jnp.abs(step) <= tolerance * sizes) | is_noise)
        sizes += jnp.abs(step) + jnp.abs(last.step)
        now, before = (jnp.max(jnp.abs(s) / sizes) for s in (step, last.step))
        on_course = (
            (last.iterations == 0) | (change <= NEARLY_LINEAR) | (now <= CONTRACTION * before)
        )
        iterations = last.iterations + 1
        go_on = jnp.where(
            careful, on_course & (iterations < CAREFUL_ITERATIONS), iterations < BOLD_ITERATIONS
        )
        stopped = converged | ~sound | ~go_on
        progress = iterations, converged, stopped, present, crossed
        return _Newton(last.point + step, step, determinant, velocity, jitter, *progress)

    zero = jnp.zeros_like(start)
    first = _Newton(start, zero, zero[0], zero[1:], zero[1:], 0, False, False, kept, False)
    return jax.lax.while_loop(lambda newton: jnp.logical_not(newton.stopped), iterate, first)


def _relative(vector: jax.Array, sizes: jax.Array) -> jax.Array:
    """An unknown that has been exactly zero so far has no size, and does not count."""
    return jnp.where(sizes > 0, vector / sizes, 0)


def _choose(condition: Any, yes: _PathSearch, no: _PathSearch) -> _PathSearch:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
