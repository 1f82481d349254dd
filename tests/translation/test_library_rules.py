"""Functions whose derivatives JAX takes from a rule, and not from what they compute."""

import functools

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.scipy import special
from translation_helpers import assert_matches_jax, derivatives_at, instructions, translated

from jax_diffmpc.translation import TranslationError, to_casadi

# Zero, and where the bodies change from one formula to another.
SEAMS = [[0.0, 1.0, -1.0], [-0.0, 4.0, 3.25], [0.3, -1.6, 8.0]]

WITH_RULES = {
    "fresnel": special.fresnel,
    "sici": lambda x: (special.sici(x)[0], special.sici(x + 3)[1]),
    "xlogy": lambda x: [
        f(jnp.outer(x, x), 2 + x[:, None]) for f in (special.xlogy, special.xlog1py)
    ],
    "entropies": lambda x: (special.entr(2 + x), special.kl_div(2 + x, 2 + x[::-1])),
    "logits": lambda x: (special.logit(nn.sigmoid(x)), nn.log1mexp(2 + x), nn.soft_sign(x)),
    "slogdet": lambda x: [jnp.linalg.slogdet(jnp.diag(x[:n]) + 0.3) for n in (1, 2, 3)],
    "gradients": lambda x: [
        jax.value_and_grad(lambda y, f=f: f(y).sum() ** 2)(x)
        for f in (jnp.sinc, jnp.arcsinh, lambda y: special.fresnel(y)[1])
    ],
}
# Older versions of JAX lack these.
NEWER = {"dawsn": lambda x: special.dawsn(x), "owens_t": lambda x: special.owens_t(x[0], x[1:])}
if jax.__version_info__ < (0, 11):  # Later these work on bits, and are refused.
    NEWER["erfcx"] = lambda x: special.erfcx(x)
    WITH_RULES["log_ndtr"] = lambda x: special.log_ndtr(20 * x)
WITH_RULES |= {name: fn for name, fn in NEWER.items() if hasattr(special, name)}


@pytest.mark.parametrize("name", WITH_RULES)
def test_slopes_at_special_points(name):
    assert_matches_jax(WITH_RULES[name], SEAMS, rtol=1e-8)


@pytest.mark.skipif("dawsn" not in WITH_RULES, reason="this JAX has no dawsn")
def test_a_casadi_model_can_take_two_derivatives_of_its_own():
    """Dawson's integral is x - 2 x**3 / 3 + ..., and solves y' = 1 - 2 x y."""
    x = ca.SX.sym("x")
    found = [to_casadi(special.dawsn)(x)]
    for _ in range(4):
        found.append(ca.jacobian(found[-1], x))
    function = ca.Function("f", [x], [ca.vertcat(*found)])
    np.testing.assert_allclose(function(0).full().ravel(), [0, 1, 0, -4, 0], atol=1e-12)
    y = function(0.7).full().ravel()
    np.testing.assert_allclose(y[2:], -2 * (0.7 * y[1:4] + np.arange(1, 4) * y[:3]))


def test_entropy_is_not_flat_at_zero():
    value, slope, _ = derivatives_at(special.entr, 0)
    assert value == 0
    assert 700 < slope < np.inf


@pytest.mark.parametrize("n", [4, 8])
def test_a_batch_of_singular_matrices(n):
    def fn(x):
        return jnp.linalg.det(jax.vmap(lambda y: jnp.eye(n)[::-1].at[0, -1].set(y))(x))

    assert np.ravel(derivatives_at(fn, [0, 2])).tolist() == [0, 2, 1, 1, 0, 0]


def test_a_large_determinant_has_the_right_slope_or_none():
    mixer = np.random.default_rng(0).normal(size=(8, 8, 2))
    assert_matches_jax(lambda x: jnp.linalg.det(mixer @ x), [[0.3, -0.5]])
    value, slope, _ = derivatives_at(lambda x: jnp.linalg.det(jnp.eye(8).at[:, 0].set(x[0])), 0)
    assert value == 0
    assert np.isnan(slope)


def bisect(f, _):
    def halve(_, ends):
        middle = ends.mean()
        return ends.at[(f(middle) > 0).astype(int)].set(middle)

    return lax.fori_loop(0, 56, halve, jnp.array([-4.0, 4.0])).mean()


def scalar_root(f):
    return lax.custom_root(f, 0.0, bisect, lambda g, y: y / g(1.0))


def test_a_root_has_its_implicit_derivatives():
    def fn(x):
        return jax.vmap(lambda a: scalar_root(lambda y: jnp.sinh(y) * x[0] - a))(x[1:])

    points = [[1, 0, 2], [0.7, -1, 0.1]]
    assert_matches_jax(fn, points, same_as=lambda x: jnp.arcsinh(x[1:] / x[0]))


def test_a_root_within_a_root():
    def arcsinh(a):
        return lax.custom_root(
            lambda y: jnp.sinh(y) - a, a, lambda *_: jnp.arcsinh(a), lambda g, y: y / g(1.0)
        )

    def fn(x):
        return scalar_root(lambda y: arcsinh(y * x[0]) - x[1])

    assert_matches_jax(fn, [[1, 0], [0.7, -1]], same_as=lambda x: jnp.sinh(x[1]) / x[0])


def test_a_root_that_jax_cannot_differentiate_is_refused():
    def fn(x):
        return lax.custom_root(
            lambda y: y - x[0], 0.0, lambda *_: (x[0], 1), lambda g, y: y / g(1.0), has_aux=True
        )[0]

    try:
        jax.jvp(fn, (np.ones(1),), (np.ones(1),))
    except TypeError:
        with pytest.raises(TranslationError, match="`aux` of a `custom_root`"):
            derivatives_at(fn, 1)
    else:  # Newer versions of JAX allow integers there.
        assert np.ravel(derivatives_at(fn, 1)).tolist() == [1, 1, 0]


