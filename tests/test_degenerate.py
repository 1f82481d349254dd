"""Degenerate and badly scaled problems, with the default settings."""

import functools
from dataclasses import replace

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    X0,
    A,
    B,
    assert_jacobian,
    assert_near,
    assert_solved,
    assert_status,
    differences,
    flatten,
    integrator,
    jacobians,
    nlp_solver,
    position,
)

import jax_diffmpc as dm
from benchmarks import problems


def behaviour(ocp, qp_solver, x0=X0):
    """The trajectory and the cost, and their Jacobians in x0 and r in both modes."""
    mpc = dm.MPC(ocp, qp_solver=qp_solver)

    def solve(theta):
        solution = mpc(theta[:2], {"r": theta[2]})
        return flatten((solution.x, solution.u, solution.cost)), solution

    def both(theta):
        return solve(theta), [
            mode(solve, has_aux=True)(theta)[0] for mode in (jax.jacfwd, jax.jacrev)
        ]

    (values, solution), derivatives = jax.jit(both)(np.append(x0, 0.1))
    assert_solved(solution)
    return values, derivatives


@functools.cache
def unconstrained():
    return behaviour(integrator(), "simd")


@pytest.mark.parametrize("size", [1e4, 1e12, 1e20, np.inf])
def test_distant_bounds_change_nothing(size, qp_solver):
    ocp = integrator(u_bounds=(-size, size), x_bounds=(-size, size))
    assert_near(behaviour(ocp, qp_solver), unconstrained(), 1e-8)


@pytest.mark.parametrize("tau_min", [0.0, 1e-3])
def test_distant_bounds_beside_an_active_one(tau_min, qp_solver):
    ocp = integrator(
        params={"r": 0.1, "size": 1.0},
        u_bounds=(-1, lambda p: p["size"]),
        x_bounds=(lambda p: -p["size"], lambda p: p["size"]),
    )
    mpc = dm.MPC(ocp, qp_solver=qp_solver)
    one_sided = dm.MPC(integrator(u_bounds=(-1, np.inf)), qp_solver=qp_solver)
    expected = jax.value_and_grad(lambda x0: one_sided(x0, tau_min=tau_min).u.sum())(X0)
    found = jax.jit(jax.value_and_grad(lambda x0, p: mpc(x0, p, tau_min=tau_min).u.sum()))
    for size in (1e8, 1e12, 1e20, 1e300):
        assert_near(found(X0, {"size": size}), expected, what=f"with bounds of {size}")


def test_the_given_state_may_break_a_state_constraint(qp_solver):
    mpc = dm.MPC(integrator(constraints=[dm.Constraint(position, -1, 1)]), qp_solver=qp_solver)
    for x0 in ([1.0, 0.0], [1 + 1e-9, -0.1], [1.01, -0.5]):
        solution = mpc(x0)
        assert_solved(solution)
        assert solution.multipliers.constraints[0][0, 0] == 0
        assert solution.x[1:, 0].max() <= 1 + 1e-8


@pytest.mark.parametrize("form", ["bounds", "constraint"])
def test_a_state_constraint_that_the_first_control_cannot_move(form, qp_solver):
    """After an Euler step, the position at stage 1 follows from x0 alone."""
    euler = {"dynamics": dm.euler(lambda x, u, p: ca.vertcat(x[1], u), 0.1)}
    limit = {
        "bounds": {"x_bounds": (-np.inf, [1, np.inf])},
        "constraint": {"constraints": [dm.Constraint(position, upper=1)]},
    }
    ocp = integrator(**euler, **limit[form])
    assert_near(behaviour(ocp, qp_solver), behaviour(integrator(**euler), qp_solver))
    mpc = dm.MPC(ocp, qp_solver=qp_solver)
    assert_solved(mpc([1 + 1e-10, 0.0]))
    assert_status(mpc([1.0, 0.01]), dm.Status.INFEASIBLE)
    assert_solved(mpc(X0, tau_min=1e-3))


def speed(scale=1.0):
    return dm.Constraint(lambda x, u, p: scale * x[1], lower=-0.4 * scale)


