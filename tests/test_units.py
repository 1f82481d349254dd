"""A problem's answer does not depend on the units that it is stated in."""

import functools
import zlib

import casadi as ca
import jax
import numpy as np
import pytest
from rescaling import draw_units, rescaled
from support import X0, assert_near, assert_solved, assert_status, integrator, nlp_solver, position

import jax_diffmpc as dm
from benchmarks import problems
from benchmarks.classics import CLASSICS

# Between them: linear costs, variables with no cost, soft rows, the elastic mode, and collocation.
PROBLEMS = {"lqr": problems.lqr} | {
    name: CLASSICS[name]
    for name in ("goddard_rocket", "minimum_time", "soft_lane", "fishing", "stiff_kinetics")
}


def solve_in(units, name, qp_solver, tau_min):
    """Controls, cost and a gradient, all in the first statement's units."""
    problem = PROBLEMS[name](batch=4)
    x, u, cost = units[:3] if units else (np.ones(problem.ocp.nx), np.ones(problem.ocp.nu), 1.0)
    mpc = dm.MPC(rescaled(problem.ocp, units) if units else problem.ocp, qp_solver=qp_solver)

    def solve(x0, params):
        solution = mpc(x * x0, params, tau_min=cost * tau_min)
        controls = solution.u / u[None]
        return controls.sum(), (solution, controls)

    run = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))
    gradients, (solutions, controls) = run(problem.x0, problem.batched)
    assert_solved(solutions)
    return controls, solutions.cost / cost, gradients, solutions.differentiable


as_stated = functools.cache(functools.partial(solve_in, None))


@pytest.mark.parametrize(("decades", "tau_min"), [(6, 1e-3), (9, 0.0)])
@pytest.mark.parametrize("name", PROBLEMS)
def test_any_units_give_the_same_answer(name, decades, tau_min, qp_solver):
    rng = np.random.default_rng(zlib.crc32(f"{name} {decades} {qp_solver}".encode()))
    units = draw_units(rng, PROBLEMS[name](batch=1).ocp, decades)
    found = solve_in(units, name, qp_solver, tau_min)
    assert_near(found, as_stated(name, "simd", tau_min), 1e-5)


def one_step(size, **changes):
    arguments = {
        "horizon": 1,
        "nx": 1,
        "nu": 1,
        "dynamics": lambda x, u, p: x + u,
        "stage_cost": lambda x, u, p: 0.01 * (u / size) ** 2,
        "terminal_cost": lambda x, p: (x / size - 1) ** 2,
        "language": "casadi",
    }
    return dm.OCP(**arguments | changes)


@pytest.mark.parametrize("size", [1e-30, 1e-9, 1e9, 1e16])
def test_closed_forms_at_any_size(size, qp_solver):
    plain = {
        "stage_cost": lambda x, u, p: 0.01 * u**2,
        "terminal_cost": lambda x, p: (x - size) ** 2,
    }
    for changes, expected in [
        ({}, 1 / 1.01),
        (plain, 1 / 1.01),
        ({"x_bounds": (0, size / 2)}, 0.5),
    ]:
        solution = dm.MPC(one_step(size, **changes), qp_solver=qp_solver)([0.0])
        assert_solved(solution)
        assert_near(solution.u / size, [[expected]], 1e-8)


def test_a_huge_state_is_not_unbounded(qp_solver):
    ocp = one_step(
        1.0, dynamics=lambda x, u, p: x + 1e16 * u, terminal_cost=lambda x, p: (x / 1e16 - 3) ** 2
    )
    assert_solved(solution := dm.MPC(ocp, qp_solver=qp_solver)([1e16]))
    assert_near(solution.u, [[2 / 1.01]])


