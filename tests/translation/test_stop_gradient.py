"""`stop_gradient` is honoured on parameters. On variables it is harmless or refused."""

import functools

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from translation_helpers import assert_matches_jax, instructions, symbol

from jax_diffmpc.translation import TranslationError, to_casadi, translate

stop = lax.stop_gradient
EYE = np.eye(3)


def root_of(f):
    return lax.custom_root(f, jnp.zeros(3), lambda f, y: y - f(y), lambda g, y: y / g(jnp.ones(3)))


WRAPPED = {
    "plain": stop,
    "tree.map": lambda a: jax.tree.map(stop, [a])[0],
    "vmap": jax.vmap(stop),
    "jit": jax.jit(stop),
    "inlined": jax.jit(stop, inline=True),
    "jit of tree.map": jax.jit(functools.partial(jax.tree.map, stop)),
    "checkpoint": jax.checkpoint(stop),
    "map": functools.partial(lax.map, stop),
    "vectorize": jnp.vectorize(stop),
    "apply_along_axis": functools.partial(jnp.apply_along_axis, stop, 0),
    "piecewise": lambda a: jnp.piecewise(a, [a > 0], [stop, stop]),
    "rare branch": jax.vmap(lambda a: lax.cond(a > 1.5, stop, jnp.sin, a)),
    "rare where": lambda a: jnp.where(a > 1.5, stop(a), a),
    "in part": lambda a: 0.3 * a + 0.7 * stop(a**2),
    "negated": lambda a: stop(-a),
    "twice": lambda a: stop(a * stop(a)) * a,
    "before softmax": lambda a: nn.softmax(stop(a)),
    "half a softmax": lambda a: jnp.exp(a - stop(a.max())),
    "wrong axis": lambda a: nn.softmax(a - stop(a[::-1])),
    "before solve": lambda a: jnp.linalg.solve(stop(EYE + jnp.outer(a, a)), a),
    "in a root": lambda a: root_of(lambda y: y - a * stop(a)),
    "after a root": lambda a: stop(root_of(lambda y: y - a**2)),
    "straight through": lambda a: a + stop(jnp.round(a) - a),
    "wrong temperature": lambda a: (m := stop(a.max())) + jnp.log(jnp.exp(2 * (a - m)).sum()),
    "after grad": lambda a: jax.grad(lambda b: (stop(b) * b**2).sum())(a),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_it_is_refused_on_variables(name):
    with pytest.raises(TranslationError, match="`stop_gradient` on a value that depends"):
        translate(WRAPPED[name], symbol(3), name="dynamics")


@pytest.mark.parametrize("name", WRAPPED)
def test_it_is_honoured_on_parameters(name):
    def fn(x, p):
        return jnp.sin(x * WRAPPED[name](p) + p).sum()

    x, p = symbol(3), symbol(3)
    y = translate(fn, x, p, name="cost", variables=[x.values]).values
    mixed = ca.jacobian(ca.gradient(y, x.values), p.values)
    ours = ca.Function("f", [x.values, p.values], [y, ca.gradient(y, p.values), mixed])
    point = np.array([0.3, -1.0, 0.8]), np.array([2.0, 0.0, -0.4])
    theirs = jax.jit(
        lambda *at: (*jax.value_and_grad(fn, 1)(*at), jax.jacfwd(jax.grad(fn), 1)(*at))
    )
    for found, expected in zip(ours(*point), theirs(*point), strict=True):
        np.testing.assert_allclose(found.full().squeeze(), expected, atol=1e-12)


def test_a_stopped_value_keeps_every_bit():
    values = [0.0, 0.1, -np.pi, 1e-270, -3e-307, 2.0**52 - 0.5, 1e308, -np.inf, np.inf, np.nan]
    x = ca.SX.sym("x", len(values))
    np.testing.assert_array_equal(
        ca.Function("f", [x], [to_casadi(stop)(x)])(values).nonzeros(), values
    )


def own_softmax(a):
    weights = jnp.exp(a - stop(a.max(-1, keepdims=True)))
    return weights / weights.sum(-1, keepdims=True)


def own_logsumexp(a):
    largest = stop(a.max())
    return largest + jnp.log(jnp.exp(a - largest).sum())


def inlined(fn):
    """Inlining erases the tracebacks, so JAX's own uses have to be proved harmless too."""
    return jax.jit(fn, inline=True)


HARMLESS = {
    "softmax": lambda a: own_softmax(own_softmax(jnp.outer(a, a))),
    "logsumexp": own_logsumexp,
    "hessian": jax.hessian(own_logsumexp),
    "scaled norm": lambda a: (m := stop(1 + jnp.abs(a).max())) * jnp.linalg.norm((a + 1) / m),
    "unused": lambda a: stop(jnp.r_[a, 1.0])[3] * a,
    "boolean": lambda a: a * stop(a > 0),
    "mask": lambda a: a * stop((a > 0).astype(float)) + jnp.where(stop(a) > 1, a, a**2),
    "rounded": lambda a: a * stop(jnp.sign(a)) - stop(jnp.floor(a)),
    "temperature": lambda a: (m := stop(a.max())) + jnp.log(jnp.exp((a - m) / 0.25).sum()) / 4,
    "guess of a root": lambda a: lax.custom_root(
        lambda y: 2 * y - a**2, stop(a), lambda f, y: y - f(y) / 2, lambda g, y: y / 2
    ),
    "solve of a root": lambda a: lax.custom_root(
        lambda y: 2 * y - a**2, a, lambda f, y: stop(y - f(y) / 2), lambda g, y: y / 2
    ),
    "linear solve": lambda a: lax.custom_linear_solve(
        lambda y: (2 + a**2) * y, a, lambda _, b: stop(b / stop(2 + a**2)), symmetric=True
    ),
    "masked softmax": inlined(lambda a: nn.softmax(a, where=a >= a[0])),
    "weighted logsumexp": inlined(lambda a: nn.logsumexp(a, b=1 + a**2)),
    "solve": inlined(lambda a: jnp.linalg.solve.__wrapped__(EYE + jnp.outer(a, a), a)),
    "cond": jax.vmap(jax.jit(lambda a: lax.cond(a == 0, jnp.sin, jnp.exp, a))),
    "switch of two": jax.vmap(jax.jit(lambda a: lax.switch(a.astype(int), [jnp.sin, jnp.exp], a))),
    "switch": jax.vmap(jax.jit(lambda a: lax.switch(a.astype(int), [jnp.sin, jnp.exp, abs], a))),
    "grad of cond": jax.grad(
        lambda a: jax.vmap(jax.jit(lambda b: lax.cond(b > 0, own_logsumexp, jnp.prod, a * b)))(
            a
        ).sum()
    ),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_a_harmless_use_translates(name):
    assert_matches_jax(HARMLESS[name], [[0.0, 0.0, 0.0], [1.2, -0.3, 2.5]])


def test_a_parameter_may_be_masked_by_a_variable():
    x, p = symbol(1), symbol(1)
    y = translate(lambda x, p: x * p * stop(p * (x > 0)), x, p, name="cost", variables=[x.values])
    slopes = ca.jacobian(y.values, ca.vertcat(x.values, p.values))
    assert ca.Function("f", [x.values, p.values], [slopes])(2, 3).nonzeros() == [9, 6]


def test_a_harmless_use_leaves_no_trace():
    def plain(a):
        return a.max() + jnp.log(jnp.exp(a - a.max()).sum())

    assert instructions(own_logsumexp, 3) == instructions(plain, 3)


def test_the_line_is_that_of_the_use_at_fault():
    def fn(x, p):
        scale = own_softmax(x) * stop(p)
        return scale * stop(x + p)

    x = symbol(3)
    with pytest.raises(TranslationError, match=r"return scale \* stop\(x \+ p\)"):
        translate(fn, x, symbol(3), name="dynamics", variables=[x.values])
