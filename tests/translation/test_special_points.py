"""Kinks, poles, tails and untaken branches, which random inputs never hit."""

import math

import casadi as ca
import jax
import jax.numpy as jnp
import jax.scipy as jsp
import numpy as np
import pytest
from jax import lax, nn
from translation_helpers import assert_matches_jax, derivatives_at, expression, translated


def test_kinks_follow_jax():
    def kinks(x):
        activations = (nn.relu, nn.relu6, nn.leaky_relu, nn.elu, nn.celu, nn.hard_tanh)
        return (
            [fn(x) for fn in activations],
            (jnp.abs(x), x * jnp.abs(x), jnp.maximum(x, 0), jnp.minimum(x, x[::-1])),
            (jnp.clip(x, 0, 1), lax.clamp(0.0, x, 1.0), jnp.interp(x, np.arange(3.0), x[:3] ** 2)),
            (x.max(), x.min(), x[:2].max(), x.argmax(), jnp.sort(x), lax.top_k(x, 2)),
            jax.vmap(nn.relu)(x),
        )

    assert_matches_jax(kinks, [[0, 0, 0, 0], [-0.0, 1, 6, -1], [1, 1, 0, 1]])


def test_smooth_functions_are_smooth_at_zero():
    def smooth(x):
        activations = (nn.softplus, nn.sigmoid, nn.log_sigmoid, nn.silu, nn.mish, nn.gelu)
        return (
            [fn(x) for fn in (*activations, nn.softmax, nn.log_softmax, nn.logsumexp)],
            (jnp.logaddexp(0.0, x), jnp.logaddexp(x, x[::-1]), jnp.logaddexp2(x, x[::-1])),
            (jax.vmap(nn.softplus)(x), jax.grad(lambda y: nn.softplus(y).prod())(x)),
            (jnp.sinc(x), jsp.special.xlogy(x, 2 + x), jsp.special.xlog1py(x, 2 + x), x**2.0),
        )

    assert_matches_jax(smooth, [[0, 0, 0], [1, 0.01, 1], [2, 0.06, -0.07]])


def test_softplus_at_zero():
    np.testing.assert_allclose(np.ravel(derivatives_at(nn.softplus, 0)), [math.log(2), 0.5, 0.25])


def test_hypot_of_equal_sides():
    assert_matches_jax(lambda x: jnp.hypot(*x), [[1, 1]], same_as=jnp.linalg.norm)
    assert not np.any(derivatives_at(lambda x: jnp.hypot(x, 0), 0))


@pytest.mark.parametrize(
    "fn", [nn.softplus, nn.sigmoid, nn.log_sigmoid, nn.gelu, nn.silu, nn.softmax, nn.logsumexp]
)
def test_large_arguments_do_not_overflow(fn):
    assert_matches_jax(fn, [[-1000, 1000, 0], [800, 801, -40]])


def test_tails_keep_their_relative_accuracy():
    x = np.array([2.9, 3.0, 3.01, 4.0, 6.0, 20.0])
    values, _, _ = derivatives_at(jsp.special.erfc, x)
    np.testing.assert_allclose(values, [math.erfc(value) for value in x], rtol=1e-11)
    value, slope, _ = derivatives_at(lambda x: jnp.log(nn.sigmoid(x)), -400)
    np.testing.assert_allclose([value[0], slope[0]], [-400, 1])


def test_traced_exponent_at_a_zero_base():
    value, first, second = translated(lambda x: x[0] ** x[1], 2)([0, 2], [1, 1], [1, 1])
    assert (value, first, second) == (0, 0, 2)


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: jnp.where(x > 0, jnp.sqrt(x) + 1 / x, 3 * x),
        lambda x: lax.cond(x[0] > 0, jnp.log, lambda x: 3 * x, x),
        lambda x: jnp.stack([3 * x, jnp.log(x), jnp.log(x)])[2 * (x[0] > 0)],
    ],
)
def test_an_untaken_branch_leaks_no_nan(fn):
    for x in (0.0, -1.0):
        assert np.ravel(derivatives_at(fn, x)).tolist() == [3 * x, 3, 0]


def test_nan_and_infinity_can_be_tested_for():
    def fn(x):
        return jnp.isnan(x), x == x, jnp.isinf(x), jnp.isfinite(x), jnp.nan_to_num(x)

    x = np.array([np.nan, np.inf, -np.inf, 1.0])
    np.testing.assert_array_equal(derivatives_at(fn, x)[0], np.concatenate(fn(x)))
    masked = derivatives_at(lambda x: jnp.where(x > 0, x, jnp.inf).min(), [-1, -2, -3])
    assert masked[0] == np.inf


def test_rounding_at_halves():
    def fn(x):
        return jnp.round(x), lax.round(x), x.astype(int), x.astype(jnp.uint32), jnp.signbit(x)

    assert_matches_jax(fn, [[-2.5, -1.5, -0.5, -0.0, 0.49999999999999994, 0.5, 1.5, 2.5]])


def test_solves_pivot():
    def fn(x):
        a = x.reshape(3, 3)
        sparse = jnp.array([[0, x[1] + 2, 0], [0, 1, x[2] + 2], [x[3] + 2, 0, 1]])
        return jnp.linalg.solve(a, x[:3]), jnp.linalg.inv(a), jnp.linalg.inv(sparse)

    permutation, late_zero = [0, 1, 0, 0, 0, 1, 1, 0, 0], [1, 1, 0, 1, 1, 1, 0, 1, 1]
    assert_matches_jax(fn, [permutation, late_zero, [1e-20, 1, 0, 1, 1, 0, 0, 0, 1]])


@pytest.mark.parametrize("n", [2, 3, 4])
def test_determinant_of_a_singular_matrix(n):
    def fn(x):
        return jnp.linalg.det(jnp.eye(n).at[0, 0].set(x[0]).at[1, 1].set(x[0]))

    assert np.ravel(derivatives_at(fn, 0)).tolist() == [0, 0, 2]


def test_custom_rules_give_way_to_true_derivatives():
    @jax.custom_jvp
    def softplus(x):
        return jnp.maximum(0, x) + jnp.log1p(jnp.exp(-jnp.abs(x)))

    softplus.defjvp(lambda primals, tangents: (softplus(*primals), 7 * tangents[0]))
    _, slopes, _ = derivatives_at(softplus, [0, 1])
    np.testing.assert_allclose(slopes, nn.sigmoid(np.array([0.0, 1.0])))


def test_a_namesake_of_a_jax_function_is_not_replaced():
    @jax.jit
    def sinc(x):
        return 2 * x

    assert derivatives_at(sinc, 3)[0] == 6


def test_a_cast_to_float32_does_not_round():
    assert derivatives_at(lambda x: x.astype(jnp.float32), 0.1)[0] == 0.1


def test_constant_zeros_give_sparsity():
    def fn(x):
        return np.diag([1.0, 2.0, 3.0]) @ jnp.linalg.solve(jnp.diag(1 + x**2), jnp.sin(x))

    x, y = expression(fn, 3)
    assert ca.jacobian_sparsity(y, x).is_diag()