@pytest.mark.parametrize("seed", range(4))
def test_infeasible_in_any_units(seed, qp_solver):
    """Full braking moves the first state by 0.005. After an Euler step nothing moves it."""
    euler = {"dynamics": dm.euler(lambda x, u, p: ca.vertcat(x[1], u), 0.1)}
    walled = {"u_bounds": (-1, 1), "constraints": [dm.Constraint(position, upper=0.5)]}
    for ocp, limit in [(integrator(**walled), 0.505), (integrator(**walled | euler), 0.5)]:
        units = draw_units(np.random.default_rng(seed), ocp, 9)
        mpc = dm.MPC(rescaled(ocp, units), qp_solver=qp_solver)
        assert_solved(mpc(units.x * [limit - 1e-4, 0]))
        assert_status(mpc(units.x * [limit + 1e-4, 0]), dm.Status.INFEASIBLE)


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_a_row_with_no_slope_at_the_start_in_any_units(size, qp_solver):
    target = np.array([0.3, 0.4])
    for unit, row, cost in size ** np.eye(3):
        circle = dm.Constraint(lambda z, p, a=unit, b=row: b * ca.sumsqr(z / a), row, row)

        def objective(z, p, unit=unit, cost=cost):
            return cost * ca.sumsqr(z / unit - target)

        assert_solved(solution := nlp_solver(qp_solver, 2, objective, constraints=[circle])())
        assert_near(solution.z / unit, [0.6, 0.8])


def hover():
    """Its variables vanish at rest, but the constants inside it do not."""

    def ode(x, u, p):
        return ca.vertcat(x[1], (u + 9.81) * ca.cos(x[0]) - 9.81 + ca.sin(x[0] + np.pi))

    return integrator(dynamics=dm.rk4(ode, 0.1), u_bounds=(-5, 5))


def test_rounding_in_the_model_does_not_stop_a_solve_near_rest(qp_solver):
    sizes = np.append(np.logspace(-6, -20, 29), [1e-100, 1e-200, 0])
    solutions = jax.vmap(dm.MPC(hover(), qp_solver=qp_solver))(sizes[:, None] * X0[None])
    assert_solved(solutions)
    assert solutions.differentiable.all()
    assert solutions.iterations.max() <= 6
    assert_near(solutions.u[6] / sizes[6], solutions.u[0] / sizes[0], 1e-4)


def test_a_solution_of_zero_is_reached_from_a_guess(qp_solver):
    mpc = dm.MPC(hover(), qp_solver=qp_solver)
    assert_solved(solution := mpc(np.zeros(2), guess=mpc(X0)))
    assert np.abs(solution.u).max() < 1e-12
    assert_solved(nlp_solver(qp_solver, 1, lambda z, p: z**2 + z**4)(guess=[1.0]))


def test_resting_on_a_bound_that_the_last_solve_just_missed(qp_solver):
    euler = dm.euler(lambda x, u, p: ca.vertcat(x[1], u), 0.1)
    ocp = integrator(dynamics=euler, u_bounds=(-1, 1), x_bounds=([0, -np.inf], np.inf))
    assert_solved(dm.MPC(ocp, qp_solver=qp_solver)([-1e-10, 0.0]))


@pytest.mark.parametrize("tau_min", [1e-6, 0.1])
def test_smoothing_at_rest(tau_min, qp_solver):
    """The barrier's forces cancel, and are all that is left."""
    starts = np.array([0, 1e-100, 1e-15, 1e-11])[:, None] * X0[None]
    for ocp in (hover(), integrator(u_bounds=(-1, 1))):
        mpc = functools.partial(dm.MPC(ocp, qp_solver=qp_solver), tau_min=tau_min)
        assert_solved(solutions := jax.vmap(mpc)(starts))
        assert solutions.iterations.max() <= 3


@pytest.mark.parametrize("far", [1e6, 1e10, 1e15, np.inf])
def test_loose_bounds_do_not_set_the_size_of_a_linear_cost(far, qp_solver):
    cases = [
        (lambda z, p: z[0] + 2 * z[1], (0, far), lambda z, p: 1 - z[0] - z[1], [1, 0]),
        (lambda z, p: z[0] + z[1], (-far, far), lambda z, p: ca.sumsqr(z) - 2, [-1, -1]),
        (lambda z, p: z[1], (-far, far), lambda z, p: ca.cosh(z[0] - 2) - z[1], [2, 1]),
    ]
    for objective, bounds, row, expected in cases:
        rows = [dm.Constraint(row, upper=0)]
        solution = nlp_solver(qp_solver, 2, objective, bounds=bounds, constraints=rows)()
        assert solution.differentiable
        assert_near(solution.z, expected)
