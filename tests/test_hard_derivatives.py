"""Derivatives that other solvers have got wrong, against closed forms and finite differences."""

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from support import (
    X0,
    assert_jacobian,
    assert_near,
    assert_solved,
    assert_status,
    differences,
    integrator,
    jacobians,
    nlp_solver,
    outputs,
    pendulum,
    pendulum_params,
)

import jax_diffmpc as dm

LQR_GAIN = [-2.43015, -3.39099]


def test_a_start_that_is_already_optimal(qp_solver):
    mpc = dm.MPC(integrator(), qp_solver=qp_solver)
    for x0, guess in [(np.zeros(2), None), (X0, mpc(X0))]:
        assert mpc(x0, guess=guess).iterations == 0
        assert_jacobian(lambda x, guess=guess: mpc(x, guess=guess).u[0, 0], x0, LQR_GAIN, 1e-5)


def test_the_curvature_of_a_constraint_counts(qp_solver):
    disc = dm.Constraint(lambda z, p: ca.sumsqr(z), upper=1)
    p = np.array([2.0, 0.0])
    solver = nlp_solver(qp_solver, 2, lambda z, p: ca.sumsqr(z - p), p, constraints=[disc])
    assert_near(solver(p).z, [1, 0])
    assert_jacobian(lambda p: solver(p).z, p, np.diag([0, 0.5]))


def test_negative_curvature_that_a_bound_blocks(qp_solver):
    solver = nlp_solver(qp_solver, 1, lambda z, p: -(z**2), 2.0, bounds=(-1, lambda p: p))
    solution = solver(guess=[0.5])
    assert_solved(solution)
    assert_near(solution.z, [2])
    assert_jacobian(lambda p: outputs(solver(p, guess=[0.5])), 2.0, [1, -4, 2])


def test_negative_curvature_that_the_dynamics_and_bounds_block(qp_solver):
    ocp = integrator(
        horizon=5,
        stage_cost=lambda x, u, p: -(u**2) - u,
        terminal_cost=None,
        u_bounds=(0, lambda p: p["r"]),
    )
    mpc = dm.MPC(ocp, qp_solver=qp_solver)
    assert_solved(mpc(X0))
    assert_jacobian(lambda r: mpc(X0, {"r": r}).u, 0.7, np.ones((5, 1)))


def test_smoothing_matches_its_closed_form(qp_solver):
    solver = nlp_solver(qp_solver, 1, lambda z, p: (z - p) ** 2, 0.0, bounds=(-np.inf, 1))
    p, tau = (a.ravel() for a in np.meshgrid([-1, 0.9, 0.999, 1, 1.001, 3], np.logspace(-6, -1, 6)))

    def solve(p, tau):
        solution = solver(p, tau_min=tau)
        return jnp.array([solution.z[0], solution.cost])

    root = np.sqrt((1 - p) ** 2 + 2 * tau)
    z, slope = (1 + p - root) / 2, (1 + (1 - p) / root) / 2
    assert_near(jax.vmap(solve)(p, tau).T, [z, (z - p) ** 2], 1e-7)
    for mode in (jax.jacfwd, jax.jacrev):
        found = jax.jit(jax.vmap(mode(solve)))(p, tau)
        assert_near(found.T, [slope, 2 * (z - p) * (slope - 1)], 1e-5)


@pytest.mark.parametrize("tau_min", [0.0, 0.1])
def test_an_equality_whose_multiplier_is_zero(tau_min, qp_solver):
    tie = dm.Constraint(lambda z, p: z[1] - z[0], 0, 0)
    solver = nlp_solver(qp_solver, 2, lambda z, p: (z[0] - p) ** 2, 0.0, constraints=[tie])
    assert_near(solver(0.7, tau_min=tau_min).z, [0.7, 0.7])
    assert_jacobian(lambda p: solver(p, tau_min=tau_min).z, 0.7, [1, 1])


@pytest.mark.parametrize("form", ["bounds", "constraint"])
@pytest.mark.parametrize("tau_min", [0.0, 0.01])
def test_equal_bounds_that_follow_a_parameter(form, tau_min, qp_solver):
    pinned = {
        "bounds": {"bounds": (lambda p: ca.vertcat(p, -np.inf), lambda p: ca.vertcat(p, np.inf))},
        "constraint": {"constraints": [dm.Constraint(lambda z, p: z[0], lambda p: p, lambda p: p)]},
    }
    solver = nlp_solver(qp_solver, 2, lambda z, p: z[0] * (3 + z[1] ** 2), 1.0, **pinned[form])
    solution = solver(tau_min=tau_min)
    multipliers = solution.multipliers
    assert_solved(solution)
    assert_near(solution.cost, 3)
    assert_near((multipliers.bounds if form == "bounds" else multipliers.constraints[0])[0], -3)
    assert_jacobian(lambda p: solver(p, tau_min=tau_min).cost, 1.0, 3)


