"""First states and parameters that the solver chooses: estimation, design and free time."""

import functools
import pickle

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import X0, A, B, assert_jacobian, assert_near, assert_solved, assert_status, integrator

import jax_diffmpc as dm


def fastest(ode, goal, horizon=20, start=1.0, lower=0.1, **changes):
    arguments = {
        "horizon": horizon,
        "nx": 2,
        "nu": 1,
        "params": {"T": dm.Free(start, lower), "force": 1.0},
        "dynamics": dm.rk4(ode, lambda p: p["T"] / horizon),
        "stage_cost": dm.Integral(lambda x, u, p: 1.0),
        "u_bounds": (-1, 1),
        "terminal_constraints": [dm.Constraint(goal, 0, 0)],
        "language": "casadi",
    }
    return dm.OCP(**arguments | changes)


def pushed_mass(**changes):
    return fastest(lambda x, u, p: ca.vertcat(x[1], p["force"] * u), lambda x, p: x, **changes)


def test_the_least_time_and_its_slope(qp_solver):
    mpc = dm.MPC(pushed_mass(), qp_solver=qp_solver)
    solution = mpc([3.0, 0.0], {"force": 2.0})
    assert_near(solution.free, {"T": 6**0.5, "force": None})
    assert solution.x.shape == (21, 2)
    assert_jacobian(lambda f: mpc([3.0, 0.0], {"force": f}).free["T"], 2.0, -(6**0.5) / 4)


@pytest.mark.parametrize("lower", [0.0, 0.1])
def test_the_time_does_not_collapse_from_a_cold_start(lower):
    """At the start, a shorter time lowers the cost and, if the mass moves away, the miss too."""
    speeds = np.array([0, 1e-12, -1e-9, 1e-3, 0.1, 0.3, -0.3])
    solution = jax.vmap(dm.MPC(pushed_mass(horizon=41, lower=lower)))(np.c_[0 * speeds + 3, speeds])
    assert_solved(solution)
    assert_near(solution.free["T"], speeds + 2 * np.sqrt(3 + speeds**2 / 2), 1e-3)


@pytest.mark.parametrize("start", [0.2, 10.0])
def test_a_time_that_is_too_short_is_not_taken_for_infeasibility(start):
    """For a mass that has to overshoot, the miss is least at the time when it first stops."""
    starts = np.random.default_rng(0).uniform(-3, 3, (40, 2))
    solution = jax.vmap(dm.MPC(pushed_mass(start=start)))(starts)
    assert_solved(solution)
    x, v = starts.T * np.sign(starts[:, 0] + starts[:, 1] * np.abs(starts[:, 1]) / 2)
    np.testing.assert_allclose(solution.free["T"], v + 2 * np.sqrt(x + v**2 / 2), rtol=0.03)


@pytest.mark.parametrize("has_guess", [False, True])
def test_a_crane_whose_stages_have_free_lengths(has_guess):
    """Stages with the same force can trade time, so the minimum is a flat valley."""

    def crane(x, u, p):
        return u[1] * ca.vertcat(x[1], u[0], x[3], 0.9 * (x[0] - x[2]) - 1e-3 * x[3])

    ocp = dm.OCP(
        horizon=7,
        nx=4,
        nu=2,
        dynamics=dm.rk4(crane, 1.0, steps=15),
        stage_cost=lambda x, u, p: u[1],
        u_bounds=([-10, 1e-3], [10, 2]),
        terminal_constraints=[dm.Constraint(lambda x, p: x, 0, 0)],
        language="casadi",
    )
    x0 = np.array([2.0, 0, 2, 0])
    guess = (np.linspace(x0, 0, 8), np.tile([0.1, 0.5], (7, 1))) if has_guess else None
    starts = x0 + 1e-9 * np.arange(4)[:, None] * np.array([1, -1, 2, 1])
    others = np.linspace(0.25, 1.75, 0 if has_guess else 16)[:, None] * x0
    solution = jax.vmap(functools.partial(dm.MPC(ocp), guess=guess))(np.r_[starts, others])
    assert_solved(solution)
    assert_near(solution.cost[:4], np.full(4, 2.990951))  # acados's


