"""Stages of 20 variables or more, whose Riccati recursion has vectors along the matrices' rows."""

import casadi as ca
import jax
import numpy as np
import pytest
import scipy.linalg
from support import (
    assert_identical,
    assert_jacobian,
    assert_near,
    assert_solved,
    assert_status,
    differences,
    nlp_solver,
    outputs,
    row,
)

import jax_diffmpc as dm


def random_system(nx, nu, seed=0):
    random = np.random.default_rng(seed)
    a = 0.9 * np.eye(nx) + 0.3 * random.normal(size=(nx, nx)) / np.sqrt(nx)
    root = random.normal(size=(nx + nu, nx + nu)) / np.sqrt(nx + nu)
    return a, random.normal(size=(nx, nu)), root @ root.T + 0.1 * np.eye(nx + nu)


def bounded_lqr(a, b, weight, horizon, limit, **changes):
    def cost(x, u, p):
        return ca.bilin(ca.DM(weight), ca.vertcat(x, u))

    arguments = {
        "horizon": horizon,
        "nx": b.shape[0],
        "nu": b.shape[1],
        "dynamics": lambda x, u, p: a @ x + b @ u,
        "stage_cost": cost,
        "terminal_cost": lambda x, p: ca.sumsqr(x),
        "u_bounds": (-limit, limit),
        "language": "casadi",
    }
    return dm.OCP(**arguments | changes)


def condensed(a, b, weight, horizon):
    """The blocks H and G of the cost u' H u + 2 u' G x0 + ..., with u over all stages."""
    nx, nu = b.shape
    picks = np.eye(horizon * nu + nx)
    state, rows = picks[-nx:], []
    for control in np.split(picks[:-nx], horizon):
        rows += [state, control]
        state = a @ state + b @ control
    stacked = np.vstack([*rows, state])
    whole = stacked.T @ scipy.linalg.block_diag(*[weight] * horizon, np.eye(nx)) @ stacked
    return whole[:-nx, :-nx], whole[:-nx, -nx:]


# Around whole vectors of 4 and 8, in the states, the controls and the stages.
@pytest.mark.parametrize(
    ("nx", "nu", "horizon"),
    [(16, 4, 9), (19, 1, 3), (1, 19, 8), (13, 9, 17), (23, 11, 1), (41, 23, 5)],
)
def test_a_bounded_lqr_against_a_dense_solve(nx, nu, horizon):
    system, x0 = random_system(nx, nu), 3 * np.cos(np.arange(nx))
    curvature, coupling = condensed(*system, horizon)
    limit = 0.5 * np.abs(np.linalg.solve(curvature, coupling @ x0)).max()
    mpc = dm.MPC(bounded_lqr(*system, horizon, limit))
    assert_solved(mpc(x0))
    u = np.ravel(mpc(x0).u)

    free, slope = np.abs(u) < limit * (1 - 1e-7), curvature @ u + coupling @ x0
    assert 0 < free.sum() < u.size
    assert np.abs(u).max() <= limit * (1 + 1e-9)
    assert_near(slope[free], np.zeros(free.sum()), 1e-6)
    assert (slope[~free] * u[~free] < 0).all()
    gain = np.zeros((u.size, nx))
    gain[free] = -np.linalg.solve(curvature[np.ix_(free, free)], coupling[free])
    assert_jacobian(lambda x0: mpc(x0).u.ravel(), x0, gain, 1e-8)


def nonlinear(nx, nu, horizon):
    """It is not convex at the cold start, so pivots fail and the Hessian is damped."""
    a, b, weight = random_system(nx, nu, seed=nx)
    return bounded_lqr(
        a,
        b,
        weight,
        horizon,
        0.3,
        params={"gain": 1.0},
        dynamics=lambda x, u, p: a @ x + 0.1 * ca.sin(x) + p["gain"] * b @ u,
        stage_cost=lambda x, u, p: ca.sumsqr(x) + ca.sumsqr(u) + 30 * ca.cos(5 * u[0] + 0.3),
        constraints=[dm.Constraint(lambda x, u, p: x[0] + u[1], upper=0.2, soft=dm.Soft(l1=5.0))],
    )


def test_phases_of_other_sizes_against_hpipm_and_differences():
    phases = [nonlinear(18, 5, 9), nonlinear(3, 2, 4)]
    problem, x0 = dm.MultiPhaseOCP(phases, [lambda x, p: x[:3]]), np.cos(np.arange(18))
    mpc = dm.MPC(problem, tol=1e-10)
    assert_solved(mpc(x0))
    assert max(line.damping for line in mpc.log(x0).iterations) > 0
    assert_near(outputs(mpc(x0)), outputs(dm.MPC(problem, qp_solver="hpipm", tol=1e-10)(x0)))

    def solve(gain):
        return outputs(mpc(x0, ({"gain": gain}, {"gain": gain})))

    assert_jacobian(solve, 1.0, differences(solve, 1.0), 1e-5)


def test_no_problem_leaves_a_trace_in_the_next():
    mpc = dm.MPC(nonlinear(17, 4, 10), threads=1)

    def run(x0, gain):
        return mpc(x0, {"gain": gain}), jax.grad(lambda x0: mpc(x0, {"gain": gain}).u.sum())(x0)

    starts, gains = np.random.default_rng(0).normal(size=(12, 17)), np.ones(12)
    starts[2], gains[5], gains[8] = 1e200, np.nan, 1e160
    whole = jax.jit(jax.vmap(run))(starts, gains)
    assert whole[0].success.sum() == 9
    order = np.random.default_rng(1).permutation(12)
    assert_identical(jax.jit(jax.vmap(run))(starts[order], gains[order]), row(whole, order))


def test_an_nlp_of_many_variables():
    weight, target = random_system(25, 12)[2], np.sin(np.arange(37))

    def objective(z, p):
        return ca.bilin(ca.DM(weight), z) / 2 - ca.dot(p, z)

    solver = nlp_solver("simd", 37, objective, target)
    assert_near(solver().z, np.linalg.solve(weight, target), 1e-9)
    assert_jacobian(lambda p: solver(p).z, target, np.linalg.inv(weight), 1e-9)
    saddle = nlp_solver("simd", 37, lambda z, p: ca.sumsqr(z) - 2 * z[5] ** 2)
    assert_status(saddle(), dm.Status.NOT_A_MINIMUM, dm.Status.UNBOUNDED)
