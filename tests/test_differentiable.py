"""`solution.differentiable` announces every derivative that is refused or is a compromise."""

import functools
from dataclasses import replace

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import (
    X0,
    assert_identical,
    assert_jacobian,
    assert_near,
    assert_solved,
    countable,
    differences,
    integrator,
    jacobians,
    native_work,
    nlp_solver,
    outputs,
    pendulum,
    position,
    states,
)

import jax_diffmpc as dm


@pytest.mark.parametrize("options", [{}, {"rti": True}, {"hessian": "gauss_newton"}, {"tol": 1e-3}])
@pytest.mark.parametrize("tau_min", [0.0, 1e-3])
def test_regular_solutions_are_differentiable(tau_min, options, qp_solver):
    mpc = dm.MPC(pendulum(), qp_solver=qp_solver, **options)
    guesses = jax.vmap(dm.MPC(pendulum()))(states(16)) if "rti" in options else None
    solutions = jax.vmap(lambda x0, guess: mpc(x0, guess=guess, tau_min=tau_min))(
        states(16), guesses
    )
    assert solutions.differentiable.dtype == bool
    assert solutions.differentiable.tolist() == [True] * 16


def test_a_failure_is_not_differentiable():
    mpc = dm.MPC(integrator(u_bounds=(-1, 1), constraints=[dm.Constraint(position, upper=0.5)]))
    starts = np.array([[2.0, 0], [0.2, 0], [np.nan, 0]])
    assert jax.vmap(mpc)(starts).differentiable.tolist() == [False, True, False]


def test_a_plain_kink_is_differentiable(qp_solver):
    solver = nlp_solver(qp_solver, 1, lambda z, p: (z - p) ** 2, 1.0, bounds=(-1, 1))
    assert solver(1.0).differentiable


def test_it_costs_nothing_unless_it_is_read_and_changes_nothing_if_it_is():
    mpc = countable(pendulum())

    def work(read):
        run = jax.jit(lambda x0: read(mpc(x0)))
        result = run(X0)
        return result, native_work(mpc, lambda: run(X0))[1]["solve"]

    plain, unread = work(outputs)
    (beside, _), read = work(lambda solution: (outputs(solution), solution.differentiable))
    assert unread == sum(line.factorisations for line in mpc.log(X0).iterations) < read
    assert_identical(beside, plain)


@pytest.mark.parametrize("autodiff", ["both", "reverse"])
def test_dependent_rows_are_announced_and_can_be_masked(autodiff, qp_solver):
    """The two rows are active together only where their bounds are equal."""
    rows = [dm.Constraint(lambda z, p: z[0] + z[1], upper=lambda p, i=i: p[i]) for i in range(2)]
    solver = nlp_solver(qp_solver, 2, lambda z, p: ca.sumsqr(z - 2), np.ones(2), constraints=rows)
    solver, bounds = replace(solver, autodiff=autodiff), np.array([[1.0, 1], [1, 2], [5, 5]])
    assert_solved(solutions := jax.vmap(solver)(bounds))
    assert solutions.differentiable.tolist() == [False, True, True]

    def loss(bounds):
        solutions = jax.vmap(solver)(bounds)
        return jnp.where(solutions.differentiable, solutions.z[:, 0], 0).sum()

    assert_near(jax.grad(loss)(bounds), [[0, 0], [0.5, 0], [0, 0]])


def test_a_saturated_control_that_brings_a_state_to_its_bound(qp_solver):
    ocp = dm.OCP(
        horizon=2,
        nx=1,
        nu=1,
        dynamics=lambda x, u, p: x + u,
        stage_cost=lambda x, u, p: 0.01 * u**2 + (x - 5) ** 2,
        u_bounds=(-1, 1),
        x_bounds=(-np.inf, 1),
        language="casadi",
    )
    solutions = jax.vmap(dm.MPC(ocp, qp_solver=qp_solver))(np.array([[0.0], [-0.1]]))
    assert_solved(solutions)
    assert solutions.differentiable.tolist() == [False, True]