def test_an_estimator_is_the_kalman_smoother(qp_solver):
    readings, prior, spread = np.sin(np.arange(9.0)), np.array([0.3, -0.2]), np.diag([2.0, 0.5])
    ocp = integrator(
        horizon=8,
        params={"y": dm.PerStage(0.0), "prior": prior},
        free_x0=True,
        initial_cost=dm.LeastSquares(lambda x, p: x - p["prior"], np.linalg.inv(spread)),
        stage_cost=dm.LeastSquares(lambda x, w, p: ca.vertcat(x[0] - p["y"], w), [25, 0.25]),
        terminal_cost=dm.LeastSquares(lambda x, p: x[0] - p["y"], 25),
    )
    mpc = dm.MPC(ocp, qp_solver=qp_solver)

    def filtered(readings):
        x, variance = prior, spread
        for reading in readings:
            gain = variance[0] / (variance[0, 0] + 1 / 25)
            last = x + gain * (reading - x[0])
            x, variance = A @ last, A @ (variance - np.outer(gain, variance[0])) @ A.T + 4 * B @ B.T
        return last

    assert_near(mpc(X0, {"y": readings}).x[-1], filtered(readings), 1e-9)
    assert_jacobian(lambda y: mpc(X0, {"y": y}).x[-1], readings, jax.jacfwd(filtered)(readings))


@pytest.mark.parametrize("initial_cost", [None, lambda x, p: x[1] ** 2])
def test_only_the_given_entries_of_x0_count(initial_cost):
    mpc = dm.MPC(integrator(free_x0=[False, True], initial_cost=initial_cost, x_bounds=(-0.2, 0.9)))
    solution = mpc([0.91, 5.0])
    assert_solved(solution)
    assert solution.x[0, 0] == 0.91
    assert_near(solution.x[0, 1], -0.2)
    assert_near(mpc([0.91, -7.0]).x, solution.x)
    for mode in jax.jacfwd, jax.jacrev:
        slopes = mode(lambda x0: mpc(x0).x[0])(np.array([0.91, 5.0]))
        assert (slopes[:, 1] == 0).all()
        assert_near(slopes[:, 0], [1, 0])


def test_an_initial_constraint_that_a_given_state_breaks_is_infeasible():
    ocp = integrator(initial_constraints=[dm.Constraint(lambda x, p: x[0], upper=0.5)])
    assert_status(dm.MPC(ocp)(X0), dm.Status.INFEASIBLE)
    assert_solved(dm.MPC(ocp)(X0 / 4))


def test_a_state_that_nothing_determines_has_no_derivative():
    def cost(x, u, p):
        return x[1] ** 2 + u**2

    solution = dm.MPC(integrator(free_x0=[True, False], stage_cost=cost, terminal_cost=None))(X0)
    assert solution.success
    assert not solution.differentiable


@pytest.mark.parametrize("nx", [3, 22])
def test_scattered_free_states_against_least_squares(nx, qp_solver):
    rng = np.random.default_rng(0)
    a, target, x0 = rng.normal(size=(nx, nx)) / nx**0.5, rng.normal(size=nx), rng.normal(size=nx)
    mixing, free = np.eye(nx) + rng.normal(size=(nx, nx)) / nx, np.arange(nx) % 3 == 1
    ocp = dm.OCP(
        horizon=3,
        nx=nx,
        nu=0,
        free_x0=free,
        dynamics=lambda x, u, p: a @ x,
        stage_cost=dm.LeastSquares(lambda x, u, p: mixing @ x - target),
        language="casadi",
    )
    stacked = np.vstack([mixing, mixing @ a, mixing @ a @ a])
    side = np.tile(target, 3) - stacked[:, ~free] @ x0[~free]
    found = dm.MPC(ocp, qp_solver=qp_solver)(x0).x[0]
    assert_near(found[free], np.linalg.lstsq(stacked[:, free], side)[0], 1e-9)


