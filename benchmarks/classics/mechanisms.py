"""Pendulums and arms."""

from typing import Any

import casadi as ca
import numpy as np

import jax_diffmpc as dm
from benchmarks.classics.sampling import BATCH, sample
from benchmarks.problems import Benchmark

GRAVITY = 9.81


def cart_pole_swing_up(batch: int = BATCH) -> Benchmark:
    """From hanging to upright, on a short track."""

    def ode(x: ca.SX, u: ca.SX, p: Any) -> ca.SX:
        _, angle, speed, spin = ca.vertsplit(x)
        sin, cos = ca.sin(angle), ca.cos(angle)
        push = u + p["tip"] * sin * (GRAVITY * cos - p["length"] * spin**2)
        acceleration = push / (p["cart"] + p["tip"] * sin**2)
        return ca.vertcat(
            speed, spin, acceleration, (acceleration * cos + GRAVITY * sin) / p["length"]
        )

    weights = np.array([10, 10, 0.1, 0.1])
    limit = np.array([2, np.inf, np.inf, np.inf])
    ocp = dm.OCP(
        horizon=40,
        nx=4,
        nu=1,
        params={"cart": 1.0, "tip": 0.1, "length": 0.8},
        dynamics=dm.rk4(ode, 0.05),
        stage_cost=dm.LeastSquares(lambda x, u, p: ca.vertcat(x, u), [*weights, 0.02]),
        terminal_cost=dm.LeastSquares(lambda x, p: x, 10 * weights),
        u_bounds=(-25, 25),
        x_bounds=(-limit, limit),
        language="casadi",
    )
    return sample(
        "Cart-pole swing-up",
        ocp,
        batch,
        centre=[0, np.pi, 0, 0],
        spread=[0.5, 0.3, 0.5, 0.5],
        vary={"cart": 0.3, "tip": 0.5, "length": 0.25},
    )


def pendulum_swing_up(batch: int = BATCH) -> Benchmark:
    """The least effort that ends exactly upright, with a motor too weak to lift it directly."""

    def ode(x: ca.SX, u: ca.SX, p: Any) -> ca.SX:
        torque = u - p["damping"] * x[1] - p["mass"] * GRAVITY * p["length"] * ca.sin(x[0])
        return ca.vertcat(x[1], torque / (p["mass"] * p["length"] ** 2))

    upright, dt = np.array([np.pi, 0]), 0.08
    ocp = dm.OCP(
        horizon=50,
        nx=2,
        nu=1,
        params={"mass": 1.0, "length": 0.5, "damping": 0.1},
        dynamics=dm.rk4(ode, dt),
        stage_cost=lambda x, u, p: dt * u**2,
        u_bounds=(-2.5, 2.5),
        terminal_constraints=[dm.Constraint(lambda x, p: x, upright, upright)],
        language="casadi",
    )
    return sample(
        "Pendulum, terminal equality",
        ocp,
        batch,
        centre=[0, 0],
        spread=[1, 1],
        vary={"mass": 0.2, "length": 0.2, "damping": 0.5},
    )


def _two_links(x: ca.SX, torques: ca.SX, p: Any) -> ca.SX:
    """Two uniform rods. The first angle is from hanging, and the second is from the first rod."""
    shoulder, elbow, w1, w2 = ca.vertsplit(x)
    (m1, m2), (l1, l2) = ca.vertsplit(p["masses"]), ca.vertsplit(p["lengths"])
    inner, outer, coupling = (m1 / 3 + m2) * l1**2, m2 * l2**2 / 3, m2 * l1 * l2 / 2
    mixed = outer + coupling * ca.cos(elbow)
    inertia = ca.blockcat([[inner + 2 * mixed - outer, mixed], [mixed, outer]])
    coriolis = coupling * ca.sin(elbow) * ca.vertcat(-w2 * (2 * w1 + w2), w1**2)
    lever = m2 * l2 / 2 * ca.sin(shoulder + elbow)
    weight = GRAVITY * ca.vertcat((m1 / 2 + m2) * l1 * ca.sin(shoulder) + lever, lever)
    return ca.vertcat(w1, w2, ca.solve(inertia, torques - coriolis - weight - 0.1 * x[2:]))


def acrobot(batch: int = BATCH) -> Benchmark:
    """Swings up two links with a motor at the elbow alone."""
    upright = np.array([np.pi, 0, 0, 0])
    ocp = dm.OCP(
        horizon=60,
        nx=4,
        nu=1,
        params={"masses": np.ones(2), "lengths": np.ones(2)},
        dynamics=dm.rk4(lambda x, u, p: _two_links(x, ca.vertcat(0, u), p), 0.05),
        stage_cost=dm.LeastSquares(
            lambda x, u, p: ca.vertcat(x - upright, u), [1, 1, 0.1, 0.1, 0.1]
        ),
        terminal_cost=dm.LeastSquares(lambda x, p: x - upright, [1000, 1000, 100, 100]),
        u_bounds=(-15, 15),
        language="casadi",
    )
    return sample(
        "Acrobot",
        ocp,
        batch,
        centre=[0, 0, 0, 0],
        spread=[0.3, 0.3, 0.3, 0.3],
        vary={"masses": 0.2, "lengths": 0.1},
    )


def robot_arm(batch: int = BATCH) -> Benchmark:
    """Brings the hand to a point, within limits on the elbow, the speeds and the torques."""

    def miss(x: ca.SX, p: Any) -> ca.SX:
        angles = ca.cumsum(x[:2])
        hand = ca.horzcat(ca.sin(angles), -ca.cos(angles)).T @ p["lengths"]
        return ca.vertcat(hand - p["target"], x[2:])

    limit, torque = np.array([np.inf, 2.6, 3, 3]), np.array([30, 12])
    ocp = dm.OCP(
        horizon=30,
        nx=4,
        nu=2,
        params={
            "masses": np.array([3, 2.0]),
            "lengths": np.array([0.6, 0.5]),
            "target": np.array([0.5, 0.4]),
        },
        dynamics=dm.rk4(_two_links, 0.05),
        stage_cost=dm.LeastSquares(
            lambda x, u, p: ca.vertcat(miss(x, p), u), [100, 100, 0.1, 0.1, 0.01, 0.01]
        ),
        terminal_cost=dm.LeastSquares(miss, [1000, 1000, 10, 10]),
        u_bounds=(-torque, torque),
        x_bounds=(-limit, limit),
        language="casadi",
    )
    return sample(
        "Robot arm",
        ocp,
        batch,
        centre=[0, 0, 0, 0],
        spread=[1.5, 2, 1, 1],
        vary={"masses": 0.3, "target": 0.7},
    )
