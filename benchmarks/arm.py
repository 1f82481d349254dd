"""A robot arm with seven joints, whose time goes into evaluating its model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jax_diffmpc as dm
from benchmarks.problems import Benchmark

JOINTS = 7
# Each joint turns about z or y, and the next sits further along the link's z.
_AXES = "zyzyzyz"
_LENGTHS = np.array([0.2, 0.2, 0.2, 0.2, 0.2, 0.1, 0.1])
_MASSES = np.array([4.0, 4.0, 3.0, 2.5, 1.7, 1.5, 0.5])
_INERTIAS = np.outer(_MASSES, [0.012, 0.011, 0.004])
_ROTORS, _FRICTION = 0.1, 0.5
_UP = np.array([0.0, 0.0, 1.0])


def _axis(joint: int) -> np.ndarray:
    return np.eye(3)["xyz".index(_AXES[joint])]


def _rotations(q: Any) -> list[Any]:
    """From each link's frame to its parent's."""
    turns = []
    for axis, sin, cos in zip(_AXES, jnp.sin(q), jnp.cos(q), strict=True):
        about_z = [[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]
        about_y = [[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]]
        turns.append(jnp.array(about_z if axis == "z" else about_y))
    return turns


def _torques(turns: list[Any], speeds: Any, accelerations: Any, gravity: float, masses: Any) -> Any:
    """Inverse dynamics, by the recursive Newton-Euler method."""
    spin, spin_rate, linear, loads = np.zeros(3), np.zeros(3), gravity * _UP, []

    def at(distance: float) -> Any:
        lever = distance * _UP
        return linear + jnp.cross(spin_rate, lever) + jnp.cross(spin, jnp.cross(spin, lever))

    for j, turn in enumerate(turns):
        spin, linear, own = turn.T @ spin, turn.T @ linear, speeds[j] * _axis(j)
        spin_rate = turn.T @ spin_rate + accelerations[j] * _axis(j) + jnp.cross(spin, own)
        spin = spin + own
        moment = _INERTIAS[j] * spin_rate + jnp.cross(spin, _INERTIAS[j] * spin)
        loads.append((masses[j] * at(_LENGTHS[j] / 2), moment))
        linear = at(_LENGTHS[j])

    force, moment, torques = np.zeros(3), np.zeros(3), []
    for j in reversed(range(JOINTS)):
        own_force, own_moment = loads[j]
        moment = moment + own_moment + jnp.cross(_LENGTHS[j] * _UP, force + own_force / 2)
        torques.insert(0, moment @ _axis(j))
        force, moment = turns[j] @ (force + own_force), turns[j] @ moment
    return jnp.array(torques)


def _hand(q: Any) -> Any:
    position = np.zeros(3)
    for length, turn in zip(_LENGTHS[::-1], _rotations(q)[::-1], strict=True):
        position = turn @ (position + length * _UP)
    return position


def _solve(matrix: Any, vector: Any) -> Any:
    """For a positive definite matrix."""
    factor = jax.scipy.linalg.cho_factor(matrix, lower=True)
    return jax.scipy.linalg.cho_solve(factor, vector)


def arm(*, batch: int = 128) -> Benchmark:
    """The hand moves to a target, under limits on the torques. The links' masses are parameters."""
    dt, still = 0.03, np.zeros(JOINTS)

    def step(x: Any, u: Any, p: Any) -> Any:
        q, speeds = x[:JOINTS], x[JOINTS:]
        turns = _rotations(q)
        inertia = jax.vmap(lambda unit: _torques(turns, still, unit, 0, p["masses"]))(
            np.eye(JOINTS)
        )
        bias = _torques(turns, speeds, still, 9.81, p["masses"]) + _FRICTION * speeds
        speeds = speeds + dt * _solve(inertia + _ROTORS * np.eye(JOINTS), u - bias)
        return jnp.hstack([q + dt * speeds, speeds])

    def misses(x: Any, p: Any) -> Any:
        q = x[:JOINTS]
        return jnp.hstack([10 * (_hand(q) - p["target"]), q - home, 0.5 * x[JOINTS:]])

    home = np.array([0.0, 0.5, 0.0, 1.2, 0.0, 0.8, 0.0])
    ocp = dm.OCP(
        horizon=20,
        nx=2 * JOINTS,
        nu=JOINTS,
        params={"masses": _MASSES, "target": np.array([0.55, 0.2, 0.5])},
        dynamics=step,
        stage_cost=dm.LeastSquares(lambda x, u, p: jnp.hstack([misses(x, p), 0.03 * u])),
        terminal_cost=dm.LeastSquares(misses, 5.0),
        u_bounds=(-45, 45),
    )
    x0 = np.hstack([home, still]) + 0.1 * np.random.RandomState(3).randn(batch, 2 * JOINTS)
    return Benchmark("Arm with 7 joints", ocp, x0, {})