MIXED = dm.Constraint(lambda x, u, p: u + x[1] - 0.1 * x[1] ** 2, lower=-1)
AT_REST = dm.Constraint(lambda x, p: x, 0, 0)
REPEATS = {
    "twice": ({"constraints": [speed()]}, {"constraints": [speed(), speed()]}),
    "rescaled": ({"constraints": [speed()]}, {"constraints": [speed(1e-3), speed(), speed(1e3)]}),
    "state bound": ({"x_bounds": ([-np.inf, -0.4], np.inf)}, {"constraints": [speed()]}),
    "control bound": (
        {"u_bounds": (-1, 1)},
        {"constraints": [dm.Constraint(lambda x, u, p: u, -1, 1)]},
    ),
    "nonlinear": ({"constraints": [MIXED]}, {"constraints": [MIXED, MIXED]}),
    "equality": ({"terminal_constraints": [AT_REST]}, {"terminal_constraints": [AT_REST] * 2}),
    "implied equality": (
        {"terminal_constraints": [AT_REST]},
        {"terminal_constraints": [AT_REST, dm.Constraint(lambda x, p: x[0] + x[1], 0, 0)]},
    ),
    "equality on a bound": ({"terminal_constraints": [AT_REST]}, {"x_bounds": ([0, -9], np.inf)}),
    "equality as two sides": (
        {"terminal_constraints": [AT_REST]},
        {
            "terminal_constraints": [
                dm.Constraint(lambda x, p: x, lower=0),
                dm.Constraint(lambda x, p: x, upper=0),
            ]
        },
    ),
}


@pytest.mark.parametrize("kind", REPEATS)
def test_a_repeated_constraint_changes_nothing(kind, qp_solver):
    once, again = REPEATS[kind]
    expected = behaviour(integrator(**once), qp_solver)
    assert np.abs(expected[0] - unconstrained()[0]).max() > 0.01
    assert_near(behaviour(integrator(**once | again), qp_solver), expected)


def test_repeated_rows_share_their_multiplier_and_cannot_be_pulled_apart(qp_solver):
    rows = [dm.Constraint(lambda z, p: z[0] + z[1], upper=lambda p, i=i: p[i]) for i in range(2)]
    solver = nlp_solver(qp_solver, 2, lambda z, p: ca.sumsqr(z - 2), np.ones(2), constraints=rows)
    assert_near(sum(solver().multipliers.constraints), [3])

    def tangent(direction):
        return jax.jvp(lambda p: solver(p).z, (np.ones(2),), (np.array(direction),))[1]

    assert_near(tangent([1.0, 1.0]), [0.5, 0.5])
    assert np.isnan(tangent([1.0, -1.0])).all()


@pytest.mark.parametrize("equalities", [False, True])
@pytest.mark.parametrize("angle", [1e-2, 1e-4, 1e-6, 1e-8])
def test_nearly_dependent_rows(angle, equalities, qp_solver):
    """Two rows meet at z = (0, p), so z follows p. Too small an angle may give NaN instead."""
    sides = np.array([angle, -angle])
    wedge = dm.Constraint(lambda z, p: z[0] + sides * (z[1] - p), 0 if equalities else -np.inf, 0)

    def objective(z, p):
        return (z[0] - 1) ** 2 + z[1] ** 2

    solver = nlp_solver(qp_solver, 2, objective, 0.0, constraints=[wedge])
    solution = solver(0.0, guess=[-1.0, 0.5])
    assert_solved(solution)
    assert_near(solution.z, [0, 0])
    for found in jacobians(lambda p: solver(p).z, 0.0):
        flagged = np.isnan(found) & (angle < 1e-4)
        assert_near(np.where(flagged, [0, 1], found), [0, 1], 1e-5)


def test_a_terminal_equality(qp_solver):
    mpc = dm.MPC(integrator(terminal_constraints=[AT_REST]), qp_solver=qp_solver)
    assert_near(mpc(X0).u[0, 0], -2.94408, 1e-5)
    assert_near(mpc(X0).x[-1], [0, 0], 1e-8)
    assert_jacobian(lambda x0: mpc(x0).u[0, 0], X0, [-2.94408, -3.56271], 1e-5)


def test_equalities_that_leave_no_freedom(qp_solver):
    mpc = dm.MPC(integrator(horizon=2, terminal_constraints=[AT_REST]), qp_solver=qp_solver)
    deadbeat = -np.linalg.solve(np.hstack([A @ B, B]), A @ A)
    assert_near(mpc(X0).u[:, 0], deadbeat @ X0)
    assert_jacobian(lambda x0: mpc(x0).u[:, 0], X0, deadbeat)


def test_a_control_pinned_to_its_own_bound(qp_solver):
    pin = [dm.Constraint(lambda x, u, p: u, 5, 5, stages=[3])]
    expected = behaviour(integrator(constraints=pin), qp_solver)
    assert_near(behaviour(integrator(constraints=pin, u_bounds=(-9, 5)), qp_solver), expected)


