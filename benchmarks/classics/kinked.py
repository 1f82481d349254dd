"""Problems with kinks. With `restated`, each is the same problem as an expert would write it for a
smooth solver: with soft rows, more rows or more controls."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jax_diffmpc as dm
from benchmarks.classics.sampling import BATCH, sample
from benchmarks.problems import Benchmark

relu = jax.nn.relu


def rendezvous(batch: int = BATCH, restated: bool = False) -> Benchmark:
    """Approaches a station on a circular orbit with little fuel, in units of that orbit."""

    def ode(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        position, velocity = x[:2] + np.array([1, 0]), x[2:]
        gravity = position * (1 - (position @ position) ** -1.5)
        return jnp.concatenate([velocity, gravity + 2 * jnp.array([x[3], -x[2]]) + u])

    fuel = dm.Constraint(lambda x, u, p: u, 0, 0, soft=dm.Soft(l1=lambda p: p["fuel"]))
    ocp = dm.OCP(
        horizon=40,
        nx=4,
        nu=2,
        params={"fuel": 0.3},
        dynamics=dm.rk4(ode, 0.15),
        stage_cost=lambda x, u, p: x @ x + u @ u + (0 if restated else p["fuel"] * abs(u).sum()),
        terminal_cost=lambda x, p: 100 * x @ x,
        u_bounds=(-0.15, 0.15),
        constraints=[fuel] * restated,
    )
    spread = [0.05, 0.3, 0.05, 0.05]
    return sample(
        "Rendezvous, L1 fuel", ocp, batch, centre=[0] * 4, spread=spread, vary={"fuel": 0.5}
    )


def l1_tracking(batch: int = BATCH, restated: bool = False) -> Benchmark:
    """Brings a Van der Pol oscillator to rest. An L1 cost does so in finite time."""

    def ode(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        return jnp.array([x[1], p["mu"] * (1 - x[0] ** 2) * x[1] - x[0] + u[0]])

    error = dm.Constraint(lambda x, u, p: x, 0, 0, soft=dm.Soft(l1=lambda p: p["weights"]))
    ocp = dm.OCP(
        horizon=30,
        nx=2,
        nu=1,
        params={"mu": 1.0, "weights": np.array([1.0, 0.3])},
        dynamics=dm.rk4(ode, 0.15),
        stage_cost=lambda x, u, p: 0.2 * u @ u + (0 if restated else p["weights"] @ abs(x)),
        u_bounds=(-1.5, 1.5),
        constraints=[error] * restated,
    )
    vary = {"mu": 0.3, "weights": 0.5}
    return sample("Van der Pol, L1 error", ocp, batch, centre=[0, 0], spread=[2, 1.5], vary=vary)


def heating(batch: int = BATCH, restated: bool = False) -> Benchmark:
    """A heat pump in hours and degrees, with a band of comfort and a tariff that rises in tiers."""
    tiers, prices = np.array([0.0, 1, 2, 4]), np.array([1, 1.6, 2.5])
    bills = np.r_[0, np.cumsum(prices * np.diff(tiers))]

    def ode(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        air, wall = x
        heat = u[0] * (3 - 0.04 * air)
        return jnp.array([heat + wall - air, 0.1 * (air - wall) - p["loss"] * (wall - 2)])

    def cost(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        wear = 0.05 * u @ u
        if restated:
            return wear + prices[0] * u[0]
        discomfort = relu(20 - x[0]) + relu(x[0] - 23)
        return wear + jnp.interp(u[0], tiers, bills) + p["comfort"] * discomfort

    rows = [
        dm.Constraint(lambda x, u, p: x[0], 20, 23, soft=dm.Soft(l1=lambda p: p["comfort"])),
        dm.Constraint(
            lambda x, u, p: jnp.tile(u, 2), upper=tiers[1:3], soft=dm.Soft(l1=np.diff(prices))
        ),
    ]
    ocp = dm.OCP(
        horizon=48,
        nx=2,
        nu=1,
        params={"loss": 0.025, "comfort": 1.5},
        dynamics=dm.rk4(ode, 0.5),
        stage_cost=cost,
        u_bounds=(0, 4),
        constraints=rows * restated,
    )
    vary = {"loss": 0.4, "comfort": 0.5}
    return sample(
        "Heating, hinges and a tariff", ocp, batch, centre=[19, 16], spread=[4, 3], vary=vary
    )


def saturated_pendulum(batch: int = BATCH, restated: bool = False) -> Benchmark:
    """A model that clips its torque at the controller's bounds, as simulators do."""

    def ode(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        torque = u[0] if restated else jnp.clip(u[0], -p["limit"], p["limit"])
        return jnp.array([x[1], p["gravity"] * jnp.sin(x[0]) + 3 * torque])

    ocp = dm.OCP(
        horizon=30,
        nx=2,
        nu=1,
        params={"gravity": 10.0, "limit": 2.0},
        dynamics=dm.rk4(ode, 0.05),
        stage_cost=lambda x, u, p: x[0] ** 2 + 0.1 * x[1] ** 2 + 0.01 * u @ u,
        u_bounds=(lambda p: -p["limit"], lambda p: p["limit"]),
    )
    vary = {"gravity": 0.2, "limit": 0.2}
    return sample(
        "Pendulum, clipped torque", ocp, batch, centre=[0, 0], spread=[0.4, 0.5], vary=vary
    )


def battery(batch: int = BATCH, restated: bool = False) -> Benchmark:
    """Trades over a day, and loses energy both ways. The states are its charge and the hour.

    Restated, each way has a control of its own.
    """

    def flows(u: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (u[0], u[1]) if restated else (relu(u[0]), relu(-u[0]))

    def step(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        charge, discharge = flows(u)
        charged = p["efficiency"] * charge * (1 - 0.1 * x[0]) - discharge / p["efficiency"]
        return jnp.array([x[0] + charged, x[1] + 1])

    def cost(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        bought = u[0] - u[1] if restated else u[0]
        price = 1 + 0.5 * jnp.sin(x[1] / 2) + 0.2 * jnp.cos(1.3 * x[1])
        return price * bought + p["wear"] * bought**2

    ocp = dm.OCP(
        horizon=24,
        nx=2,
        nu=2 if restated else 1,
        params={"efficiency": 0.9, "wear": 0.2},
        dynamics=step,
        stage_cost=cost,
        u_bounds=(0 if restated else -0.4, 0.4),
        x_bounds=([0, -np.inf], [1, np.inf]),
    )
    vary = {"efficiency": 0.08, "wear": 0.7}
    return sample("Battery with losses", ocp, batch, centre=[0.5, 12], spread=[0.5, 12], vary=vary)


def wheel_speeds(batch: int = BATCH, restated: bool = False) -> Benchmark:
    """A differential drive, whose faster wheel bounds a 1-norm of its speed and its turning."""

    def ode(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        return jnp.array([u[0] * jnp.cos(x[2]), u[0] * jnp.sin(x[2]), u[1]])

    def fastest_wheel(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        speed, turning = u[0], p["half_track"] * u[1]
        if restated:
            return jnp.array([speed + turning, speed - turning])
        return abs(speed) + abs(turning)

    ocp = dm.OCP(
        horizon=25,
        nx=3,
        nu=2,
        params={"half_track": 0.3},
        dynamics=dm.rk4(ode, 0.15),
        stage_cost=lambda x, u, p: x[:2] @ x[:2] + 0.1 * u @ u,
        constraints=[dm.Constraint(fastest_wheel, -1 if restated else -np.inf, 1)],
    )
    centre, spread, vary = [-2, 0, 0], [1, 1.5, 1], {"half_track": 0.4}
    return sample("Robot, 1-norm limit", ocp, batch, centre=centre, spread=spread, vary=vary)


def worst_tank(batch: int = BATCH, restated: bool = False) -> Benchmark:
    """Three tanks in a row. The cost is the largest error, which restated is one more control."""

    def ode(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        outflow = p["drain"] * jnp.sqrt(x)
        return jnp.array([u[0], outflow[0], outflow[1] + u[1]]) - outflow

    def errors(x: jax.Array) -> jax.Array:
        return x - np.array([1.0, 1.0, 1.5])

    def cost(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        return p["effort"] * u[:2] @ u[:2] + (u[2] if restated else abs(errors(x)).max())

    largest = dm.Constraint(lambda x, u, p: jnp.r_[u[2] - errors(x), u[2] + errors(x)], lower=0)
    nu = 3 if restated else 2
    ocp = dm.OCP(
        horizon=30,
        nx=3,
        nu=nu,
        params={"drain": 0.5, "effort": 0.5},
        dynamics=dm.rk4(ode, 0.3),
        stage_cost=cost,
        u_bounds=([0, 0, -np.inf][:nu], [1, 1, np.inf][:nu]),
        constraints=[largest] * restated,
    )
    vary = {"drain": 0.2, "effort": 0.5}
    return sample("Tanks, largest error", ocp, batch, centre=[1.3] * 3, spread=[0.7] * 3, vary=vary)
