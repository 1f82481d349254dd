"""The solve is in float64 whatever comes in, and outputs take the inputs' type."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import X0, assert_identical, assert_near, assert_solved, pendulum, states

import jax_diffmpc as dm

OCP = pendulum()


def float_types(tree):
    leaves = jax.tree.leaves(tree)
    return {leaf.dtype.name for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)}


@pytest.mark.parametrize("transport", ["ffi", "callback"])
@pytest.mark.parametrize("autodiff", ["both", "reverse"])
def test_x64_off(autodiff, transport, qp_solver):
    def run(starts, mass):
        mpc = dm.MPC(OCP, autodiff=autodiff, transport=transport, qp_solver=qp_solver)

        def solve(x0, mass):
            solution = mpc(x0, {"mass": mass})
            return solution.u.sum() + solution.cost, solution

        return jax.jit(jax.vmap(jax.grad(solve, (0, 1), has_aux=True), (0, None)))(starts, mass)

    starts = states(5).astype(np.float32)
    expected = jax.device_get(run(starts.astype(float), np.float64(1.125)))
    with jax.enable_x64(False):
        found = jax.device_get(run(starts, np.float32(1.125)))
    assert_solved(found[1])
    assert (float_types(found), float_types(expected)) == ({"float32"}, {"float64"})
    assert_near(found, expected, 2e-7)


def test_with_x64_off_a_jax_model_keeps_its_digits():
    """In float32, the two constants would be equal."""
    with jax.enable_x64(False):
        nlp = dm.NLP(n=1, objective=lambda z, p: (1e-9 * z[0] + 1.0 - (1 + 2e-9)) ** 2 * 1e18)
        assert_near(dm.NLPSolver(nlp, tol=1e-6)().z, [2], 1e-5)


def test_a_closed_loop_in_float32():
    mpc = dm.MPC(OCP)

    def rollout(x0):
        def step(solution, _):
            solution = mpc(solution.x[1], guess=solution.shift())
            return solution, solution.cost

        return jax.lax.scan(step, mpc(x0), length=4)[1].sum()

    modes = (jax.grad, jax.jacfwd)
    expected = [np.asarray(mode(rollout)(X0)) for mode in modes]
    with jax.enable_x64(False):
        assert_near([mode(rollout)(X0.astype(np.float32)) for mode in modes], expected, 1e-5)


def test_lists_integers_and_numpy_arrays():
    mpc = dm.MPC(OCP)
    expected = mpc(jnp.array([1.0, 0.0]), {"mass": jnp.array(2.0), "target": jnp.zeros((13, 2))})
    for x0, mass, target in [
        ([1, 0], 2, [0, 0]),
        ((1.0, 0), np.float64(2), [[0.0, 0.0]] * 13),
        (np.array([1, 0]), np.array(2, np.int8), np.zeros((2, 13)).T),
        (np.array([0.0, 9.0, 1.0])[::-2], 2.0, dm.PerStage(np.zeros(2, bool))),
    ]:
        assert_identical(mpc(x0, {"mass": mass, "target": target}), expected)
    assert_identical(mpc(X0, tau_min=1), mpc(X0, tau_min=1.0))
    assert_identical(mpc(X0, u0=[0]), mpc(X0, u0=np.zeros(1)))
    guess = [[0, 0]] * 13, [[0]] * 12
    assert_identical(mpc(X0, guess=guess), mpc(X0, guess=(np.zeros((13, 2)), np.zeros((12, 1)))))


def test_mixed_precision():
    mpc, narrow = dm.MPC(OCP), X0.astype(np.float32)
    assert float_types(mpc(narrow, {"mass": 1.0}, tau_min=np.float64(0))) == {"float32"}
    assert float_types(mpc(narrow, {"mass": np.float64(1)})) == {"float64"}
    gradient = jax.grad(lambda x0, mass: mpc(x0, {"mass": mass}).u.sum(), (0, 1))
    expected = gradient(X0, np.float64(1))
    for dtype, tolerance in [(np.float32, 2e-7), (jnp.bfloat16, 1e-2)]:
        found = gradient(X0.astype(dtype), np.float64(1))
        assert [leaf.dtype for leaf in found] == [dtype, np.float64]
        assert_near(found, expected, tolerance)
