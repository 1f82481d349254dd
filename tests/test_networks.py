"""Networks as parameters, and branches that must leak no NaN, through the whole solver."""

import casadi as ca
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from jax.flatten_util import ravel_pytree
from support import (
    X0,
    A,
    B,
    assert_jacobian,
    assert_near,
    assert_solved,
    differences,
    integrator,
    outputs,
)

import jax_diffmpc as dm


def with_residual(network, params):
    """`network(p, inputs)` corrects the dynamics."""
    return dm.OCP(
        horizon=6,
        nx=2,
        nu=1,
        params=params,
        dynamics=lambda x, u, p: A @ x + B @ u + 0.05 * network(p, jnp.concatenate([x, u])),
        stage_cost=lambda x, u, p: x @ x + 0.1 * u @ u,
        u_bounds=(-0.6, 0.6),
    )


def check_weights(mpc, weights, rebuild=lambda weights: weights):
    """The solution follows weights other than the defaults, and so do its derivatives."""
    theta, unravel = ravel_pytree(weights)

    def controls(theta):
        return mpc(X0, rebuild(unravel(theta))).u

    assert np.abs(controls(1.5 * theta) - mpc(X0).u).max() > 1e-3
    assert_jacobian(controls, 1.5 * theta, differences(controls, 1.5 * theta, 1e-4), 1e-5)


def assert_follows(solution, network):
    assert_solved(solution)
    x, u = solution.x[:-1], solution.u
    corrections = jax.vmap(network)(np.hstack([x, u]))
    assert_near(solution.x[1:], x @ A.T + u @ B.T + 0.05 * corrections, 1e-8)


def test_an_equinox_module():
    model = eqx.nn.MLP(3, 2, 4, 1, activation=jnp.tanh, key=jax.random.key(0))
    mpc = dm.MPC(with_residual(lambda p, inputs: p(inputs), model))
    assert_follows(mpc(X0, model), model)
    weights, static = eqx.partition(model, eqx.is_array)
    check_weights(mpc, weights, lambda weights: eqx.combine(weights, static))

    def cost(model):
        return mpc(X0, model).cost

    expected = jax.tree.leaves(jax.grad(cost)(weights))
    assert_near(jax.tree.leaves(eqx.filter_jit(eqx.filter_grad(cost))(model)), expected, 1e-12)


def test_a_flax_linen_module():
    model = nn.Sequential([nn.Dense(4, param_dtype=float), nn.tanh, nn.Dense(2, param_dtype=float)])
    weights = model.init(jax.random.key(0), np.zeros(3))
    mpc = dm.MPC(with_residual(model.apply, weights))
    assert_follows(mpc(X0), lambda inputs: model.apply(weights, inputs))
    check_weights(mpc, weights)


def test_a_flax_nnx_module():
    model = nnx.Linear(3, 2, param_dtype=float, rngs=nnx.Rngs(0))
    graph, state = nnx.split(model)
    mpc = dm.MPC(with_residual(lambda p, inputs: nnx.merge(graph, p)(inputs), state))
    assert_follows(mpc(X0), model)
    check_weights(mpc, state)


def test_a_jax_network_inside_a_casadi_model(qp_solver):
    def network(p, inputs):
        return p["scale"] * p["out"] @ jax.nn.softplus(p["in"] @ inputs + p["bias"])

    rng = np.random.default_rng(0)
    shapes = {"in": (4, 3), "bias": (4,), "out": (2, 4), "scale": ()}
    weights = {name: rng.uniform(-1, 1, shape) for name, shape in shapes.items()}
    symbolic = dm.to_casadi(network)
    ocp = integrator(
        horizon=6,
        params=weights,
        dynamics=lambda x, u, p: A @ x + B @ u + 0.05 * symbolic(p, ca.vertcat(x, u)),
        stage_cost=lambda x, u, p: ca.sumsqr(x) + 0.1 * u**2,
    )
    mpc = dm.MPC(ocp, qp_solver=qp_solver)
    assert_follows(mpc(X0), lambda inputs: network(weights, inputs))
    check_weights(mpc, weights)


# Each is 0.3 p v wherever v < 5, and its other branch is NaN or infinite there.
BRANCHES = {
    "root": ("jax", lambda v, p: jnp.where(v > 5, jnp.sqrt(p * (v - 5)), 0.3 * p * v)),
    "logarithm": ("jax", lambda v, p: jnp.where(v < 5, 0.3 * p * v, v * jnp.log(-p))),
    "division": ("jax", lambda v, p: jnp.where(v < 5, 0.3 * p * v, v / (p - 1))),
    "casadi": ("casadi", lambda v, p: ca.if_else(v > 5, ca.sqrt(p * (v - 5)), 0.3 * p * v)),
}


@pytest.mark.parametrize("integrate", [dm.rk4, dm.collocation])
@pytest.mark.parametrize("branch", BRANCHES)
def test_the_branch_not_taken_leaks_no_nan(branch, integrate):
    def solver(language, fn):
        ocp = dm.OCP(
            horizon=4,
            nx=1,
            nu=1,
            params=1.0,
            dynamics=integrate(lambda x, u, p: u - fn(x, p), 0.5),
            stage_cost=lambda x, u, p: (x[0] + fn(x[0], p)) ** 2 + u[0] ** 2,
            terminal_cost=dm.LeastSquares(lambda x, p: fn(x, p)),
            constraints=[dm.Constraint(lambda x, u, p: fn(u, p), lower=lambda p: fn(-0.4 * p, p))],
            language=language,
        )
        mpc = dm.MPC(ocp)
        return lambda theta: outputs(mpc(theta[:1], theta[1]))

    guarded, plain = solver(*BRANCHES[branch]), solver("casadi", lambda v, p: 0.3 * p * v)
    theta = np.ones(2)
    assert_near(guarded(theta), plain(theta))
    assert_jacobian(guarded, theta, jax.jit(jax.jacfwd(plain))(theta))


def test_a_constraint_may_be_nan_where_it_does_not_apply(qp_solver):
    """The logarithm's argument is negative at every stage but the tenth."""
    offsets = np.where(np.arange(21) == 10, 2.0, -5.0)

    def solver(offsets):
        limit = dm.Constraint(lambda x, u, p: ca.log(x[0] + p["offset"]), lower=1.1, stages=[10])
        params = {"r": 0.1, "offset": dm.PerStage(0.0)}
        mpc = dm.MPC(integrator(params=params, constraints=[limit]), qp_solver=qp_solver)
        return lambda change: outputs(mpc(X0, {"offset": offsets + change}))

    guarded, plain = solver(offsets), solver(np.full(21, 2.0))
    assert_near(guarded(0.0), plain(0.0))
    assert_jacobian(guarded, 0.0, differences(plain, 0.0, 1e-4), 1e-5)


@pytest.mark.parametrize("language", ["jax", "casadi"])
def test_a_constant_nan_in_a_branch_that_is_not_taken(language):
    """JAX's own functions have such branches, for arguments out of range."""

    def objective(z, p):
        return jnp.where(z[0] < 10, (z[0] - p) ** 2, jnp.nan)

    fn = objective if language == "jax" else dm.to_casadi(objective)
    solver = dm.NLPSolver(dm.NLP(n=1, objective=fn, params=0.0, language=language))
    assert_near(jax.value_and_grad(lambda p: solver(p).z[0])(2.0), (2.0, 1.0))