def two_wells(**changes):
    return dm.NLP(
        n=1,
        params={"w": dm.Free(0.5, **changes), "tilt": 0.0},
        objective=lambda z, p: (z[0] - p["w"]) ** 2 + (p["w"] ** 2 - 1) ** 2 + p["tilt"] * z[0],
    )


def test_a_value_is_only_a_start_and_a_guess_overrides_it():
    solver = dm.NLPSolver(two_wells())
    left = solver({"w": -3.0})
    assert_near([solver().free["w"], left.free["w"], left.z[0]], [1.0, -1.0, -1.0])
    assert_near(solver({"w": 3.0}, guess=left).free["w"], -1.0)
    assert_near(solver({"w": -3.0}, guess=np.ones(1)).free["w"], -1.0)
    assert_near(solver(left.free).z, left.z)
    gradient = jax.grad(lambda params: solver(params).free["w"])(solver.nlp.params)
    assert gradient["w"].value == 0
    assert_near(gradient["tilt"], -1 / 8)


def test_a_bound_of_a_free_parameter_may_be_a_parameter():
    solver = dm.NLPSolver(two_wells(upper=lambda p: 0.8 + p["tilt"]))
    assert_near(solver().multipliers.free["w"], 4 * 0.8 * (1 - 0.8**2))
    assert_jacobian(lambda tilt: solver({"tilt": tilt}).free["w"], 0.0, 1.0)


def test_a_start_outside_the_bounds_and_the_models_domain():
    ocp = integrator(
        params={"r": dm.Free(-1.0, 0.5, 4.0)},
        terminal_cost=lambda x, p: (ca.log(p["r"]) - 1) ** 2,
        stage_cost=lambda x, u, p: ca.sumsqr(x) + u**2,
    )
    assert_near(dm.MPC(ocp)(X0).free["r"], np.e)


def test_a_free_parameter_as_a_bound_sizes_an_actuator():
    """Moving a mass by 1 in 2 s takes a force of 1."""
    ocp = integrator(
        params={"peak": dm.Free(3.0)},
        stage_cost=lambda x, u, p: 0,
        terminal_cost=lambda x, p: p["peak"],
        u_bounds=(lambda p: -p["peak"], lambda p: p["peak"]),
        terminal_constraints=[dm.Constraint(lambda x, p: x, 0, 0)],
    )
    solution = dm.MPC(ocp)(X0)
    assert_near(solution.free["peak"], 1.0)
    assert_near(solution.u[:, 0], np.repeat([-1.0, 1], 10))
    assert_near(np.abs(solution.multipliers.u_bounds).sum(), 1.0)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_a_free_parameter_does_not_matter(unit):
    def solve(unit):
        ocp = pushed_mass(
            params={"T": dm.Free(unit, 0.1 * unit), "force": 1.0},
            dynamics=dm.rk4(lambda x, u, p: ca.vertcat(x[1], u), lambda p: p["T"] / unit / 20),
            stage_cost=dm.Integral(lambda x, u, p: 1 + u**2),
        )
        solution = dm.MPC(ocp)([3.0, 0.0])
        return solution.free["T"] / unit, solution.u

    assert_near(solve(unit), solve(1.0))


def test_each_phase_chooses_its_own_time():
    """A phase for each of the two arcs needs one stage."""
    push, brake = (
        pushed_mass(horizon=1, u_bounds=(u, u), terminal_constraints=ends)
        for u, ends in ((-1, []), (1, [dm.Constraint(lambda x, p: x, 0, 0)]))
    )
    solution = dm.MPC(dm.MultiPhaseOCP([push, brake]))([3.0, 1.0])
    assert_near([free["T"] for free in solution.free], [1 + 3.5**0.5, 3.5**0.5])


