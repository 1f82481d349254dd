"""A function that is too large is refused at once, and its remedy fits."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from translation_helpers import expression, instructions

from jax_diffmpc.translation import TranslationError, budget


def vector(x, n):
    return x[0] + np.linspace(1, 2, n)


def square(x, n):
    return jnp.broadcast_to(vector(x, n), (n, n))


def repeat(fn, x, times):
    return lax.fori_loop(0, times, lambda _, y: fn(y), x)


def write(x, n):
    return vector(x, n).at[vector(x, n).astype(int)].add(x[1])


# Each with a word of its remedy.
TOO_LARGE = {
    "scan": (lambda x: repeat(jnp.sin, x, 10**7), "fewer steps"),
    "scans": (lambda x: repeat(lambda y: repeat(jnp.sin, y, 10**5), x, 10**5), "fewer steps"),
    "idle scan": (lambda x: x * repeat(lambda y: y + 1, 0.0, 10**9), "fewer steps"),
    "sort": (lambda x: jnp.sort(vector(x, 10**4)), "`max`"),
    "top_k": (lambda x: lax.top_k(vector(x, 10**4), 2), "`max`"),
    "product": (lambda x: square(x, 300) @ square(x, 300) @ vector(x, 300), "A @ (B @ v)"),
    "convolution": (lambda x: jnp.convolve(vector(x, 10**4), vector(x, 10**4)), "smaller"),
    "solve": (lambda x: jnp.linalg.solve(square(x, 300), vector(x, 300)), "smaller matrix"),
    "cholesky": (lambda x: lax.linalg.cholesky(square(x, 450), symmetrize_input=False), "smaller"),
    "outer": (lambda x: jnp.outer(vector(x, 10**4), vector(x, 10**4)), "smaller arrays"),
    "broadcast": (lambda x: jnp.broadcast_to(x[0], (10**5, 10**5)), "smaller arrays"),
    "iota": (lambda x: x[0] * jnp.arange(10**10), "smaller arrays"),
    "write": (lambda x: write(x, 10**4), "shorter array"),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_refused_quickly_with_the_limit(name):
    fn, remedy = TOO_LARGE[name]
    start = time.process_time()
    with pytest.raises(TranslationError, match="the limit is 25,000,000") as caught:
        expression(fn, 2)
    assert time.process_time() - start < 10
    _, place, _, last = str(caught.value).splitlines()
    assert __file__ in place
    assert remedy in last


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: repeat(jnp.sin, x, 100),
        lambda x: vector(x, 10**4).max(),
        lambda x: jax.nn.logsumexp(vector(x, 10**3)),
        lambda x: square(x, 300) @ (square(x, 300) @ vector(x, 300)),
        lambda x: jnp.linalg.solve(square(x, 10), vector(x, 10)),
        lambda x: write(x, 30),
    ],
)
def test_the_remedies_fit(fn):
    expression(fn, 2)


def test_constant_zeros_cost_nothing():
    def fn(x):
        diagonal = jnp.diag(vector(x, 300))
        return jnp.sum(diagonal @ diagonal)

    assert instructions(fn, 2) < 2000


def test_many_small_operations_add_up(monkeypatch):
    monkeypatch.setattr(budget, "LIMIT", 1000)
    expression(lambda x: jnp.sin(vector(x, 400)), 2)
    with pytest.raises(TranslationError, match="the limit is 1,000"):
        expression(lambda x: jnp.sin(jnp.sin(vector(x, 400))), 2)


def test_a_loop_is_not_judged_by_its_first_step(monkeypatch):
    def step(i, y):
        return lax.cond(i == 0, lambda: y + jnp.sin(vector(y, 10**4)).sum(), lambda: y)

    monkeypatch.setattr(budget, "LIMIT", 10**5)
    expression(lambda x: lax.fori_loop(0, 100, step, x), 2)
