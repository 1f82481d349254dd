"""A slew to a given attitude. RK4 all but keeps the norm, so the four end rows all but depend."""

import functools

import casadi as ca
import jax
import numpy as np
import pytest
from support import assert_near, assert_solved, jacobians

import jax_diffmpc as dm

GOAL = np.eye(7)[0]  # a unit quaternion, and the body's rates


def spin(x, u, inertia):
    w, v, rates = x[0], x[1:4], x[4:]
    moments = ca.vertcat(inertia, 2, 3)
    torque = u - ca.cross(rates, ca.DM([1, 2, 3]) * rates)
    return ca.vertcat(-ca.dot(v, rates) / 2, (w * rates + ca.cross(v, rates)) / 2, torque / moments)


def effort(x, u, p=None):
    return ca.sumsqr(x[1:]) + 0.1 * ca.sumsqr(u)


@functools.cache
def slew(horizon):
    return dm.OCP(
        horizon=horizon,
        nx=7,
        nu=3,
        params=1.0,
        dynamics=dm.rk4(spin, 6 / horizon),
        stage_cost=effort,
        u_bounds=(-1, 1),
        terminal_constraints=[dm.Constraint(lambda x, p: x - GOAL, 0, 0)],
        language="casadi",
    )


def attitudes(count):
    q = np.column_stack([np.ones(count), 0.5 * np.random.default_rng(3).normal(size=(count, 3))])
    return np.column_stack([q / np.linalg.norm(q, axis=1)[:, None], np.zeros((count, 3))])


def ipopt(horizon, x0):
    """The function from an inertia and a start to the cost and the controls."""
    xs, us, inertia = ca.SX.sym("x", 7, horizon), ca.SX.sym("u", 3, horizon), ca.SX.sym("inertia")
    x, h, cost, rows = ca.DM(x0), 6 / horizon, 0, []
    for after, u in zip(ca.horzsplit(xs), ca.horzsplit(us), strict=True):
        slopes = [spin(x, u, inertia)]
        for share in (0.5, 0.5, 1):
            slopes.append(spin(x + share * h * slopes[-1], u, inertia))
        rows.append(x + h * ca.hcat(slopes) @ ca.DM([1, 2, 2, 1]) / 6 - after)
        cost, x = cost + effort(x, u), after
    nlp = {"x": ca.veccat(xs, us), "p": inertia, "f": cost, "g": ca.vertcat(*rows, x - GOAL)}
    options = {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0}
    solver = ca.nlpsol("ipopt", "ipopt", nlp, {"print_time": False, "ipopt": options})
    limit = np.repeat([np.inf, 1], [7 * horizon, 3 * horizon])

    def solve(inertia, start):
        point = np.concatenate([np.ravel(start.x[1:]), np.ravel(start.u)])
        found = solver(x0=point, p=inertia, lbx=-limit, ubx=limit, lbg=0, ubg=0)
        assert solver.stats()["success"]
        return float(found["f"]), found["x"].full()[7 * horizon :].reshape(horizon, 3)

    return solve


@pytest.mark.parametrize("tau_min", [0.0, 1e-3])
@pytest.mark.parametrize("horizon", [15, 30])
def test_slews_are_solved_and_no_nan_comes_unannounced(horizon, tau_min, qp_solver):
    mpc = dm.MPC(slew(horizon), qp_solver=qp_solver)

    def solve(inertia, x0):
        solution = mpc(x0, inertia, tau_min=tau_min)
        return solution.u[5].sum(), solution

    gradients, solutions = jax.vmap(jax.grad(solve, has_aux=True), (None, 0))(1.0, attitudes(40))
    assert solutions.success.sum() >= 38
    assert np.abs(solutions.x[solutions.success, -1] - GOAL[None]).max() <= 1e-8
    assert np.isfinite(gradients[solutions.differentiable]).all()


def test_solutions_and_gradients_are_those_of_ipopt():
    mpc, compared = dm.MPC(slew(15)), 0
    for x0 in attitudes(6):
        assert_solved(solution := mpc(x0))
        if not solution.differentiable:
            continue
        reference = ipopt(15, x0)
        assert_near((solution.cost, solution.u), reference(1.0, solution), 1e-6)
        slopes = (reference(1 + 1e-4, solution)[1] - reference(1 - 1e-4, solution)[1]) / 2e-4
        for found in jacobians(lambda inertia, x0=x0: mpc(x0, inertia).u, 1.0):
            assert_near(found, slopes, 1e-4)
        compared += 1
    assert compared >= 3


def test_a_solution_that_only_the_tolerance_admits_is_not_differentiable():
    """With short steps, the norm drifts by less than the tolerance."""
    assert_solved(solutions := jax.vmap(dm.MPC(slew(100)))(attitudes(8)))
    assert not solutions.differentiable.any()


def test_an_angle_given_by_its_sine_and_its_cosine(qp_solver):
    """The cosine alone is also met at the opposite angle."""

    def pendulum(end):
        return dm.OCP(
            horizon=20,
            nx=2,
            nu=1,
            dynamics=dm.euler(lambda x, u, p: ca.vertcat(x[1], u - 2 * ca.sin(x[0])), 0.15),
            stage_cost=effort,
            u_bounds=(-1.5, 1.5),
            terminal_constraints=[dm.Constraint(lambda x, p: end(x[0]) - end(0.3), 0, 0)],
            language="casadi",
        )

    starts = np.random.default_rng(1).uniform([-1, -0.4], [1, 0.4], (30, 2))
    twice = pendulum(lambda angle: ca.vertcat(ca.cos(angle), ca.sin(angle)))
    assert_solved(solutions := jax.vmap(dm.MPC(twice, qp_solver=qp_solver))(starts))
    assert_near(solutions.u, jax.vmap(dm.MPC(pendulum(lambda angle: angle)))(starts).u)
    assert not solutions.differentiable.any()