def test_a_solution_is_a_perfect_guess_and_shifts():
    ocp = pushed_mass(
        stage_cost=dm.Integral(lambda x, u, p: 1 + u**2),
        free_x0=[False, True],
        initial_cost=lambda x, p: 3 * x[1] ** 2,
        initial_constraints=[dm.Constraint(lambda x, p: x[1], -0.1, soft=dm.Soft(l2=5.0))],
        rate_bounds=(-0.08, 0.08),
    )
    mpc = dm.MPC(ocp)
    solution = mpc([3.0, 0.0], u_previous=[-0.2])
    assert solution.slacks.initial_constraints[0][0] > 0
    assert mpc([3.0, 9.0], guess=solution, u_previous=[-0.2]).iterations == 0
    shifted = solution.shift()
    assert shifted.free["T"] == solution.free["T"]
    assert_near(shifted.multipliers.rate_bounds[:-1], solution.multipliers.rate_bounds[1:])
    assert_near(shifted.slacks.initial_constraints, solution.slacks.initial_constraints)
    step = solution.x[1], {"u_previous": solution.u[0]}
    cold, warm = (mpc(step[0], guess=guess, **step[1]) for guess in (None, shifted))
    assert_near(warm.u, cold.u)
    assert warm.iterations < cold.iterations


def test_the_tools_know_free_parameters():
    ocp = pushed_mass(
        stage_cost=dm.Integral(lambda x, u, p: 1 + u**2),
        initial_cost=lambda x, p: ca.sqrt(x[0]),
        u_bounds=(lambda p: -p["T"] / 8, 1),
        rate_cost=lambda du, p: du**2,
    )
    mpc, x0 = pickle.loads(pickle.dumps(dm.MPC(ocp))), [3.0, 0.0]
    assert dm.check_gradients(mpc, x0, u_previous=[0.1]).ok
    solution = mpc(x0)
    assert_near(dm.MPC(ocp, nominal=dm.Ipopt())(x0).free, solution.free)
    bounds = [line for line in dm.plot(solution, ocp).axes[2].lines if line.get_label() == "bound"]
    assert_near(bounds[0].get_ydata()[0], -solution.free["T"] / 8)
    assert "params['T'] is not finite" in str(mpc.log(x0, {"T": np.nan}))
    assert "u_previous[0] is not finite" in str(mpc.log(x0, u_previous=[np.nan]))
    assert "initial_cost is not finite at stage 0" in str(mpc.log([-1.0, 0.0]))


def test_solutions_without_free_parameters_have_one_structure():
    first, second = (dm.MPC(integrator(params={"r": 0.1, key: 0.0}))(X0) for key in "ab")
    assert first.free is None
    assert jax.tree.structure(first) == jax.tree.structure(second)


SOFT = dm.Constraint(lambda x, u, p: x[0], 0, soft=dm.Soft(lambda p: p["r"]))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"free_x0": [0, 1]}, TypeError, "free_x0 must be True, False or 2 booleans"),
        ({"free_x0": [True]}, TypeError, "free_x0 must be True, False or 2 booleans"),
        ({"params": {"r": dm.Free(1.0, 2.0, 1.0)}}, ValueError, r"params\['r'\] needs lower <="),
        ({"params": {"r": dm.Free(1.0, np.zeros(2))}}, ValueError, "lower must broadcast"),
        ({"params": {"r": dm.PerStage(dm.Free(1.0))}}, TypeError, "both PerStage and Free"),
        ({"params": {"r": dm.Free(1.0)}, "constraints": [SOFT]}, ValueError, "Soft has a weight"),
        ({"initial_constraints": SOFT}, TypeError, "initial_constraints must be a list"),
        ({"initial_cost": lambda x, p: x}, ValueError, "initial_cost must return a scalar"),
    ],
)
def test_bad_statements(changes, error, message):
    with pytest.raises(error, match=message):
        integrator(**changes)


@pytest.mark.parametrize("params", [{"w": dm.Free(1.0, lower=0.9)}, {"tilt": dm.Free(0.0)}])
def test_a_call_cannot_change_what_is_free(params):
    with pytest.raises(ValueError, match="a Free that differs from the problem's"):
        dm.NLPSolver(two_wells())(params)


def test_stop_gradient_is_refused_on_a_free_parameter():
    with pytest.raises(dm.TranslationError, match="stop_gradient"):
        dm.NLP(
            n=1, params=dm.Free(1.0), objective=lambda z, p: jnp.sum(z * jax.lax.stop_gradient(p))
        )
