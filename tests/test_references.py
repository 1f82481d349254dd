"""The paper's problems against answers from IPOPT and a dense KKT solve."""

import functools
import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jax_diffmpc as dm
from benchmarks import problems

SETUPS = [
    ("casadi", "simd", "ffi"),
    ("casadi", "simd", "callback"),
    ("casadi", "hpipm", "ffi"),
    ("casadi", "hpipm", "callback"),
    ("jax", "auto", "auto"),
]
every_setup = pytest.mark.parametrize(("language", "qp_solver", "transport"), SETUPS)


def entries(name):
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())


def assert_near(actual, expected, tolerance):
    expected = np.asarray(expected)
    assert np.shape(actual) == expected.shape
    assert np.max(np.abs(actual - expected)) <= tolerance * max(1, np.max(np.abs(expected)))


def evaluator(mpc):
    """The solution, and the gradient of the sum of u_0 in each mode."""

    def total(x0, params, tau_min):
        return mpc(x0, params, tau_min=tau_min).u[0].sum()

    @jax.jit
    def evaluate(x0, params, tau_min):
        modes = (jax.jacfwd, jax.grad)
        gradients = [mode(total, argnums=(0, 1))(x0, params, tau_min) for mode in modes]
        return mpc(x0, params, tau_min=tau_min), [{"x0": dx, **dp} for dx, dp in gradients]

    return evaluate


def check(result, u0, cost, derivatives):
    solution, gradients = result
    assert solution.success
    assert_near(solution.u[0], u0, 1e-6)
    assert_near(solution.cost, cost, 1e-6)
    for gradient in gradients:
        for key, expected in derivatives.items():
            name = key.removesuffix("_diagonal")
            assert_near(gradient[name] if name == key else np.diag(gradient[name]), expected, 1e-5)


@every_setup
@pytest.mark.parametrize("u_max", [1.0, 1e4])
def test_lqr(u_max, language, qp_solver, transport):
    problem = problems.lqr(u_max, language)
    evaluate = evaluator(dm.MPC(problem.ocp, qp_solver=qp_solver, transport=transport))
    chosen = [entry for entry in entries("lqr") if entry["u_max"] == u_max]
    assert chosen
    for entry in chosen:
        result = evaluate(problem.x0[entry["row"]], problem.ocp.params, entry["tau_min"])
        check(result, entry["u0"], entry["cost"], entry["d_sum_u0"])


@every_setup
def test_cart_pole(language, qp_solver, transport):
    problem = problems.cart_pole(language)
    evaluate = evaluator(dm.MPC(problem.ocp, qp_solver=qp_solver, transport=transport))
    for entry in entries("pendulum"):
        result = evaluate(problem.x0[0], {"theta": entry["theta"]}, entry["tau_min"])
        check(result, [entry["u0"]], entry["cost"], {"theta": entry["du0_dtheta"]})


@every_setup
def test_chain(language, qp_solver, transport):
    problem = problems.chain(3, language)
    evaluate = evaluator(dm.MPC(problem.ocp, qp_solver=qp_solver, transport=transport))
    for entry in entries("chain"):
        result = evaluate(np.array(entry["x0"]), problem.ocp.params, 0.0)
        check(result, entry["u0"], entry["cost"], entry["d_sum_u0"])


@pytest.mark.parametrize("hessian", ["auto", "exact", "gauss_newton"])
@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (functools.partial(problems.lqr, 1e4), 306.529066),
        (functools.partial(problems.lqr, 1.0), 181.57987),
        (problems.cart_pole, 4705.0648),
        (problems.chain, 125.856499),
    ],
)
def test_whole_batches_from_a_cold_start(make, expected, hessian, qp_solver):
    problem = make()
    mpc = dm.MPC(problem.ocp, hessian=hessian, qp_solver=qp_solver)
    solutions = jax.vmap(mpc)(problem.x0, problem.batched)
    assert solutions.success.all()
    assert solutions.residual.max() <= 1e-8
    assert_near(solutions.u[:, 0].sum(), expected, 1e-7)


def test_gauss_newton_iterations_still_give_exact_derivatives(qp_solver):
    """The paper's pitfall: differentiating with the iterations' Hessian is far off here."""
    problem = problems.cart_pole()
    mpc = dm.MPC(problem.ocp, hessian="gauss_newton", qp_solver=qp_solver, tol=1e-10)
    assert not any(line.exact for line in mpc.log(problem.x0[0]).iterations)

    def control(theta):
        return mpc(problem.x0[0], {"theta": theta}).u[0, 0]

    thetas, step = np.array([1.05, 1.15, 1.25, 1.4]), 1e-5
    differences = (jax.vmap(control)(thetas + step) - jax.vmap(control)(thetas - step)) / (2 * step)
    for mode in (jax.grad, jax.jacfwd):
        assert_near(jax.vmap(mode(control))(thetas), differences, 1e-5)


def test_the_lqr_from_starts_that_its_controls_cannot_hold(qp_solver):
    problem = problems.lqr(batch=1024)
    solutions = jax.vmap(dm.MPC(problem.ocp, qp_solver=qp_solver))(problem.x0)
    assert solutions.success.all()
    assert solutions.cost.max() > 1e7
