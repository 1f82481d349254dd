"""Arguments, precision, networks and the size of what is built."""

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from translation_helpers import derivatives_at, instructions, symbol

from jax_diffmpc.translation import SymbolicArray, translate


def evaluate(fn, *args):
    """fn(*args) by way of translation, with every float array of args as symbols."""
    symbols, numbers = [], []

    def to_symbol(leaf):
        if not (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)):
            return leaf
        array = symbol(*leaf.shape)
        symbols.append(array.values)
        numbers.append(np.asarray(leaf, float).ravel())
        return array

    result = translate(fn, *jax.tree.map(to_symbol, args), name="model")
    return ca.Function("f", symbols, [result.values])(*numbers).full().reshape(result.shape)


def test_other_leaves_arrive_unchanged():
    others = {"activation": jnp.tanh, "flag": True, "none": None, "table": np.arange(3)}

    def fn(x, p):
        assert all(p[key] is value for key, value in others.items())
        assert (x.dtype, x.shape, p["w"].shape) == (np.float64, (), (2, 1))
        return {"y": p["w"] * x, "constant": 3, "nothing": None}

    result = translate(fn, symbol(), {**others, "w": symbol(2, 1)}, name="model")
    assert result["y"].shape == (2, 1)
    assert result["nothing"] is None
    assert isinstance(result["constant"], SymbolicArray)
    assert float(result["constant"].values) == 3


def test_empty_arrays():
    result = translate(lambda x, u: (u, x + u @ u, jnp.r_[u, x]), symbol(2), symbol(0), name="f")
    assert [array.values.shape for array in result] == [(0, 1), (2, 1), (2, 1)]


def test_constants_keep_their_digits_without_x64():
    def fn(x):
        return x * 0.1 + jnp.array([np.pi]) * jnp.tanh(0.3) + np.array([1 / 3])

    with jax.enable_x64(False):
        value, _, _ = derivatives_at(fn, 1.0)
        assert jnp.ones(1).dtype == np.float32
    np.testing.assert_allclose(value, 0.1 + np.pi * np.tanh(0.3) + 1 / 3, rtol=1e-15)


def test_translating_under_jit():
    @jax.jit
    def build():
        return derivatives_at(lambda x: x * jnp.arctan(1.0), 4.0)[0]

    np.testing.assert_allclose(build(), np.pi)


def with_random_weights(shapes):
    """Fills in an abstract network: real initialisers take seconds to compile."""
    rng = np.random.default_rng(0)

    def fill(leaf):
        if not isinstance(leaf, jax.ShapeDtypeStruct):
            return leaf
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jax.random.key(0)
        return jax.device_put(rng.uniform(-1, 1, leaf.shape).astype(leaf.dtype))

    return jax.tree.map(fill, shapes)


def equinox_network():
    eqx = pytest.importorskip("equinox")
    net = eqx.filter_eval_shape(eqx.nn.MLP, 3, 2, 8, 2, jax.nn.softplus, key=jax.random.key(0))
    return with_random_weights(net), lambda net, x: net(x)


def linen_network():
    nn = pytest.importorskip("flax.linen")
    net = nn.Sequential([nn.Dense(8), nn.LayerNorm(), nn.gelu, nn.Dense(2)])
    return with_random_weights(jax.eval_shape(net.init, jax.random.key(0), np.ones(3))), net.apply


def nnx_network():
    nnx = pytest.importorskip("flax.nnx")

    def build():
        rngs = nnx.Rngs(0)
        first, last = nnx.Linear(3, 8, rngs=rngs), nnx.Linear(8, 2, rngs=rngs)
        return nnx.Sequential(
            first, nnx.relu, nnx.Dropout(0.5, deterministic=True, rngs=rngs), last
        )

    graph, *state = nnx.split(nnx.eval_shape(build), nnx.Param, ...)
    weights, rest = with_random_weights(state)
    return weights, lambda weights, x: nnx.merge(graph, weights, rest)(x)


@pytest.mark.parametrize("network", [equinox_network, linen_network, nnx_network])
def test_float32_networks_as_parameters_and_as_constants(network):
    x = np.array([0.3, -1.2, 0.7], np.float32)
    with jax.enable_x64(False):
        weights, apply = network()
        expected = jax.jit(lambda x: apply(weights, x))(x)
        as_parameters = evaluate(apply, weights, x)
        as_constants = evaluate(lambda x: apply(weights, x), x)
    np.testing.assert_allclose(as_parameters, expected, atol=1e-5)
    np.testing.assert_allclose(as_constants, as_parameters, atol=1e-6)


def test_a_model_is_as_small_as_its_casadi_version():
    def model(x, xp):
        return [x[1], (x[2] - 9.81 * xp.sin(x[0]) - 0.1 * x[1] ** 2) / (1 + xp.cos(x[0]) ** 2)]

    x = ca.SX.sym("x", 3)
    direct = ca.Function("f", [x], [ca.vertcat(*model(x, ca))])
    assert instructions(lambda x: jnp.array(model(x, jnp)), 3) == direct.n_instructions()


def test_repeated_subexpressions_are_shared():
    def shared(x):
        sine = jnp.sin(x[0])
        return sine * x[1] + sine

    assert instructions(lambda x: jnp.sin(x[0]) * x[1] + jnp.sin(x[0]), 2) == instructions(
        shared, 2
    )


def test_a_table_costs_a_few_operations_an_entry():
    grid = np.linspace(0, 1, 100)
    assert instructions(lambda x: jnp.interp(x, grid, np.exp(grid)), 1) < 20 * grid.size


def test_unused_leaves_are_not_touched():
    untouchable = SymbolicArray(None, (1000, 1000))
    translate(lambda x, p: 2 * x, symbol(2), untouchable, name="model")