@pytest.mark.parametrize("tau_min", [0.0, 0.01])
def test_no_cotangent_is_dropped(tau_min, qp_solver):
    mpc = dm.MPC(pendulum(), qp_solver=qp_solver)
    theta, unravel = ravel_pytree((X0, pendulum_params()))
    solution = mpc(X0)
    for active in (solution.multipliers.u_bounds, *solution.multipliers.constraints):
        assert np.abs(active).max() > 1e-3

    def loss(theta):
        numbers = outputs(mpc(*unravel(theta), tau_min=tau_min))
        return jnp.sin(np.arange(numbers.size)) @ numbers + 0.01 * numbers @ numbers

    assert_jacobian(loss, theta, differences(loss, theta, 1e-4), 1e-5)


def test_two_bounds_that_meet_only_for_some_parameters(qp_solver):
    bounds = (lambda p: p[0], lambda p: p[1])
    solver = nlp_solver(qp_solver, 1, lambda z, p: (z - 3) ** 2, np.zeros(2), bounds=bounds)
    solutions = jax.vmap(solver)(np.array([[0.0, 1], [1, 1], [1, 1 + 1e-13], [4, 4], [2, 1]]))
    assert solutions.status.tolist() == [dm.Status.SUCCESS] * 4 + [dm.Status.INFEASIBLE]
    assert_near(solutions.z[:4, 0], [1, 1, 1, 4])
    assert_near(solutions.multipliers.bounds[:4, 0], [4, 4, 4, -2])
    assert_jacobian(lambda level: solver(jnp.array([level, level])).z[0], 1.0, 1)


def kink(qp_solver):
    return nlp_solver(qp_solver, 1, lambda z, p: (z - p**2) ** 2, 0.0, bounds=(-1, 1))


def jump(qp_solver):
    def objective(z, theta):
        return (z - 1) * (z + 1) * z**2 - theta * z

    return nlp_solver(qp_solver, 1, objective, 0.0, bounds=(-0.75, 0.75))


def test_the_kink_problem(qp_solver):
    solver = kink(qp_solver)
    theta = np.concatenate([np.linspace(-1.5, 1.5, 20), 1 + np.array([-1e-3, -1e-6, 1e-6, 1e-3])])
    assert_solved(jax.vmap(solver)(theta))
    assert_near(jax.vmap(solver)(theta).z[:, 0], np.minimum(theta**2, 1), 1e-7)
    expected = np.diag(np.where(np.abs(theta) < 1, 2 * theta, 0))
    assert_jacobian(lambda theta: jax.vmap(solver)(theta).z[:, 0], theta, expected)


def test_at_a_kink_the_derivative_is_one_sided(qp_solver):
    solver = kink(qp_solver)
    assert_solved(solver(1.0))
    assert_near(solver(1.0).z, [1], 1e-7)
    forward, reverse = jacobians(lambda theta: solver(theta).z[0], 1.0)
    assert min(abs(forward), abs(forward - 2)) < 1e-6
    assert_near(reverse, forward)
    assert_jacobian(lambda theta: solver(theta, tau_min=1e-8).z[0], 1.0, 1, 1e-3)


def test_a_weakly_active_bound_in_a_horizon(qp_solver):
    limit = float(dm.MPC(integrator())(X0).u[0, 0])
    mpc = dm.MPC(integrator(u_bounds=(limit, np.inf)), qp_solver=qp_solver)
    solution = mpc(X0)
    assert_solved(solution)
    assert_near(solution.u[0, 0], limit, 1e-7)
    assert_near(solution.multipliers.u_bounds, np.zeros((20, 1)), 1e-7)
    forward, reverse = jacobians(lambda x0: mpc(x0).u[0, 0], X0)
    assert min(np.abs(forward).max(), np.abs(forward - np.array(LQR_GAIN)).max()) < 1e-4
    assert_near(reverse, forward)


@pytest.mark.parametrize(("p", "sides"), [(1.0, (1, 0)), (2.0, (0, 1))])
def test_both_kinks_of_an_l1_penalty(p, sides, qp_solver):
    """z follows p up to 1, rests there until p = 2, and then follows it again."""
    limit = dm.Constraint(lambda z, p: z, upper=1, soft=dm.Soft(l1=2.0))
    solver = nlp_solver(qp_solver, 1, lambda z, p: (z - p) ** 2, 0.0, constraints=[limit])
    assert_solved(solver(p))
    assert_near(solver(p).z, [1], 1e-7)
    points = p + np.array([-1e-4, 0, 1e-4])
    for found in jacobians(lambda points: jax.vmap(solver)(points).z[:, 0], points):
        left, at, right = np.diag(found)
        assert_near(np.array([left, right]), sides)
        assert min(abs(at - side) for side in sides) < 1e-6


