"""Warm starts, shifting, real-time iterations and the log."""

from dataclasses import replace

import casadi as ca
import jax
import numpy as np
import pytest
from support import (
    X0,
    assert_identical,
    assert_jacobian,
    assert_near,
    assert_solved,
    assert_status,
    integrator,
    nlp_solver,
    outputs,
    pendulum,
    row,
    states,
)

import jax_diffmpc as dm
from benchmarks import problems

OCP = pendulum(terminal_constraints=[dm.Constraint(lambda x, p: x[0], upper=0.1, soft=dm.Soft(1))])


@pytest.mark.parametrize("tau_min", [0.0, 1e-2])
def test_a_solution_as_its_own_guess_needs_no_iteration(tau_min, qp_solver):
    mpc = dm.MPC(OCP, qp_solver=qp_solver)
    cold = mpc(X0, tau_min=tau_min)
    warm = mpc(X0, guess=cold, tau_min=tau_min)
    assert cold.iterations > 1
    # A guess has one multiplier a row, and smoothing needs one a side, which may take a step.
    assert warm.iterations <= (tau_min > 0)
    assert_near(outputs(warm), outputs(cold), 1e-8)


def test_the_guess_does_not_change_the_answer(qp_solver):
    mpc = dm.MPC(OCP, qp_solver=qp_solver)
    for tau_min in (0.0, 1e-2):
        expected = outputs(mpc(X0, tau_min=tau_min))
        for guess in (mpc(-X0), mpc(X0, tau_min=1.0), mpc(X0), mpc(X0, u0=[0.5])):
            warm = mpc(X0, guess=guess, tau_min=tau_min)
            assert_solved(warm)
            assert_near(outputs(warm), expected)
    assert_near(outputs(mpc(X0, u0=[0.5], guess=mpc(X0))), outputs(mpc(X0, u0=[0.5])))


def test_shift_moves_every_trajectory_one_stage_on():
    solution = dm.MPC(OCP)(X0, tau_min=0.1)
    shifted = solution.shift()
    pairs = zip(jax.tree.leaves(solution), jax.tree.leaves(shifted), strict=True)
    for before, after in pairs:
        expected = np.concatenate([before[1:], before[-1:]]) if before.ndim == 2 else before
        assert_identical(after, expected)


def test_shift_of_a_batch_and_of_phases():
    mpc = dm.MPC(dm.MultiPhaseOCP([OCP, pendulum(horizon=1)]))
    batch = jax.vmap(mpc)(states(3))
    assert_identical(batch.shift(), jax.vmap(lambda solution: solution.shift())(batch))
    first = row(batch, 0)
    assert_identical(first.shift().x[0][:-1], first.x[0][1:])
    assert_solved(mpc(first.x[0][1], guess=first.shift()))


def test_a_shifted_guess_cuts_the_iterations(qp_solver):
    problem = problems.cart_pole()
    mpc = dm.MPC(problem.ocp, qp_solver=qp_solver)

    def step(last, _):
        warm = mpc(last.x[1], guess=last.shift())
        return warm, (warm, mpc(last.x[1]))

    warm, cold = jax.lax.scan(step, mpc(problem.x0[0]), length=10)[1]
    assert_solved(warm)
    assert warm.iterations.sum() < 0.6 * cold.iterations.sum()


def test_a_guess_outside_the_domain_is_retried_cold(qp_solver):
    solver = nlp_solver(qp_solver, 1, lambda z, p: z - 2 * ca.log(1 + z))
    solution = solver(guess=[-3.0])
    assert_solved(solution)
    assert_near(solution.z, [1])


def test_a_guess_that_leads_to_infeasibility_is_retried_cold(qp_solver):
    """The row has a local maximum below its bound at z = 3, and is met only near z = -0.5."""

    def bumps(z, p):
        return ca.exp(-((z + 0.5) ** 2)) + 0.4 * ca.exp(-4 * (z - 3) ** 2)

    rows = [dm.Constraint(bumps, lower=0.5)]
    solver = nlp_solver(qp_solver, 1, lambda z, p: (z - 3) ** 2, constraints=rows)
    solution = solver(guess=[3.0])
    assert_solved(solution)
    assert_near(solution.z, solver().z)


