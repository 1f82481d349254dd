"""Cars."""

from typing import Any

import casadi as ca
import numpy as np

import jax_diffmpc as dm
from benchmarks.classics.mechanisms import GRAVITY
from benchmarks.classics.sampling import BATCH, sample
from benchmarks.problems import Benchmark


def _kinematic_bicycle(x: ca.SX, u: ca.SX, p: Any) -> ca.SX:
    """The state is position, heading and speed. The controls are acceleration and steering."""
    heading, speed = x[2], x[3]
    turn = ca.tan(u[1]) / p["wheelbase"]
    return ca.vertcat(speed * ca.vertcat(ca.cos(heading), ca.sin(heading), turn), u[0])


def obstacles(batch: int = BATCH) -> Benchmark:
    """Drives to a goal behind three discs."""
    goal = np.array([30, 0, 0, 0])

    def clearance(x: ca.SX, p: Any) -> ca.SX:
        offsets = p["centres"] - ca.repmat(x[:2].T, 3, 1)
        return ca.sum2(offsets**2) - p["radii"] ** 2

    ocp = dm.OCP(
        horizon=40,
        nx=4,
        nu=2,
        params={
            "wheelbase": 2.7,
            "centres": np.array([[10, 0.8], [16, -2.5], [22, 1.5]]),
            "radii": np.full(3, 2.0),
        },
        dynamics=dm.rk4(_kinematic_bicycle, 0.2),
        stage_cost=dm.LeastSquares(
            lambda x, u, p: ca.vertcat(x - goal, u), [0.1, 0.1, 0.1, 0.1, 1, 10]
        ),
        terminal_cost=dm.LeastSquares(lambda x, p: x - goal, 10),
        u_bounds=([-4, -0.5], [3, 0.5]),
        x_bounds=([-np.inf, -6, -np.inf, 0], [np.inf, 6, np.inf, 10]),
        constraints=[dm.Constraint(lambda x, u, p: clearance(x, p), lower=0)],
        terminal_constraints=[dm.Constraint(clearance, lower=0)],
        language="casadi",
    )
    return sample(
        "Car among obstacles",
        ocp,
        batch,
        centre=[0, 0, 0, 3],
        spread=[1, 3, 0.3, 2],
        vary={"wheelbase": 0.1, "centres": 0.15, "radii": 0.25},
    )


def parking(batch: int = BATCH) -> Benchmark:
    """Ends exactly in a bay by the kerb. At rest, the linearised car cannot move sideways."""
    ocp = dm.OCP(
        horizon=50,
        nx=4,
        nu=2,
        params={"wheelbase": 2.7},
        dynamics=dm.rk4(_kinematic_bicycle, 0.25),
        stage_cost=lambda x, u, p: ca.sumsqr(u) + 0.1 * x[3] ** 2,
        u_bounds=([-1.5, -0.6], [1.5, 0.6]),
        x_bounds=([-10, -0.3, -np.inf, -2], [10, 5, np.inf, 2]),
        terminal_constraints=[dm.Constraint(lambda x, p: x, 0, 0)],
        language="casadi",
    )
    return sample(
        "Parallel parking",
        ocp,
        batch,
        centre=[3, 2.5, 0, 0],
        spread=[4, 0.5, 0.2, 0],
        vary={"wheelbase": 0.15},
    )


def minimum_time(batch: int = BATCH) -> Benchmark:
    """A lap under a varying speed limit.

    The lap time is a control, which the last state remembers so that all stages can agree on it.
    """
    horizon = 50

    def ode(x: ca.SX, u: ca.SX, p: Any) -> ca.SX:
        return u[1] * ca.vertcat(x[1], u[0] - p["drag"] * x[1])

    def speeding(x: ca.SX, p: Any) -> ca.SX:
        return x[1] - 1 + p["bends"] * ca.sin(2 * np.pi * x[0])

    step = dm.rk4(ode, 1 / horizon)
    ocp = dm.OCP(
        horizon=horizon,
        nx=3,
        nu=2,
        params={"drag": 1.0, "bends": 0.5},
        dynamics=lambda x, u, p: ca.vertcat(step(x[:2], u, p), u[1]),
        stage_cost=lambda x, u, p: u[1] / horizon,
        u_bounds=([0, 0.1], [1, 10]),
        constraints=[
            dm.Constraint(lambda x, u, p: speeding(x, p), upper=0),
            dm.Constraint(lambda x, u, p: u[1] - x[2], 0, 0, stages=range(1, horizon)),
        ],
        terminal_constraints=[
            dm.Constraint(speeding, upper=0),
            dm.Constraint(lambda x, p: x[0], 1, 1),
        ],
        language="casadi",
    )
    return sample(
        "Minimum time",
        ocp,
        batch,
        centre=[0, 0.15, 0],
        spread=[0.1, 0.15, 0],
        vary={"drag": 0.3, "bends": 0.3},
    )


def soft_lane(batch: int = BATCH) -> Benchmark:
    """Takes a bend near the tyres' limit. The lane and the slip are soft, and may start violated.

    The state is offset, heading error, the two body velocities, yaw rate and steering angle.
    """
    mass, inertia, front, rear = 1500, 2500, 1.2, 1.5

    def ode(x: ca.SX, u: ca.SX, p: Any) -> ca.SX:
        offset, heading, ahead, sideways, yaw, steering = ca.vertsplit(x)

        def tyre(slip: ca.SX, lever: float) -> ca.SX:
            load = mass * GRAVITY * lever / (front + rear)
            return p["grip"] * load * ca.sin(1.5 * ca.atan(8 * slip))

        at_front = tyre(steering - ca.atan((sideways + front * yaw) / ahead), rear)
        at_rear = tyre(-ca.atan((sideways - rear * yaw) / ahead), front)
        along = ahead * ca.cos(heading) - sideways * ca.sin(heading)
        return ca.vertcat(
            ahead * ca.sin(heading) + sideways * ca.cos(heading),
            yaw - p["curvature"] * along / (1 - p["curvature"] * offset),
            u[0] - at_front * ca.sin(steering) / mass + sideways * yaw,
            (at_front * ca.cos(steering) + at_rear) / mass - ahead * yaw,
            (front * at_front * ca.cos(steering) - rear * at_rear) / inertia,
            u[1],
        )

    cruise, weights = np.array([0, 0, 20, 0, 0, 0]), np.array([1, 10, 0.5, 0.1, 0.1, 1])
    limit, soft = np.array([1, 0.08]), dm.Soft(l1=100, l2=100)
    ocp = dm.OCP(
        horizon=40,
        nx=6,
        nu=2,
        params={"grip": 0.8, "curvature": 0.012},
        dynamics=dm.rk4(ode, 0.06),
        stage_cost=dm.LeastSquares(lambda x, u, p: ca.vertcat(x - cruise, u), [*weights, 0.2, 10]),
        terminal_cost=dm.LeastSquares(lambda x, p: x - cruise, 10 * weights),
        u_bounds=([-6, -0.6], [2, 0.6]),
        constraints=[
            dm.Constraint(lambda x, u, p: ca.vertcat(x[0], x[3] / x[2]), -limit, limit, soft=soft)
        ],
        language="casadi",
    )
    return sample(
        "Lane keeping, soft limits",
        ocp,
        batch,
        centre=cruise,
        spread=[1.5, 0.15, 4, 1, 0.2, 0.03],
        vary={"grip": 0.3, "curvature": 0.6},
    )