def battery(horizon):
    """Buys at one price in the first half, and sells at another in the second."""
    return dm.OCP(
        horizon=horizon,
        nx=1,
        nu=2,
        params={"efficiency": 0.95, "room": 1.0},
        stage_data={"price": np.where(np.arange(horizon + 1) < horizon // 2, 0.2, 0.35)},
        dynamics=lambda x, u, p: x + p["efficiency"] * u[0] - u[1] / p["efficiency"],
        stage_cost=lambda x, u, p: p["price"] * (u[0] - u[1]),
        u_bounds=(0, 3),
        x_bounds=(0, lambda p: p["room"]),
        language="casadi",
    )


@pytest.mark.parametrize("horizon", [3, 4, 24])
def test_a_tie_is_a_minimum_whose_cost_has_a_gradient(horizon, qp_solver):
    mpc = dm.MPC(battery(horizon), qp_solver=qp_solver)

    def solve(theta):
        return mpc(theta[:1], {"efficiency": theta[1], "room": theta[2]})

    def cost(theta):
        return 0.2 * (theta[2] - theta[0]) / theta[1] - 0.35 * theta[1] * theta[2]

    theta = np.array([0.3, 0.95, 1.0])
    assert_solved(solution := solve(theta))
    assert not solution.differentiable
    assert_near(solution.cost, cost(theta), 1e-8)
    assert_jacobian(lambda theta: solve(theta).cost, theta, jax.grad(cost)(theta))
    assert np.isnan(jacobians(lambda theta: solve(theta).u[-1, 1], theta)).all()
    mpc = replace(mpc, on_failure="zero")
    assert_jacobian(lambda theta: solve(theta).u[-1, 1], theta, np.zeros(3), 0)


@pytest.mark.parametrize("tau_min", [0.0, 1e-2])
def test_a_last_control_that_does_nothing(tau_min, qp_solver):
    soft = dm.Constraint(lambda x, u, p: x[1], -1, 1, soft=dm.Soft(lambda p: p["r"], 1.0))
    ocp = integrator(
        stage_cost=lambda x, u, p: ca.sumsqr(x), terminal_cost=None, constraints=[soft]
    )
    mpc = dm.MPC(replace(ocp, horizon=5), qp_solver=qp_solver)

    def cost(theta):
        return mpc(theta[:2], {"r": theta[2]}, tau_min=tau_min).cost

    assert_solved(solution := mpc(X0, tau_min=tau_min))
    assert not solution.differentiable
    theta = np.array([9.0, 0.5, 0.1])
    assert_jacobian(cost, theta, differences(cost, theta, 1e-3), 1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_random_linear_programmes_with_ties(seed, qp_solver):
    """The cost is parallel to a row."""
    rng = np.random.default_rng(seed)
    matrix, limits = rng.normal(size=(3, 4)), rng.uniform(0.1, 0.3, 3)
    rows = dm.Constraint(lambda z, p: ca.DM(matrix) @ z, upper=lambda p: p)
    solver = nlp_solver(
        qp_solver, 4, lambda z, p: -ca.dot(matrix[0], z), limits, bounds=(-5, 5), constraints=[rows]
    )
    expected = scipy.optimize.linprog(-matrix[0], matrix, limits, bounds=(-5, 5))
    assert_solved(solution := solver(limits))
    assert not solution.differentiable
    assert_near(solution.cost, expected.fun, 1e-8)
    assert_jacobian(lambda p: solver(p).cost, limits, expected.ineqlin.marginals)


def test_only_a_convex_quadratic_ties(qp_solver):
    for objective in (lambda z, p: z[0] * z[1], lambda z, p: z[0] ** 2 + z[1] ** 3):
        assert not nlp_solver(qp_solver, 2, objective)().success


SINGULAR = {
    "power": (lambda x, n: (x**n).sum(), 2.0),
    "root": (lambda x, n: x @ x + jnp.sqrt(n) * x[0], 0.0),
    "norm": (lambda x, n: (1 + jnp.linalg.norm(n)) * x @ x, np.zeros(2)),
}


@pytest.mark.parametrize("per_stage", [False, True])
@pytest.mark.parametrize("kind", SINGULAR)
def test_a_parameter_with_no_slope_spoils_no_other(kind, per_stage):
    cost, value = SINGULAR[kind]
    ocp = dm.OCP(
        horizon=5,
        nx=1,
        nu=1,
        params={"gain": 1.0, "n": dm.PerStage(value) if per_stage else value},
        dynamics=lambda x, u, p: x + p["gain"] * u,
        stage_cost=lambda x, u, p: cost(x, p["n"]) + u @ u,
    )
    solve = functools.partial(dm.MPC(ocp), np.array([-1.0]))

    def control(gain):
        return solve({"gain": gain, "n": value}).u

    assert_jacobian(control, 0.5, differences(control, 0.5))
    assert not np.isfinite(jacobians(lambda n: solve({"n": n}).u.sum(), value)).any()
    assert solve({"gain": 0.5}).differentiable
    assert not solve({"n": value}).differentiable


def test_a_singular_slope_in_a_bound_or_in_a_branch_that_is_not_taken():
    def objective(z, p):
        return (z - 2 - ca.if_else(p[0] > 1, ca.sqrt(p[0]), 0)) ** 2

    solver = nlp_solver("simd", 1, objective, np.ones(2), bounds=(-1, lambda p: ca.sqrt(p[1])))
    assert jax.vmap(solver)(np.array([[0.0, 1], [2, 0]])).differentiable.tolist() == [True, False]