def test_one_real_time_iteration_solves_a_quadratic_programme(qp_solver):
    ocp = integrator(u_bounds=(-1, 1))
    full, rti = (dm.MPC(ocp, qp_solver=qp_solver, rti=flag) for flag in (False, True))
    assert_solved(rti(X0))
    assert_near(outputs(rti(X0)), outputs(full(X0)))
    assert_jacobian(lambda x0: rti(x0).u, X0, jax.jacfwd(lambda x0: full(x0).u)(X0))


@pytest.mark.parametrize("tau_min", [0.0, 1e-2])
def test_real_time_iterations_converge(tau_min, qp_solver):
    full, rti = (dm.MPC(OCP, qp_solver=qp_solver, rti=flag) for flag in (False, True))
    solution = rti(X0, tau_min=tau_min)
    assert_solved(solution)
    assert solution.iterations == 1
    assert solution.residual > 1e-4
    for _ in range(15):
        solution = rti(X0, guess=solution, tau_min=tau_min)
    assert_near(outputs(solution), outputs(full(X0, tau_min=tau_min)))
    expected = jax.jacfwd(lambda x0: outputs(full(x0, tau_min=tau_min)))(X0)
    assert_jacobian(
        lambda x0: outputs(rti(x0, guess=solution, tau_min=tau_min)), X0, expected, 1e-5
    )


def test_a_real_time_iteration_has_an_approximate_derivative(qp_solver):
    full, rti = (dm.MPC(OCP, qp_solver=qp_solver, rti=flag) for flag in (False, True))
    guess = full(X0 + 0.01)
    expected = jax.jacfwd(lambda x0: full(x0).u)(X0)
    assert_jacobian(lambda x0: rti(x0, guess=guess).u, X0, expected, 1e-2)


def test_a_real_time_iteration_reports_failure(qp_solver):
    rti = dm.MPC(OCP, qp_solver=qp_solver, rti=True)
    assert_status(rti([np.nan, 0.0]), dm.Status.NOT_FINITE)
    assert_status(rti([0.0, 5.0]), dm.Status.INFEASIBLE)


def test_the_tolerance_is_met_and_matters(qp_solver):
    loose, tight = (dm.MPC(OCP, qp_solver=qp_solver, tol=tol)(X0) for tol in (1e-2, 1e-12))
    assert_solved(tight)
    assert tight.residual <= 1e-12 < loose.residual <= 1e-2
    assert loose.iterations < tight.iterations


def test_the_log_is_that_of_the_solve(qp_solver):
    mpc = dm.MPC(OCP, qp_solver=qp_solver)
    for arguments in ({}, {"tau_min": 0.1, "u0": [0.2], "params": {"mass": 1.1}}):
        solution, log = mpc(X0, **arguments), mpc.log(X0, **arguments)
        assert log.status == dm.Status.SUCCESS
        assert [line.number for line in log.iterations] == list(range(solution.iterations + 1))
        assert log.iterations[-1].cost == solution.cost
        assert log.iterations[-1].residual == solution.residual
        lines = str(log).splitlines()
        assert len(lines) == len(log.iterations) + 2
        assert "residual" in lines[0]
        assert "SUCCESS" in lines[-1]


def test_the_log_of_a_failure_and_of_an_nlp():
    mpc = dm.MPC(OCP)
    assert dm.Status.MAX_ITER.message in str(replace(mpc, max_iter=1).log(X0))
    assert mpc.log([np.nan, 0.0]).status == dm.Status.NOT_FINITE
    log = nlp_solver("auto", 1, lambda z, p: z - ca.log(z)).log(guess=[10.0])
    assert 0 < log.iterations[1].step < 1
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(mpc.log)(X0)