def test_the_search_for_a_root_is_made_once():
    def search(x):
        return bisect(lambda y: jnp.sinh(y) - x[0], None)

    size = instructions(lambda x: scalar_root(lambda y: jnp.sinh(y) - x[0]), 1)
    assert size < instructions(search, 1) + 50


def test_a_root_of_a_system_with_an_auxiliary_result():
    def newton(f, y):
        start = f(y) @ f(y)
        for _ in range(7):
            y -= jnp.linalg.solve(jax.jacfwd(f)(y), f(y))
        return y, start

    def fn(x):
        def tangent_solve(g, b):
            return jnp.linalg.solve(jax.jacfwd(g)(b), b)

        return lax.custom_root(
            lambda y: jnp.sinh(y[::-1]) - x, jnp.zeros(2), newton, tangent_solve, has_aux=True
        )

    assert_matches_jax(fn, [[0, 0], [0.3, -1]], same_as=lambda x: (jnp.arcsinh(x[::-1]), x @ x))


def test_a_root_with_an_infinite_slope_keeps_its_value():
    def cube_root(x):
        return lax.custom_root(
            lambda y: y**3 - x[0], 0.0, lambda *_: jnp.cbrt(x[0]), lambda g, y: y / g(1.0)
        )

    value, slope, _ = derivatives_at(cube_root, 0)
    assert value == 0
    assert not np.isfinite(slope)


def system(x):
    return jnp.array([[2 + x[0] ** 2, x[1]], [x[1], 3.0]]), jnp.sin(x)


def conjugate_gradients(matvec, b):
    """Exact in two steps. With b = 0 it takes none, and so has the slope 0."""
    y, rest, step = 0 * b, b, b
    for _ in range(2):
        size, done = rest @ rest, rest @ rest == 0
        length = jnp.where(done, 0, size / jnp.where(done, 1, step @ matvec(step)))
        y, rest = y + length * step, rest - length * matvec(step)
        step = rest + rest @ rest / jnp.where(done, 1, size) * step
    return y


def iteratively(matvec, b):
    return lax.custom_linear_solve(matvec, b, conjugate_gradients, symmetric=True)


def by_an_inverse(a, b):
    return lax.custom_linear_solve(a.dot, b, lambda _, y: jnp.linalg.inv(a) @ y, symmetric=True)


def as_a_root(a, b):
    return lax.custom_root(
        lambda y: a @ y - b, b, lambda *_: conjugate_gradients(a.dot, b), iteratively
    )


@pytest.mark.parametrize("solve", [lambda a, b: iteratively(a.dot, b), by_an_inverse, as_a_root])
@pytest.mark.parametrize("differentiate", [lambda f: f, jax.jacrev])
def test_a_linear_solve_has_its_implicit_derivatives(solve, differentiate):
    ours = differentiate(lambda x: solve(*system(x)))
    direct = differentiate(lambda x: jnp.linalg.solve(*system(x)))
    assert_matches_jax(ours, [[0, 0], [0.4, -0.9]], same_as=direct)


def test_a_root_whose_tangents_come_from_conjugate_gradients():
    def fn(x):
        a, b = system(x)
        return lax.custom_root(
            lambda y: a @ y - b, b, lambda *_: jnp.linalg.solve(a, b), conjugate_gradients
        )

    assert_matches_jax(fn, [[0.4, -0.9]], same_as=lambda x: jnp.linalg.solve(*system(x)))


def test_a_users_rule_for_a_function_of_jax_is_not_used():
    straight_through = jax.custom_jvp(jnp.rint)
    straight_through.defjvps(lambda tangent, *_: tangent)
    assert np.ravel(derivatives_at(straight_through, 1.2)).tolist() == [1, 0, 0]


def named(like, fn):
    return jax.jit(functools.wraps(like)(fn))


@pytest.mark.parametrize(
    "fn",
    [
        named(jnp.sinc, lambda x: 2 * x),
        named(jnp.sinc, lambda x: jnp.where(jnp.abs(x - 7.5) < 0.1, x, jnp.sinc(x))),
        named(jnp.signbit, lambda x: x < 7),
        lambda x: named(jnp.hypot, lambda a, b: a * b)(x, x**2),
        lambda x: named(jnp.searchsorted, lambda a, v: (a[:, None] < 2 * v[None]).sum(0))(
            x.sort(), x
        ),
        jax.jit(jax.vmap(jax.grad(jnp.sinc))),
    ],
)
def test_a_function_that_has_taken_the_name_of_another(fn):
    assert_matches_jax(fn, [[0.0, 0.4, 7.5], [-2.5, 1.0, 1.5]])


@pytest.mark.parametrize("axes", [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_a_table_is_as_small_under_any_axes(axes):
    grid = np.linspace(0, 1, 100)

    def fn(x):
        return jax.vmap(lambda q: jnp.searchsorted(grid, q), *axes)(x.reshape(2, 2))

    x = np.array([0.1, 0.5, 0.7, 2.0])
    np.testing.assert_array_equal(translated(fn, 4)(x, x, x)[0], fn(x).ravel())
    assert instructions(fn, 4) < 10 * grid.size


def test_a_root_may_close_over_an_infinite_limit():
    def root(x):
        def residual(y):
            return 2 * jnp.minimum(y, x[1]) - x[0] ** 2

        return lax.custom_root(residual, 0.0, lambda f, y: y - f(y) / 2, lambda g, y: y / g(1.0))

    assert_matches_jax(root, [[1.5, np.inf]])
