"""Minima of nonlinear problems that are not strict, and points that only look like them."""

import casadi as ca
import numpy as np
import pytest
from support import X0, assert_jacobian, assert_near, assert_solved, integrator, pendulum

import jax_diffmpc as dm


def test_a_valley_is_a_success_whose_cost_alone_has_a_derivative(qp_solver):
    """Only the sum of the two controls counts."""
    step = dm.rk4(lambda x, u, p: ca.vertcat(x[1], (ca.sum1(u) - ca.sin(x[0])) / p["mass"]), 0.15)

    def solver(nu):
        ocp = pendulum(
            nu=nu,
            dynamics=step,
            stage_cost=lambda x, u, p: ca.sumsqr(x) + ca.sum1(u) ** 2,
            u_bounds=None,
            constraints=[],
        )
        return dm.MPC(ocp, qp_solver=qp_solver)

    single, double = solver(1), solver(2)
    solution = double(X0)
    assert_solved(solution)
    assert not solution.differentiable
    assert_near(solution.u.sum(axis=1), single(X0).u[:, 0])
    slope = (single(X0, {"mass": 1.0001}).cost - single(X0, {"mass": 0.9999}).cost) / 2e-4
    assert_jacobian(lambda mass: double(X0, {"mass": mass}).cost, 1.0, slope)


def test_a_car_that_must_shunt_does_not_succeed_by_standing_still():
    def car(x, u, p):
        return ca.vertcat(u[0] * ca.cos(x[2]), u[0] * ca.sin(x[2]), u[0] * ca.sin(x[3]), u[1])

    ocp = dm.OCP(
        horizon=10,
        nx=4,
        nu=2,
        dynamics=dm.rk4(car, 0.3),
        stage_cost=lambda x, u, p: 0,
        terminal_cost=lambda x, p: ca.sumsqr(x),
        u_bounds=(-2, 2),
        language="casadi",
    )
    solution = dm.MPC(ocp)([0.0, 1, 0, 0])
    assert not solution.success or solution.cost < 0.9


@pytest.mark.parametrize(
    "term",
    [lambda a: (ca.fmax(a - 0.5, 0) - 0.4) ** 2, lambda a: -(a**8)],
    ids=["plateau", "maximum"],
)
def test_a_free_value_does_not_succeed_at_a_flat_start(term):
    ocp = integrator(
        params={"r": 0.1, "a": dm.Free(0.0, -1, 1)},
        dynamics=lambda x, u, p: ca.vertcat(x[0] + 0.1 * ca.sin(x[1]), x[1] + 0.1 * u),
        terminal_cost=lambda x, p: term(p["a"]),
    )
    solution = dm.MPC(ocp)(X0)
    assert not solution.success or np.asarray(term(float(solution.free["a"]))) < term(0.0) - 0.1