@pytest.mark.parametrize("kind", ["l1", "l2"])
def test_a_huge_penalty_acts_as_a_hard_constraint(kind, qp_solver):
    soft = replace(speed(), soft=dm.Soft(**{kind: lambda p: p["price"]}))
    mpc = dm.MPC(
        integrator(params={"r": 0.1, "price": 1.0}, constraints=[soft]), qp_solver=qp_solver
    )
    hard = dm.MPC(integrator(constraints=[speed()]), qp_solver=qp_solver)
    expected = hard(X0).u, jax.jacrev(lambda x0: hard(x0).u)(X0)
    derivative = jax.jit(jax.jacrev(lambda x0, price: mpc(x0, {"price": price}).u))
    for price in (1e8, 1e10, 1e12):
        solution = mpc(X0, {"price": price})
        assert_solved(solution)
        assert_near((solution.u, derivative(X0, price)), expected, 1e-5, f"at {price}")


def test_a_learned_penalty_of_zero_is_no_constraint(qp_solver):
    soft = replace(speed(), soft=dm.Soft(lambda p: p["l1"], lambda p: p["l2"]))
    ocp = integrator(params={"r": 0.1, "l1": 0.0, "l2": 0.0}, constraints=[soft])
    assert_near(behaviour(ocp, qp_solver), unconstrained())


def rescaled(ocp, cost=1.0, unit=1.0):
    """The same problem with its cost times `cost` and its states times `unit`."""

    def of_state(fn, factor):
        return lambda x, *rest: factor * fn(x / unit, *rest)

    return replace(
        ocp,
        dynamics=of_state(ocp.dynamics, unit),
        stage_cost=of_state(ocp.stage_cost, cost),
        terminal_cost=of_state(ocp.terminal_cost, cost),
        constraints=[replace(c, fn=of_state(c.fn, 1)) for c in ocp.constraints],
    )


def controls_and_gradients(problem, ocp, qp_solver, unit=1.0):
    mpc = dm.MPC(ocp, qp_solver=qp_solver)

    def solve(x0, params):
        solution = mpc(unit * x0, params)
        return solution.u[:5].sum(), solution

    run = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))
    gradients, solutions = run(problem.x0, problem.batched)
    assert_solved(solutions)
    return solutions.u, gradients


@functools.cache
def benchmark(name):
    problem = getattr(problems, name)(batch=4)
    return problem, controls_and_gradients(problem, problem.ocp, "simd")


@pytest.mark.parametrize(("cost", "unit"), [(1e-4, 1), (1e6, 1), (1, 1e3)])
@pytest.mark.parametrize("name", ["lqr", "cart_pole", "chain"])
def test_scale_changes_no_control(name, cost, unit, qp_solver):
    problem, (controls, gradients) = benchmark(name)
    found = controls_and_gradients(problem, rescaled(problem.ocp, cost, unit), qp_solver, unit)
    assert_near(found[0], controls, 1e-6)
    assert_near(found[1], gradients, 1e-5)


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_a_linear_controller_is_right_at_any_size_of_state(size, qp_solver):
    mpc = dm.MPC(integrator(), qp_solver=qp_solver)
    assert_solved(mpc(size * X0))
    assert_near(mpc(size * X0).u / size, mpc(X0).u)


@pytest.mark.parametrize("start", [10.0, 1e3, 1e-6])
def test_a_full_step_that_leaves_the_domain(start, qp_solver):
    solution = nlp_solver(qp_solver, 1, lambda z, p: z - ca.log(z))(guess=[start])
    assert_solved(solution)
    assert_near(solution.z, [1])


def test_dynamics_with_a_domain(qp_solver):
    """A tank drains as the root of its level, and the first full step overdraws it."""
    ocp = dm.OCP(
        horizon=10,
        nx=1,
        nu=1,
        dynamics=lambda x, u, p: x + 0.1 * (u - ca.sqrt(x)),
        stage_cost=lambda x, u, p: 10 * (ca.sqrt(x) - 0.3) ** 2 + 0.01 * u**2,
        terminal_cost=lambda x, p: 10 * (ca.sqrt(x) - 0.3) ** 2,
        language="casadi",
    )
    mpc, x0 = dm.MPC(ocp, qp_solver=qp_solver), jnp.array([4.0])
    assert_solved(mpc(x0))
    assert_jacobian(lambda x: mpc(x).u, x0, differences(lambda x: mpc(x).u, x0, 1e-3), 1e-4)


