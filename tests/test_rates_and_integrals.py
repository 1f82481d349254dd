"""Terms on the change of the controls, and costs that are integrated over a stage."""

import casadi as ca
import jax
import numpy as np
import pytest
from support import X0, A, B, assert_near, assert_solved, assert_status, integrator

import jax_diffmpc as dm
from jax_diffmpc.problems.problem import statement_of

RATE_COSTS = {
    "square": lambda du, p: 3 * du[0] ** 2,
    "least squares": dm.LeastSquares(lambda du, p: du - 0.1, 2.0),
    "kink": lambda du, p: 0.3 * ca.fabs(du[0]),
}


def with_rates(**changes):
    return integrator(**{"rate_cost": RATE_COSTS["square"], "rate_bounds": (-0.3, 0.2)} | changes)


@pytest.mark.parametrize("u_previous", [None, [0.5]])
@pytest.mark.parametrize("name", RATE_COSTS)
def test_rates_against_ipopt(name, u_previous, qp_solver):
    opti = ca.Opti()
    u, x, cost = opti.variable(20), ca.DM(X0), 0
    rates = ca.diff(ca.vertcat(*(u_previous or []), u))
    for k in range(20):
        cost, x = cost + ca.sumsqr(x) + 0.1 * u[k] ** 2, A @ x + B @ u[k]
    sizes = opti.variable(rates.numel())
    opti.subject_to([opti.bounded(-0.3, rates, 0.2), sizes >= rates, sizes >= -rates, sizes <= 1])
    of_rates = {
        "square": 3 * ca.sumsqr(rates),
        "least squares": ca.sumsqr(rates - 0.1),
        "kink": 0.3 * ca.sum1(sizes),
    }
    opti.minimize(cost + ca.sumsqr(x) + of_rates[name])
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-11})
    expected = opti.solve()

    mpc = dm.MPC(with_rates(rate_cost=RATE_COSTS[name]), qp_solver=qp_solver)
    solution = mpc(X0, u_previous=u_previous)
    assert solution.x.shape == (21, 2)
    assert_near(solution.u[:, 0], expected.value(u))
    assert_near(solution.cost, expected.value(opti.f))


def test_rates_go_on_from_one_phase_into_the_next():
    whole = dm.MPC(with_rates())(X0, u_previous=[0.5])
    phases = dm.MultiPhaseOCP([with_rates(horizon=2, terminal_cost=None), with_rates(horizon=18)])
    split = dm.MPC(phases)(X0, u_previous=[0.5])
    assert_near(np.concatenate(split.u), whole.u)
    assert split.multipliers[1].rate_bounds[0, 0] < 0


def test_a_closed_loop_keeps_to_the_rate_limit():
    mpc = dm.MPC(with_rates())

    def step(carry, _):
        x, last = carry
        solution = mpc(x, guess=last.shift(), u_previous=last.u[0])
        return (solution.x[1], solution), solution

    first = mpc(X0, u_previous=[0.5])
    _, solutions = jax.lax.scan(step, (first.x[1], first), length=12)
    assert_solved(solutions)
    assert_near(np.diff(solutions.u[:, 0, 0]).min(), -0.3, 1e-9)


def test_a_previous_control_that_cannot_be_left_in_time():
    mpc = dm.MPC(with_rates(u_bounds=(-1, 1)))
    assert_status(mpc(X0, u_previous=[2.0]), dm.Status.INFEASIBLE)


def test_only_the_controls_with_rate_terms_are_remembered():
    ocp = integrator(
        nu=3,
        dynamics=lambda x, u, p: A @ x + B * ca.sum1(u),
        rate_bounds=(None, [np.inf, 1, np.inf]),
    )
    assert statement_of(ocp).model.nx == 3
    assert_near(dm.MPC(ocp)(-X0, u_previous=[9.0, -2.0, 9.0]).u[0, 1], -1.0)


def test_bad_rates():
    with pytest.raises(ValueError, match="u_previous is for rate_cost and rate_bounds"):
        dm.MPC(integrator())(X0, u_previous=[0.0])
    with pytest.raises(ValueError, match=r"u_previous must have shape \(1,\)"):
        dm.MPC(with_rates())(X0, u_previous=X0)
    with pytest.raises(TypeError, match=r"rate_cost must be a function of \(du, p\)"):
        with_rates(rate_cost=1.0)
    with pytest.raises(TypeError, match="rate_bounds must be a pair"):
        with_rates(rate_bounds=0.1)


@pytest.mark.parametrize("running", [lambda x, u, p: x**2 / 2, dm.LeastSquares(lambda x, u, p: x)])
@pytest.mark.parametrize(
    ("rule", "order"),
    [(dm.euler, 1), (dm.rk4, 4), (lambda *step: dm.collocation(*step, degree=2), 3)],
    ids=["euler", "rk4", "radau"],
)
def test_an_integral_has_the_order_of_its_integrator(rule, order, running):
    def error(steps):
        ocp = dm.OCP(
            horizon=2,
            nx=1,
            nu=0,
            dynamics=rule(lambda x, u, p: -x, 0.5, steps),
            stage_cost=dm.Integral(running),
            language="casadi",
        )
        return dm.MPC(ocp)([1.0]).cost - (1 - np.exp(-2)) / 4

    assert np.log2(error(4) / error(8)) == pytest.approx(order, abs=0.2)


def test_an_integral_needs_an_integrator():
    running = dm.Integral(lambda x, u, p: u**2)
    with pytest.raises(TypeError, match=r"stage_cost is an Integral.*dynamics is an integrator"):
        integrator(stage_cost=running)
    with pytest.raises(TypeError, match="terminal_cost is an Integral"):
        integrator(terminal_cost=running)


def test_a_previous_control_out_of_reach_is_infeasible_though_the_model_has_kinks():
    def ode(x, u, p):
        push = (5 - 0.1 * x[1]) * ca.fmax(u, 0) + 5 * ca.fmin(u, 0)
        return ca.vertcat(20 - x[1], push - 0.001 * x[1] ** 2)

    ocp = integrator(
        horizon=25,
        dynamics=dm.rk4(ode, 0.2),
        stage_cost=lambda x, u, p: 0.1 * x[0] ** 2 + (x[1] - 20) ** 2 + (u**2 + ca.fabs(u)) / 2,
        terminal_cost=None,
        u_bounds=(-1, 1),
        rate_bounds=(-0.15, 0.15),
    )
    mpc, starts = dm.MPC(ocp), np.random.default_rng(0).uniform([-5, 14], [5, 26], (16, 2))
    statuses = jax.vmap(lambda x0: mpc(x0, u_previous=np.array([1.5])).status)(starts)
    assert dm.Status.NOT_SMOOTH not in statuses.tolist()
    assert (statuses == dm.Status.INFEASIBLE).mean() > 0.8
