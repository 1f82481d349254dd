"""Where an `equinox.error_if` would raise, the function is NaN and no solve succeeds."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from translation_helpers import assert_matches_jax, derivatives_at, expression

import jax_diffmpc as dm


def positive(x):
    return eqx.error_if(x, x <= 0, "x must be positive")


# All but the first would lose a NaN in the checked value.
USES = {
    "plain": lambda x: jnp.log(positive(x) + 5),
    "clipped": lambda x: jnp.clip(positive(x), -5, 5) ** 3,
    "compared": lambda x: jnp.where(positive(x) > 1, x**3, x),
    "integer": lambda x: x**3 * eqx.error_if(2 * jnp.ones(2, int), x <= 0, "no"),
    "vmap": jax.vmap(lambda x: jnp.maximum(positive(x), -5) ** 3),
    "scan": lambda x: lax.scan(lambda c, y: (c + jnp.maximum(positive(y), -5) ** 3, c), 0.0, x)[0],
    "grad": jax.grad(lambda x: jnp.sum(jnp.maximum(positive(x), -5) ** 4)),
}


@pytest.mark.parametrize("name", USES)
def test_exact_where_it_passes_and_nan_where_it_fails(name):
    assert_matches_jax(USES[name], [[0.5, 2.0]])
    assert np.isnan(derivatives_at(USES[name], [0.5, -2.0])[0]).all()


def test_a_check_counts_only_in_the_branch_that_is_taken():
    def fn(x):
        return lax.cond(x[0] > 0, lambda: positive(x[1]) ** 3, lambda: x[1] ** 2)

    assert_matches_jax(fn, [[1.0, 2.0], [-1.0, -2.0]])
    assert np.isnan(derivatives_at(fn, [1.0, -2.0])[0])


def test_a_check_that_always_fails_gives_its_message():
    check = jax.jit(lambda x, index: eqx.branched_error_if(x, index > 0, index, ["one", "two"]))
    with pytest.raises(dm.TranslationError, match=r"whatever the arguments(.|\n)*\ntwo$"):
        expression(lambda x: check(x, 1), 2)


def test_a_check_belongs_outside_a_root():
    def root(a, check):
        def solve(f, y):
            return lax.fori_loop(0, 8, lambda _, y: y - f(y) / (2 * y), y)

        return lax.custom_root(lambda y: y**2 - check(a), 1.0, solve, lambda g, y: y / g(1.0))

    with pytest.raises(dm.TranslationError, match="Check the operands before the call"):
        expression(lambda x: root(x[0], positive), 1)
    assert_matches_jax(lambda x: root(positive(x[0]), lambda a: a), [[2.0]])


@pytest.mark.parametrize("kink_width", [0.0, 0.1])
def test_no_solve_succeeds_where_a_check_fails(kink_width):
    ocp = dm.OCP(
        horizon=2,
        nx=1,
        nu=1,
        params={"target": 2.0, "gain": 1.0},
        dynamics=lambda x, u, p: jnp.clip(positive(x), -9, 9) + positive(p["gain"]) * u,
        stage_cost=lambda x, u, p: (x[0] - p["target"]) ** 2 + u @ u,
    )
    mpc = dm.MPC(ocp)

    def solve(x0, **params):
        return mpc(jnp.array([x0]), ocp.params | params, kink_width=kink_width)

    assert solve(1.0).u[0, 0] == pytest.approx(0.5, abs=1e-3)
    assert not solve(1.0, target=-5.0).success
    assert solve(-1.0).status == dm.Status.NOT_FINITE
    assert solve(1.0, gain=-1.0).status == dm.Status.NOT_FINITE
