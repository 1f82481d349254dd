"""Starts that sit on a kink or a guarded branch, or at which the model has no derivative."""

from dataclasses import replace

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from rescaling import draw_units, rescaled
from support import assert_jacobian, assert_near, assert_solved, differences, nlp_solver

import jax_diffmpc as dm


def guarded(u):
    """As libraries write a rotation: the identity, but for a band round zero."""
    size = jnp.abs(u)
    return jnp.where(size < 1e-8, 0.0, u)


# Each effect of a control reads no slope at 0, or no curvature.
EFFECTS = {
    "thrust": lambda u: u * jnp.abs(u),
    "signed square": lambda u: jnp.sign(u) * u**2,
    "two regimes": lambda u: 0.9 * jax.nn.relu(u) - jax.nn.relu(-u) / 0.9,
    "guard": guarded,
    "equality guard": lambda u: jnp.where(u == 0, 0.0, jnp.sin(u)),
    "norm": lambda u: u * jnp.linalg.norm(u),
}


def reaching(effect, horizon=1, **changes):
    arguments = {
        "horizon": horizon,
        "nx": 1,
        "nu": 1,
        "params": {"goal": 1.0},
        "dynamics": lambda x, u, p: x + effect(u),
        "stage_cost": lambda x, u, p: 0.1 * u @ u,
        "terminal_cost": lambda x, p: (x[0] - p["goal"]) ** 2,
    }
    return dm.OCP(**arguments | changes)


