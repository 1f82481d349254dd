"""Values and derivatives of a function of one vector, from its translation and from JAX."""

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np

from jax_diffmpc.translation import SymbolicArray, translate


def symbol(*shape):
    return SymbolicArray(ca.SX.sym("x", int(np.prod(shape))), shape)


def expression(fn, size):
    """A symbol, and all the entries of fn's result in one column."""
    x = symbol(size)
    results = jax.tree.leaves(translate(fn, x, name="model"))
    for result in results:
        assert result.values.shape == (result.size, 1)
        assert result.values.is_dense()
    return x.values, ca.vertcat(*(result.values for result in results))


def translated(fn, size):
    """(x, v, w) -> fn(x), its derivative along v, and the derivative of that along w."""
    x, y = expression(fn, size)
    v, w = ca.SX.sym("v", size), ca.SX.sym("w", size)
    first = ca.jtimes(y, x, v)
    function = ca.Function("f", [x, v, w], [y, first, ca.jtimes(first, x, w)])
    return lambda *args: [result.full().ravel() for result in function(*args)]


def reference(fn):
    """The same as `translated`, from JAX."""

    def flat(x):
        return jnp.concatenate([jnp.ravel(y).astype(float) for y in jax.tree.leaves(fn(x))])

    def derivatives(x, v, w):
        (y, first), (_, second) = jax.jvp(lambda x: jax.jvp(flat, (x,), (v,)), (x,), (w,))
        return y, first, second

    # Compiling is most of the suite's time.
    return jax.jit(derivatives, compiler_options={"xla_backend_optimization_level": 0})


def derivatives_at(fn, x):
    """The value, slope and curvature of an element-wise function."""
    x = np.atleast_1d(np.asarray(x, float))
    return translated(fn, x.size)(x, np.ones(x.size), np.ones(x.size))


def assert_matches_jax(fn, points, *, same_as=None, rtol=1e-9, atol=1e-10):
    points = np.asarray(points, float)
    ours, theirs = translated(fn, points.shape[1]), reference(same_as or fn)
    rng = np.random.default_rng(1)
    for x in points:
        v, w = rng.normal(size=(2, x.size))
        for order, pair in enumerate(zip(ours(x, v, w), theirs(x, v, w), strict=True)):
            np.testing.assert_allclose(
                *pair, rtol=rtol, atol=atol, equal_nan=False, err_msg=f"derivative {order} at {x}"
            )


def instructions(fn, size):
    x, y = expression(fn, size)
    return ca.Function("f", [x], [y]).n_instructions()
