"""Shapes and values on the way into and out of `to_casadi`."""

import casadi as ca
import jax.numpy as jnp
import numpy as np
import pytest

from jax_diffmpc.translation import TranslationError, to_casadi


def tagged(matrix, shape):
    matrix.array_shape = shape
    return matrix


@pytest.mark.parametrize(
    ("argument", "shape"),
    [
        (ca.SX.sym("a"), (1,)),
        (ca.SX.sym("a", 3), (3,)),
        (ca.SX.sym("a", 1, 3), (1, 3)),
        (ca.SX.sym("a", 0), (0,)),
        (ca.DM.ones(3), (3,)),
        (ca.DM.ones(2, 3), (2, 3)),
        (tagged(ca.SX.sym("a"), ()), ()),
        (tagged(ca.SX.sym("a", 3), (3, 1)), (3, 1)),
        (tagged(ca.SX.sym("a", 2, 6), (2, 3, 2)), (2, 3, 2)),
    ],
)
def test_shapes_go_there_and_back(argument, shape):
    result = to_casadi(lambda a: a)(argument)
    assert isinstance(result, ca.SX)
    assert result.array_shape == shape
    assert result.shape == argument.shape
    assert ca.is_equal(result, ca.SX(argument))


def test_values_in_a_pytree_of_mixed_leaves():
    def fn(x, p, *, scale):
        return {"y": scale * jnp.tanh(p["w"] @ x + p["b"]), "z": p["t"][:, 1] @ p["c"]}

    rng = np.random.default_rng(0)
    x, w, t, b, c = (rng.normal(size=s) for s in [3, (2, 3), (2, 3, 2), 2, (2, 3)])
    symbols = [ca.SX.sym("x", 3), ca.SX.sym("w", 2, 3), tagged(ca.SX.sym("t", 2, 6), t.shape)]
    result = to_casadi(fn)(
        symbols[0], {"w": symbols[1], "t": symbols[2], "b": b, "c": ca.DM(c)}, scale=2.0
    )
    y, z = ca.Function("f", symbols, [result["y"], result["z"]])(x, w, t.reshape(2, 6))
    expected = fn(x, {"w": w, "t": t, "b": b, "c": c}, scale=2.0)
    np.testing.assert_allclose(y.full()[:, 0], expected["y"])
    np.testing.assert_allclose(z.full(), expected["z"])


def test_sparse_matrices_and_expressions():
    x = ca.SX.sym("x", 2)
    result = to_casadi(jnp.linalg.inv)(ca.diag(2 * x))
    np.testing.assert_allclose(ca.Function("f", [x], [result])([1, 2]).full(), np.diag([0.5, 0.25]))


def test_bad_arguments():
    with pytest.raises(TranslationError, match="not MX"):
        to_casadi(jnp.sin)(ca.MX.sym("x"))
    with pytest.raises(TranslationError, match="array_shape"):
        to_casadi(jnp.sin)(tagged(ca.SX.sym("x", 2), (3,)))