@pytest.mark.parametrize("name", EFFECTS)
def test_a_start_with_no_slope_is_left_either_way(name, qp_solver):
    effect = EFFECTS[name]
    mpc = dm.MPC(reaching(effect), qp_solver=qp_solver)
    grid = np.linspace(-1.5, 1.5, 30_000)
    effects = jax.vmap(effect)(grid[:, None])[:, 0]
    for goal in (-0.7, 0.7):
        solution = mpc([0.0], {"goal": goal})
        assert_solved(solution)
        assert solution.differentiable
        assert_near(solution.cost, np.min(0.1 * grid**2 + (effects - goal) ** 2), 1e-7)

    def control(goal):
        return mpc([0.0], {"goal": goal}).u

    assert_jacobian(control, 0.7, differences(control, 0.7, 1e-3), 1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_many_thrusters_that_must_push_different_ways(seed, qp_solver):
    """Each axis is a problem of its own, whose cost is 0.1 s + (s - |goal|)^2 in s = u^2."""
    rng = np.random.default_rng(seed)
    goal = rng.choice([-1, 1], 6) * rng.uniform(0.3, 2, 6)
    ocp = dm.OCP(
        horizon=1,
        nx=6,
        nu=6,
        dynamics=lambda x, u, p: x + u * ca.fabs(u),
        stage_cost=lambda x, u, p: 0.1 * ca.sumsqr(u),
        terminal_cost=lambda x, p: ca.sumsqr(x - goal),
        u_bounds=(-3, 3),
        language="casadi",
    )
    units = draw_units(rng, ocp, 3 * seed)
    solution = dm.MPC(rescaled(ocp, units), qp_solver=qp_solver)(np.zeros(6))
    assert_solved(solution)
    assert_near(solution.u[0] / units.u, np.sign(goal) * np.sqrt(np.abs(goal) - 0.05))


@pytest.mark.parametrize("tau_min", [0.0, 1e-6])
def test_two_regimes_along_a_horizon(tau_min, qp_solver):
    """The stages share the work equally."""
    ocp = reaching(EFFECTS["two regimes"], horizon=8, u_bounds=(-1, 1))
    mpc = dm.MPC(ocp, qp_solver=qp_solver)
    for goal, gain in [(3.0, 0.9), (-3.0, 1 / 0.9)]:
        assert_solved(solution := mpc([0.0], {"goal": goal}, tau_min=tau_min))
        assert_near(solution.u, np.full((8, 1), gain * goal / (0.1 + 8 * gain**2)), 1e-4)


@pytest.mark.parametrize("size", [1e-9, 1e-4, 1e9])
def test_a_start_that_tells_no_size(size, qp_solver):
    shapes = [
        (lambda v: (v * ca.fabs(v) - 1) ** 2 + 0.01 * v**2, np.sqrt(0.995)),
        (lambda v: (ca.if_else(v > 0, v, 0) - 1) ** 2 + 0.01 * v**2, 1 / 1.01),
        (lambda v: ca.sqrt(v**2) + (v - 1) ** 2, 0.5),
    ]
    for shape, expected in shapes:
        assert_solved(solution := nlp_solver(qp_solver, 1, lambda z, p, f=shape: f(z / size))())
        assert_near(solution.z / size, [expected])


@pytest.mark.parametrize("size", [1e6, 1e9])
def test_the_curvature_beside_a_cone_does_not_end_a_solve(size, qp_solver):
    def objective(z, p):
        return 1e-3 * (ca.norm_2(z / size) + ca.sumsqr(z / size - 1))

    assert_near(nlp_solver(qp_solver, 2, objective)().z / size, [1 - np.sqrt(1 / 8)] * 2)


@pytest.mark.parametrize("offset", [1e3, 1e6])
def test_a_kink_beside_something_large(offset, qp_solver):
    mpc = dm.MPC(reaching(EFFECTS["two regimes"]), qp_solver=qp_solver)
    assert_near(mpc([offset], {"goal": offset + 1}).u, [[0.9 / 0.91]])


def test_a_wide_guard(qp_solver):
    ocp = reaching(lambda u: jnp.where(u @ u > 1e-6, u, 0))
    assert_near(dm.MPC(ocp, qp_solver=qp_solver)([0.0]).u, [[1 / 1.1]])


def test_a_linear_cost_that_turns_down_at_its_bound(qp_solver):
    def objective(z, p):
        return z[0] / 10 - ca.if_else(z[0] > 0, z[0], 0) + (z[1] - p) ** 2

    solver = nlp_solver(qp_solver, 2, objective, 0.0, bounds=([0, -np.inf], [5, np.inf]))
    assert_near(jax.vmap(solver)(np.array([0, 1e4])).z[:, 0], [5, 5])


def test_a_thruster_that_is_best_left_off_keeps_the_derivatives(qp_solver):
    ocp = reaching(None, nu=2, dynamics=lambda x, u, p: x + u[0] + 0.01 * u[1] * jnp.abs(u[1]))
    mpc = dm.MPC(ocp, qp_solver=qp_solver)
    assert mpc([0.0]).differentiable
    assert_jacobian(lambda x0: mpc(x0).u[0], np.zeros(1), [[-1 / 1.1], [0]])


def test_a_guess_on_a_false_minimum_is_left(qp_solver):
    mpc = dm.MPC(reaching(EFFECTS["thrust"]), qp_solver=qp_solver)
    assert_near(mpc([0.0], guess=mpc([1.0])).cost, 0.0975)


def test_a_kink_in_the_state(qp_solver):
    """The speed starts at zero, where it seems to move nothing."""
    ocp = reaching(
        None,
        horizon=2,
        nx=2,
        dynamics=lambda x, u, p: jnp.array([x[0] + x[1] * jnp.abs(x[1]), x[1] + u[0]]),
    )
    assert_solved(solution := dm.MPC(ocp, qp_solver=qp_solver)([0.0, 0.0], {"goal": -1.0}))
    assert_near(solution.cost, 0.0975)


@pytest.mark.parametrize("goal", [-0.49, 0.49])
def test_a_start_with_no_slope_is_not_infeasible(goal, qp_solver):
    arrived = dm.Constraint(lambda x, p: x - p["goal"], 0, 0)
    ocp = reaching(EFFECTS["thrust"], terminal_cost=None, terminal_constraints=[arrived])
    assert_solved(solution := dm.MPC(ocp, qp_solver=qp_solver)([0.0], {"goal": goal}))
    assert_near(solution.u, [[np.sign(goal) * 0.7]])


def test_a_smooth_row_with_no_slope_at_the_start_is_not_infeasible(qp_solver):
    outside = dm.Constraint(lambda z, p: ca.sumsqr(z), lower=1)
    solver = nlp_solver(qp_solver, 2, lambda z, p: z[0] ** 2 + 2 * z[1] ** 2, constraints=[outside])
    assert_solved(solution := solver())
    assert_near(np.abs(solution.z), [1, 0])


def test_a_kink_on_a_bound(qp_solver):
    ocp = reaching(jax.nn.relu, u_bounds=(0, 2))
    assert_solved(solution := dm.MPC(ocp, qp_solver=qp_solver)([0.0]))
    assert_near(solution.u, [[1 / 1.1]])


def test_a_true_minimum_at_the_start_succeeds(qp_solver):
    solution = nlp_solver(qp_solver, 1, lambda z, p: z**2 + ca.fabs(z))()
    assert_solved(solution)
    assert abs(solution.z[0]) < 1e-11  # it is held there as a bound is
    assert solution.differentiable
    # At its goal the guard hides the feedback gain.
    solution = dm.MPC(reaching(guarded), qp_solver=qp_solver)([1.0])
    assert_solved(solution)
    assert not solution.differentiable


def test_a_false_minimum_is_no_success_when_the_iterations_run_out(qp_solver):
    for max_iter in range(4):
        solution = dm.MPC(reaching(EFFECTS["thrust"]), max_iter=max_iter, qp_solver=qp_solver)(
            [0.0]
        )
        assert not solution.success


@pytest.mark.parametrize("effect", [jax.nn.sigmoid, jax.nn.softplus, jnp.sinc])
def test_kinks_that_cancel_are_left_alone(effect):
    ocp = reaching(lambda u: u + effect(u) - effect(0.0))
    solution = dm.MPC(ocp)([1.0])
    assert solution.iterations == 0
    assert solution.differentiable


@pytest.mark.parametrize("norm", [ca.norm_2, lambda u: ca.hypot(u[0], u[1])])
def test_a_norm_at_zero(norm, qp_solver):
    target = np.array([3.0, 4.0])
    ocp = dm.OCP(
        horizon=1,
        nx=2,
        nu=2,
        dynamics=lambda x, u, p: x + u,
        stage_cost=lambda x, u, p: 0.1 * ca.sumsqr(u),
        terminal_cost=lambda x, p: ca.sumsqr(x - target),
        language="casadi",
    )
    limited = replace(ocp, constraints=[dm.Constraint(lambda x, u, p: norm(u), upper=1)])
    priced = replace(ocp, stage_cost=lambda x, u, p: norm(u))
    for stated, length in [(limited, 1), (priced, 4.5)]:
        for sign in (1, -1):
            solution = dm.MPC(stated, qp_solver=qp_solver)((1 - sign) * target)
            assert_solved(solution)
            assert_near(solution.u[0], sign * length * target / 5)


def test_drag_from_rest(qp_solver):
    """norm(v) v has no derivative in the arithmetic at the first state, which cannot move."""

    def step(x, u, norm):
        return x + 0.2 * (u - norm(x) * x)

    goal = np.array([0.6, -0.3])
    ocp = dm.OCP(
        horizon=4,
        nx=2,
        nu=2,
        dynamics=lambda x, u, p: step(x, u, jnp.linalg.norm),
        stage_cost=lambda x, u, p: (x - goal) @ (x - goal) + 0.1 * u @ u,
    )

    def cost(controls):
        x, total = np.zeros(2), 0
        for u in controls.reshape(4, 2):
            x, total = step(x, u, np.linalg.norm), total + (x - goal) @ (x - goal) + 0.1 * u @ u
        return total

    mpc = dm.MPC(ocp, qp_solver=qp_solver)
    assert_solved(solution := mpc(np.zeros(2)))
    assert not solution.x[0].any()
    assert solution.differentiable
    assert_near(solution.cost, scipy.optimize.minimize(cost, np.ones(8)).fun, 1e-7)
    slopes = differences(lambda x0: mpc(x0).u, np.zeros(2))
    assert_jacobian(lambda x0: mpc(x0).u, np.zeros(2), slopes, 1e-4)


def test_an_infinite_slope_in_the_first_state_is_announced(qp_solver):
    ocp = reaching(None, dynamics=lambda x, u, p: x - 0.1 * jnp.sqrt(x) + u)
    assert_solved(solution := dm.MPC(ocp, qp_solver=qp_solver)([0.0]))
    assert_near(solution.u, [[1 / 1.1]])
    assert not solution.differentiable


def test_a_body_at_rest_in_mjx():
    """At zero spin, MJX gives the attitude no slope. A torque about z must turn the body."""
    import mujoco
    from mujoco import mjx

    model = mjx.put_model(
        mujoco.MjModel.from_xml_string(
            """<mujoco><option timestep="0.1" gravity="0 0 0"/><worldbody><body>
            <joint name="ball" type="ball"/>
            <geom size="1" mass="2.5" contype="0" conaffinity="0"/></body></worldbody>
            <actuator><motor joint="ball" gear="0 0 1"/></actuator></mujoco>"""
        )
    )
    data = mjx.make_data(model)

    def step(x, u, p):
        with jax.numpy_rank_promotion("allow"):
            after = mjx.step(model, data.replace(qpos=x[:4], qvel=x[4:], ctrl=u))
        return jnp.concatenate([after.qpos, after.qvel])

    ocp = dm.OCP(
        horizon=1,
        nx=7,
        nu=1,
        dynamics=step,
        stage_cost=lambda x, u, p: 1e-5 * u @ u,
        terminal_cost=lambda x, p: (x[3] - 0.1) ** 2,
    )
    # The inertia is 1, so the step turns the body by 0.01 u.
    best = scipy.optimize.minimize_scalar(lambda u: 1e-5 * u**2 + (np.sin(0.005 * u) - 0.1) ** 2)
    assert_solved(solution := dm.MPC(ocp)(np.eye(7)[0]))
    assert_near(solution.u, [[best.x]], 1e-5)