def test_a_linearisation_that_is_infeasible_at_the_start(qp_solver):
    circle = dm.Constraint(lambda z, p: ca.sumsqr(z), 1, 1)
    target = np.array([0.3, 0.4])
    solution = nlp_solver(qp_solver, 2, lambda z, p: ca.sumsqr(z - target), constraints=[circle])()
    assert_solved(solution)
    assert_near(solution.z, [0.6, 0.8])


def test_a_linear_programme(qp_solver):
    budget = dm.Constraint(lambda z, p: z[0] + 2 * z[1], upper=lambda p: p)
    solver = nlp_solver(
        qp_solver, 2, lambda z, p: -ca.sum1(z), 2.0, bounds=(0, 1), constraints=[budget]
    )
    assert_near(solver().z, [1, 0.5])
    assert_jacobian(lambda p: solver(p).z, 2.0, [0, 0.5])


def test_an_unstable_system_over_a_long_horizon(qp_solver):
    ocp = integrator(horizon=200, nx=1, dynamics=lambda x, u, p: 3 * x + u, params={"r": 1.0})
    mpc = dm.MPC(ocp, qp_solver=qp_solver)
    value = (9 + np.sqrt(85)) / 2  # the root of the Riccati equation
    assert_near(mpc([1.0]).cost, value)
    assert_jacobian(lambda x0: mpc(x0).u[0, 0], np.ones(1), [-3 * value / (1 + value)])


@pytest.mark.parametrize(("discount", "horizon"), [(0.5, 60), (0.9, 300)])
@pytest.mark.parametrize("shape", [lambda e: e**2, lambda e: ca.exp(e) - e], ids=["square", "exp"])
def test_late_stages_of_a_discounted_cost(discount, horizon, shape, qp_solver):
    """Each control just follows its own target as far as its bounds allow."""
    targets = 1.5 * np.sin(np.arange(horizon + 1))
    ocp = dm.OCP(
        horizon=horizon,
        nx=1,
        nu=1,
        params={"gain": 1.0},
        stage_data={"weight": discount ** np.arange(horizon + 1), "target": targets},
        dynamics=lambda x, u, p: x / 2 + u,
        stage_cost=lambda x, u, p: p["weight"] * shape(u - p["gain"] * p["target"]),
        u_bounds=(-1, 1),
        language="casadi",
    )
    mpc = dm.MPC(ocp, qp_solver=qp_solver)
    assert_solved(solution := mpc([1.0]))
    assert_near(solution.u[:, 0], np.clip(targets[:-1], -1, 1))
    for mode in (jax.jacfwd, jax.jacrev):
        slopes = mode(lambda gain: mpc([1.0], {"gain": gain}).u[:, 0])(1.0)
        assert_near(slopes, (targets * (np.abs(targets) < 1))[:-1])


@pytest.mark.parametrize(
    ("objective", "bounds"),
    [(lambda z, p: -ca.cos(z), (np.pi, 5)), (lambda z, p: ca.sin(z), (np.pi / 2, 3))],
)
def test_a_maximum_on_a_bound_is_left(objective, bounds, qp_solver):
    assert_solved(solution := nlp_solver(qp_solver, 1, objective, bounds=bounds)())
    assert_near(solution.z, [bounds[1]])


def test_smoothing_with_an_equality_on_a_bound(qp_solver):
    """The speed must stay positive and end at zero."""

    def stopping(**bounds):
        at_rest = dm.Constraint(lambda x, p: x[1], 0, 0)
        ocp = integrator(terminal_constraints=[at_rest], **bounds)
        return dm.MPC(ocp, qp_solver=qp_solver)([-1.0, 0.5], tau_min=1e-3)

    assert_solved(solution := stopping(x_bounds=([-np.inf, 0], np.inf)))
    before_the_end = dm.Constraint(lambda x, u, p: x[1], lower=0)
    assert_near(solution.u, stopping(constraints=[before_the_end]).u)


def test_an_unstable_system_that_saturates_is_feasible(qp_solver):
    """The control cannot hold the state, so the multipliers are huge. It pushes back throughout."""
    ocp = dm.OCP(
        horizon=25,
        nx=1,
        nu=1,
        dynamics=lambda x, u, p: 1.5 * x + u,
        stage_cost=lambda x, u, p: x**2 + u**2,
        terminal_cost=lambda x, p: x**2,
        u_bounds=(-1, 1),
        language="casadi",
    )
    solutions = jax.vmap(dm.MPC(ocp, qp_solver=qp_solver))(np.array([[2.1], [3.0], [10.0]]))
    assert_solved(solutions)
    assert_near(solutions.u, -np.ones((3, 25, 1)))