def test_the_guess_picks_a_minimum_of_the_jump_problem(qp_solver):
    solver = jump(qp_solver)

    def solve(theta, start):
        return solver(theta, guess=start[None]).z[0]

    theta = np.array([-0.1, 0, 0.1, 0.3, 0.5, 0.6, -0.1, 0, 0.1, 0.3])
    starts = np.repeat([-0.7, 0.7], [6, 4])
    minima = [np.roots([4, 0, -2, -value]) for value in theta]
    minima = [np.sort(roots[np.abs(roots.imag) < 1e-9].real) for roots in minima]
    free = np.array([r[0 if start < 0 else -1] for r, start in zip(minima, starts, strict=True)])
    assert_near(jax.vmap(solve)(theta, starts), np.clip(free, -0.75, 0.75))
    slopes = np.where(np.abs(free) < 0.75, 1 / (12 * free**2 - 2), 0)
    assert_jacobian(lambda theta: jax.vmap(solve)(theta, starts), theta, np.diag(slopes))


def test_a_maximum_is_no_success(qp_solver):
    solution = jump(qp_solver)(0.0, guess=[0.0])
    assert_status(solution, dm.Status.SUCCESS, dm.Status.NOT_A_MINIMUM)
    assert not solution.success or abs(abs(solution.z[0]) - 0.70711) < 1e-5


@pytest.mark.parametrize("hessian", ["auto", "exact", "gauss_newton"])
def test_a_saddle_that_only_the_dynamics_curve_is_no_success(hessian, qp_solver):
    """The cost is (u^2 - 1)^2 / 2 + u^2 / 200, and its Gauss-Newton Hessian is positive at 0."""
    ocp = dm.OCP(
        horizon=1,
        nx=1,
        nu=1,
        dynamics=lambda x, u, p: x + u**2,
        stage_cost=dm.LeastSquares(lambda x, u, p: 0.1 * u),
        terminal_cost=dm.LeastSquares(lambda x, p: x - 1),
        language="casadi",
    )
    solution = dm.MPC(ocp, hessian=hessian, qp_solver=qp_solver)([0.0])
    assert_status(solution, dm.Status.SUCCESS, dm.Status.NOT_A_MINIMUM)
    assert not solution.success or abs(solution.u[0, 0] ** 2 - 0.995) < 1e-6


def test_a_maximum_on_a_weakly_active_bound_is_no_success(qp_solver):
    solution = nlp_solver(qp_solver, 1, lambda z, p: -(z**2), bounds=(0, 1))(guess=[0.0])
    assert not solution.success or abs(solution.z[0] - 1) < 1e-6


def test_a_minimum_that_is_not_unique_gives_no_damped_derivative(qp_solver):
    solver = nlp_solver(qp_solver, 2, lambda z, p: (z[0] + z[1] - p) ** 2, 1.0)
    for found in jacobians(lambda p: solver(p).z.sum(), 1.0):
        assert np.isnan(found) or abs(found - 1) < 1e-6


@pytest.mark.parametrize("curvature", [1e-4, 1e-8, 1e-12])
def test_little_curvature_is_not_damped(curvature, qp_solver):
    def objective(z, p):
        return (z[0] - 1) ** 2 + curvature * (z[1] - p) ** 2

    solver = nlp_solver(qp_solver, 2, objective, 0.0)
    assert_solved(solver(0.0))
    assert_jacobian(lambda p: solver(p).z, 0.0, [0, 1])


def test_the_action_value_at_the_optimal_control(qp_solver):
    mpc = dm.MPC(pendulum(u_bounds=None), qp_solver=qp_solver)
    best = mpc(X0)
    assert_near(mpc(X0, u0=best.u[0]).cost, best.cost, 1e-8)
    assert_jacobian(lambda u0: mpc(X0, u0=u0).cost, best.u[0], [0])
    assert_jacobian(lambda x0: mpc(x0, u0=best.u[0]).cost, X0, jax.grad(lambda x: mpc(x).cost)(X0))


def test_a_pinned_control_may_break_its_bound(qp_solver):
    solution = dm.MPC(integrator(u_bounds=(-1, 1)), qp_solver=qp_solver)(X0, u0=[3.0])
    assert_solved(solution)
    assert solution.u[0, 0] == 3
    assert solution.multipliers.u_bounds[0, 0] == 0
    assert_near(solution.x[1], [1.015, 0.3])
