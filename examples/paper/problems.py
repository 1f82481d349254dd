"""The paper's cart-pole and chain, in either modelling language. The benchmarks use them too."""

from types import SimpleNamespace
from typing import Any

import casadi as ca
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jax_diffmpc as dm

# The few functions that the two languages spell differently.
LANGUAGES = {
    "jax": SimpleNamespace(
        sin=jnp.sin,
        cos=jnp.cos,
        join=lambda *parts: jnp.hstack(parts),
        norm=jnp.linalg.norm,
        row=lambda matrix, i: matrix[i],
        quadratic=lambda matrix, v: v @ matrix @ v,
    ),
    "casadi": SimpleNamespace(
        sin=ca.sin,
        cos=ca.cos,
        join=ca.vertcat,
        norm=ca.norm_2,
        row=lambda matrix, i: matrix[i, :].T,
        quadratic=lambda matrix, v: v.T @ (matrix @ v),
    ),
}


def cart_pole(language: Any = "casadi") -> dm.OCP:
    """The cart's mass theta enters the dynamics, the cost and a constraint."""
    m = LANGUAGES[language]
    horizon, dt, tip, length, gravity = 50, 0.04, 0.1, 0.8, 9.81
    weights = np.diag([2e3, 2e3, 2e-2, 2e-2])

    def ode(x: Any, u: Any, p: Any) -> Any:
        sin, cos, spin, force = m.sin(x[1]), m.cos(x[1]), x[3], u[0]
        inertia = p["theta"] + tip - tip * cos**2
        swing = -tip * length * sin * spin**2
        return m.join(
            x[2],
            spin,
            (swing + tip * gravity * cos * sin + force) / inertia,
            ((swing + force) * cos + (p["theta"] + tip) * gravity * sin) / (length * inertia),
        )

    return dm.OCP(
        horizon=horizon,
        nx=4,
        nu=1,
        params={"theta": 1.2},
        dynamics=dm.rk4(ode, dt),
        stage_cost=lambda x, u, p: dt * (p["theta"] * m.quadratic(weights, x) + 0.2 * u[0] ** 2),
        terminal_cost=lambda x, p: p["theta"] * m.quadratic(weights, x),
        u_bounds=(-80, 80),
        constraints=[dm.Constraint(lambda x, u, p: p["theta"] * x[0], -1.5, 1.5)],
        language=language,
    )


def cart_pole_sweep(points: int) -> tuple[np.ndarray, np.ndarray]:
    """The initial state, with the pole level, and the values of theta."""
    return np.array([0, np.pi / 2, 0, 0]), np.linspace(1.05, 1.4, points)


def _chain_ode(m: Any, masses: int) -> Any:
    links = masses - 1

    def ode(x: Any, u: Any, p: Any) -> Any:
        positions = [np.zeros(3)] + [x[3 * i : 3 * i + 3] for i in range(links)]
        free = [x[3 * i : 3 * i + 3] for i in range(links, 2 * links - 1)]
        velocities = [np.zeros(3), *free, u]
        forces = []
        for i in range(links):
            stiffness, rest, damping = (m.row(p[name], i) for name in "DLC")
            r = positions[i + 1] - positions[i]
            spring = stiffness / p["m"][i] * (1 - rest / m.norm(r)) * r
            forces.append(spring + damping * (velocities[i + 1] - velocities[i]))
        gravity = np.array([0, 0, -9.81])
        pulls = [forces[i + 1] - forces[i] + m.row(p["w"], i) + gravity for i in range(links - 1)]
        return m.join(*free, u, *pulls)

    return ode


def _straight_chain(masses: int) -> np.ndarray:
    links = masses - 1
    state = np.zeros(6 * links - 3)
    state[: 3 * links : 3] = 0.198 * np.arange(1, masses)
    return state


def chain(masses: int = 3, language: Any = "casadi") -> dm.OCP:
    """Masses on springs, steered by the velocity of the last. Three have 113 parameters."""
    m = LANGUAGES[language]
    links, dt, straight = masses - 1, 0.2, _straight_chain(masses)
    nx = straight.size
    state_weights = np.full(nx, 2.0)
    state_weights[3 * links - 3 : 3 * links] = 2 * links
    params = {
        "m": np.full(links, 0.033),
        "D": np.ones((links, 3)),
        "L": np.full((links, 3), 0.033),
        "C": np.full((links, 3), 0.1),
        "w": np.zeros((links - 1, 3)),
        "Q": np.diag(state_weights),
        "R": 0.02 * np.eye(3),
    }

    def accelerations(hanging: np.ndarray) -> np.ndarray:
        x = ca.DM(np.concatenate([hanging, straight[hanging.size :]]))
        values = {name: ca.DM(value) for name, value in params.items()}
        slope = _chain_ode(LANGUAGES["casadi"], masses)(x, ca.DM.zeros(3), values)
        return slope.full().ravel()[3 * links :]

    rest = straight.copy()
    rest[: 3 * links - 3] = scipy.optimize.root(accelerations, rest[: 3 * links - 3], tol=1e-14).x

    return dm.OCP(
        horizon=40,
        nx=nx,
        nu=3,
        params=params,
        dynamics=dm.rk4(_chain_ode(m, masses), dt, steps=2),
        stage_cost=lambda x, u, p: (
            dt * (m.quadratic(p["Q"], x - rest) + m.quadratic(p["R"], u)) / 2
        ),
        terminal_cost=lambda x, p: m.quadratic(p["Q"], x - rest) / 2,
        u_bounds=(-1, 1),
        language=language,
    )


def chain_starts(masses: int, count: int) -> np.ndarray:
    """Initial states near the straight chain, a row each."""
    straight = _straight_chain(masses)
    return straight + 0.02 * np.random.RandomState(7).randn(count, straight.size)
