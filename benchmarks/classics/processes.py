"""Reactors and populations."""

from typing import Any

import casadi as ca
import numpy as np

import jax_diffmpc as dm
from benchmarks.classics.sampling import BATCH, sample
from benchmarks.problems import Benchmark


def stirred_tank(batch: int = BATCH) -> Benchmark:
    """Holds an exothermic reactor at its unstable steady state, in mol/l, kelvin and minutes.

    The control is the coolant's temperature above 300 K.
    """

    def ode(x: ca.SX, u: ca.SX, p: Any) -> ca.SX:
        concentration, temperature = ca.vertsplit(x)
        rate = p["rate"] * ca.exp(-8750 / temperature) * concentration
        cooling = p["transfer"] * (300 + u - temperature)
        return ca.vertcat(1 - concentration - rate, 350 - temperature + 209 * rate + cooling)

    steady, weights = np.array([0.5, 350]), np.array([100, 0.1])
    ocp = dm.OCP(
        horizon=40,
        nx=2,
        nu=1,
        params={"rate": 7.2e10, "transfer": 2.09},
        dynamics=dm.rk4(ode, 0.05, steps=2),
        stage_cost=dm.LeastSquares(lambda x, u, p: ca.vertcat(x - steady, u), [*weights, 0.01]),
        terminal_cost=dm.LeastSquares(lambda x, p: x - steady, 10 * weights),
        u_bounds=(-50, 50),
        x_bounds=([0, 280], [1, 380]),
        language="casadi",
    )
    return sample(
        "Stirred-tank reactor",
        ocp,
        batch,
        centre=[0.6, 335],
        spread=[0.3, 20],
        vary={"rate": 0.15, "transfer": 0.15},
    )


def economic_reactor(batch: int = BATCH) -> Benchmark:
    """The most profit from A -> B, by the feed rate. The cost is bilinear, and favours cycling."""

    def ode(x: ca.SX, u: ca.SX, p: Any) -> ca.SX:
        return u / 10 * (ca.DM([1, 0]) - x) + p["rate"] * x[0] * ca.DM([-1, 1])

    ocp = dm.OCP(
        horizon=30,
        nx=2,
        nu=1,
        params={"rate": 0.4, "price": 2.0},
        dynamics=dm.rk4(ode, 0.5, steps=2),
        stage_cost=lambda x, u, p: u * (0.5 - p["price"] * x[1]),
        u_bounds=(0, 20),
        x_bounds=(0, 1),
        language="casadi",
    )
    return sample(
        "Economic reactor",
        ocp,
        batch,
        centre=[0.5, 0.3],
        spread=[0.2, 0.2],
        vary={"rate": 0.3, "price": 0.2},
    )


def fishing(batch: int = BATCH) -> Benchmark:
    """Calms Lotka-Volterra cycles. The control has no cost, so there is a singular arc."""

    def ode(x: ca.SX, u: ca.SX, p: Any) -> ca.SX:
        return x * (ca.vertcat(1 - x[1], x[0] - 1) - p["catch"] * u)

    dt = 0.2
    ocp = dm.OCP(
        horizon=60,
        nx=2,
        nu=1,
        params={"catch": np.array([0.4, 0.2])},
        dynamics=dm.rk4(ode, dt),
        stage_cost=lambda x, u, p: dt * ca.sumsqr(x - 1),
        terminal_cost=lambda x, p: dt * ca.sumsqr(x - 1),
        u_bounds=(0, 1),
        x_bounds=(0, np.inf),
        language="casadi",
    )
    return sample(
        "Lotka-Volterra fishing",
        ocp,
        batch,
        centre=[0.5, 0.7],
        spread=[0.2, 0.2],
        vary={"catch": 0.25},
    )


def stiff_kinetics(batch: int = BATCH) -> Benchmark:
    """Robertson's reactions in a fed tank: time constants from a millisecond to a minute.

    The short-lived species is in units of 1e-4. The control is the dilution rate.
    """

    def ode(x: ca.SX, u: ca.SX, p: Any) -> ca.SX:
        a, b, c = x[0], 1e-4 * x[1], x[2]
        first, second, back = ca.vertsplit(p["rates"] * ca.vertcat(a, b**2, b * c))
        reactions = ca.vertcat(back - first, 1e4 * (first - second - back), second)
        return reactions + u * (ca.DM([1, 0, 0]) - x)

    ocp = dm.OCP(
        horizon=20,
        nx=3,
        nu=1,
        params={"rates": np.array([0.04, 3e7, 1e4]), "target": 0.15},
        dynamics=dm.collocation(ode, 3.0),
        stage_cost=dm.LeastSquares(lambda x, u, p: ca.vertcat(x[2] - p["target"], u), [100, 10]),
        terminal_cost=dm.LeastSquares(lambda x, p: x[2] - p["target"], 1000),
        u_bounds=(0, 0.2),
        language="casadi",
    )
    return sample(
        "Stiff kinetics, collocation",
        ocp,
        batch,
        centre=[0.8, 0.2, 0.2],
        spread=[0.15, 0.1, 0.15],
        vary={"rates": 0.3, "target": 0.4},
    )
