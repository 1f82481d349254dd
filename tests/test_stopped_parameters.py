"""A parameter behind `stop_gradient` acts as a second parameter that nobody differentiates."""

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_diffmpc as dm

X0 = np.array([1.0, -0.4])
PARAMS = {"a": np.array(0.8), "goal": np.linspace(0.1, 0.5, 10).reshape(5, 2)}
DECLARED = {"a": PARAMS["a"], "goal": dm.PerStage(PARAMS["goal"], stacked=True)}


def stop(p):
    return jax.tree.map(jax.lax.stop_gradient, p)


def problem(params, held):
    """Every kind of function reads both `p` and `held(p)`."""

    def both(p):
        return p["a"] * held(p)["a"] ** 2

    def ode(x, u, p):
        return jnp.array([x[1], u[0] - both(p) * jnp.sin(x[0])])

    def residual(x, u, p):
        return jnp.concatenate([x - p["goal"] * held(p)["goal"], u])

    return dm.OCP(
        horizon=4,
        nx=2,
        nu=1,
        params=params,
        dynamics=dm.rk4(ode, lambda p: both(p) / 2),
        stage_cost=dm.LeastSquares(residual, lambda p: jnp.array([9.0, both(p), 0.1])),
        terminal_cost=lambda x, p: jnp.sum((x - held(p)["goal"]) ** 2),
        u_bounds=(lambda p: -both(p), None),
        constraints=[
            dm.Constraint(
                lambda x, u, p: both(p) * x[1], lambda p: -both(p) / 2, soft=dm.Soft(both, both)
            )
        ],
    )


def outputs(solution):
    return jnp.concatenate([solution.x.ravel(), solution.cost[None]])


@pytest.fixture(scope="module")
def expected():
    twice = dm.MPC(problem(DECLARED | {"copy": DECLARED}, lambda p: p["copy"]))
    solution = twice(X0)
    assert solution.multipliers.u_bounds.any()
    assert solution.slacks.constraints[0].any()
    return outputs(solution), jax.jacfwd(lambda p: outputs(twice(X0, p)))(PARAMS)


@pytest.mark.parametrize(
    ("jacobian", "options"),
    [
        (jax.jacfwd, {}),
        (jax.jacrev, {"autodiff": "reverse"}),
        (jax.jacrev, {"nominal": dm.Ipopt()}),
    ],
)
def test_every_function_honours_it(expected, jacobian, options):
    mpc = dm.MPC(problem(DECLARED, stop), **options)
    np.testing.assert_allclose(outputs(mpc(X0)), expected[0], atol=1e-7)
    slopes = jacobian(lambda p: outputs(mpc(X0, p)))(PARAMS)
    for name in PARAMS:
        np.testing.assert_allclose(slopes[name], expected[1][name], atol=1e-6)


def casadi_solver(objective):
    return dm.NLPSolver(dm.NLP(n=1, params=3.0, objective=objective, language="casadi"))


def test_a_casadi_model_honours_it_on_parameters():
    target = dm.to_casadi(lambda p: p * stop(p))
    solver = casadi_solver(lambda z, p: (z - target(2 * p)) ** 2)
    np.testing.assert_allclose(jax.jvp(lambda p: solver(p).z[0], (3.0,), (1.0,)), [36, 12])


def test_a_casadi_model_refuses_it_on_variables():
    s = ca.SX.sym("s")
    built_earlier = ca.Function("held", [s], [dm.to_casadi(stop)(s)])
    for held in dm.to_casadi(stop), built_earlier:
        with pytest.raises(dm.TranslationError, match=r"objective: it uses `stop_gradient`"):
            casadi_solver(lambda z, p, held=held: (z - held(z + p) / 2) ** 2)
