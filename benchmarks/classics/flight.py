"""Quadrotors and rockets."""

from typing import Any

import casadi as ca
import numpy as np

import jax_diffmpc as dm
from benchmarks.classics.mechanisms import GRAVITY
from benchmarks.classics.sampling import BATCH, sample
from benchmarks.problems import Benchmark


def planar_quadrotor(batch: int = BATCH) -> Benchmark:
    """Recovers from any attitude and hovers at the origin. The controls are two thrusts."""

    def ode(x: ca.SX, u: ca.SX, p: Any) -> ca.SX:
        lift = ca.sum1(u) / p["mass"]
        turn = 0.25 * (u[0] - u[1]) / p["inertia"]
        return ca.vertcat(x[3:], -lift * ca.sin(x[2]), lift * ca.cos(x[2]) - GRAVITY, turn)

    def error(x: ca.SX) -> ca.SX:
        return ca.dot(ca.DM([10, 10, 10, 1, 1, 0.4]), x**2)

    ocp = dm.OCP(
        horizon=40,
        nx=6,
        nu=2,
        params={"mass": 0.486, "inertia": 0.00383},
        dynamics=dm.rk4(ode, 0.05),
        stage_cost=lambda x, u, p: error(x) + 0.1 * ca.sumsqr(u - p["mass"] * GRAVITY / 2),
        terminal_cost=lambda x, p: 10 * error(x),
        u_bounds=(0, 6),
        language="casadi",
    )
    return sample(
        "Planar quadrotor",
        ocp,
        batch,
        centre=np.zeros(6),
        spread=[2, 2, np.pi, 1, 1, 2],
        vary={"mass": 0.2, "inertia": 0.3},
    )


def quadrotor(batch: int = BATCH) -> Benchmark:
    """Flies to the origin. The state is position, quaternion, velocity and body rates."""
    arm, drag = 0.15, 0.016
    mixer = np.array([[0, arm, 0, -arm], [-arm, 0, arm, 0], [drag, -drag, drag, -drag]])

    def ode(x: ca.SX, u: ca.SX, p: Any) -> ca.SX:
        real, imaginary, velocity, rates = x[3], x[4:7], x[7:10], x[10:]
        vertical = ca.DM([0, 0, 1])
        up = vertical + 2 * ca.cross(imaginary, ca.cross(imaginary, vertical) + real * vertical)
        return ca.vertcat(
            velocity,
            -ca.dot(imaginary, rates) / 2,
            (real * rates + ca.cross(imaginary, rates)) / 2,
            up * ca.sum1(u) / p["mass"] - GRAVITY * vertical,
            (mixer @ u - ca.cross(rates, p["inertia"] * rates)) / p["inertia"],
        )

    hover = np.eye(13)[3]
    weights = np.repeat([10, 5, 1, 0.1], [3, 4, 3, 3])
    limit = np.repeat([np.inf, 6], [10, 3])
    ocp = dm.OCP(
        horizon=30,
        nx=13,
        nu=4,
        params={"mass": 0.75, "inertia": np.array([2.5e-3, 2.1e-3, 4.3e-3])},
        dynamics=dm.rk4(ode, 0.05),
        stage_cost=dm.LeastSquares(
            lambda x, u, p: ca.vertcat(x - hover, u - p["mass"] * GRAVITY / 4),
            [*weights, *np.full(4, 0.5)],
        ),
        terminal_cost=dm.LeastSquares(lambda x, p: x - hover, 10 * weights),
        u_bounds=(0, 5),
        x_bounds=(-limit, limit),
        language="casadi",
    )
    benchmark = sample(
        "Quadrotor",
        ocp,
        batch,
        centre=hover,
        spread=np.repeat([2, 0, 0.7, 1, 1], [3, 1, 3, 3, 3]),
        vary={"mass": 0.2, "inertia": 0.2},
    )
    attitudes = benchmark.x0[:, 3:7]
    attitudes /= np.linalg.norm(attitudes, axis=1, keepdims=True)
    return benchmark


def goddard_rocket(batch: int = BATCH) -> Benchmark:
    """The greatest height at a fixed time, in the usual units. It has a singular arc."""

    def ode(x: ca.SX, u: ca.SX, p: Any) -> ca.SX:
        height, speed, mass = ca.vertsplit(x)
        drag = p["drag"] * speed**2 * ca.exp(-500 * (height - 1))
        return ca.vertcat(speed, (u - drag) / mass - 1 / height**2, -u / p["exhaust"])

    ocp = dm.OCP(
        horizon=50,
        nx=3,
        nu=1,
        params={"drag": 310.0, "exhaust": 0.5},
        dynamics=dm.rk4(ode, 0.2 / 50),
        stage_cost=lambda x, u, p: 0,
        terminal_cost=lambda x, p: -x[0],
        u_bounds=(0, 3.5),
        x_bounds=([1, -np.inf, 0.6], np.inf),
        language="casadi",
    )
    return sample(
        "Goddard rocket",
        ocp,
        batch,
        centre=[1, 0.005, 1],
        spread=[0, 0.005, 0.05],
        vary={"drag": 0.3, "exhaust": 0.1},
    )


def rocket_landing(batch: int = BATCH) -> Benchmark:
    """A planar landing on little fuel, above a glide slope, in metres, tonnes and kilonewtons."""

    def ode(x: ca.SX, u: ca.SX, p: Any) -> ca.SX:
        thrust, gimbal, tilt, mass = u[0], u[1], x[2], x[6]
        push = thrust / mass
        return ca.vertcat(
            x[3:6],
            -push * ca.sin(tilt + gimbal),
            push * ca.cos(tilt + gimbal) - GRAVITY,
            -push * ca.sin(gimbal) / p["gyration"],
            -thrust / (GRAVITY * p["impulse"]),
        )

    dt, limit = 0.4, np.array([np.inf, np.inf, 0.6, np.inf, np.inf, np.inf, np.inf])
    ocp = dm.OCP(
        horizon=40,
        nx=7,
        nu=2,
        params={"gyration": 8.0, "impulse": 280.0},
        dynamics=dm.rk4(ode, dt),
        stage_cost=lambda x, u, p: dt * (u[1] ** 2 + x[5] ** 2),
        terminal_cost=lambda x, p: -x[6],
        u_bounds=([150, -0.25], [600, 0.25]),
        x_bounds=([*-limit[:6], 22], limit),
        constraints=[dm.Constraint(lambda x, u, p: x[1] + ca.vertcat(x[0], -x[0]) / 2, lower=0)],
        terminal_constraints=[dm.Constraint(lambda x, p: x[:6], 0, 0)],
        language="casadi",
    )
    return sample(
        "Rocket landing",
        ocp,
        batch,
        centre=[0, 450, 0, 0, -50, 0, 28],
        spread=[80, 50, 0.2, 8, 8, 0.05, 2],
        vary={"gyration": 0.2, "impulse": 0.1},
    )
