"""Q-learning, with the MPC as the value function.

`mpc(x).cost` is the value V(x), and `mpc(x, u0=u).cost` is the action value Q(x, u). This MPC sees
only three steps ahead. Temporal differences teach its terminal cost to stand for all later steps.
The plant is linear, so away from the bounds the Riccati equation says what the answer should be.
"""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import scipy.linalg
from tqdm import trange

import jax_diffmpc as dm

DT, MAX_FORCE, AGENTS = 0.2, 2.0, 64
A, B = np.array([[1, DT], [0, 1]]), np.array([[DT**2 / 2], [DT]])  # a cart
Q, R = np.diag([1.0, 0.1]), np.array([[0.5]])


def plant(x: jax.Array, u: jax.Array) -> jax.Array:
    return A @ x + B @ u


def step_cost(x: jax.Array, u: jax.Array) -> jax.Array:
    return x @ Q @ x + u @ R @ u


def main(steps: int = 300, output: str | Path = "results") -> dict[str, Any]:
    first = params = {"root": 0.5 * jnp.eye(2)}
    ocp = dm.OCP(
        horizon=3,
        nx=2,
        nu=1,
        params=params,
        dynamics=lambda x, u, p: plant(x, u),
        stage_cost=lambda x, u, p: step_cost(x, u),
        # Learning a square root of the weight keeps the cost convex.
        terminal_cost=lambda x, p: jnp.sum((p["root"] @ x) ** 2),
        u_bounds=(-MAX_FORCE, MAX_FORCE),
    )
    mpc = dm.MPC(ocp)

    def explore(params: Any, x: jax.Array, key: jax.Array) -> tuple[jax.Array, ...]:
        """One step of the greedy policy, with noise."""
        greedy = mpc(x, params)
        u = jnp.where(greedy.success, greedy.u[0], 0) + 0.3 * jax.random.normal(key, (1,))
        u = jnp.clip(u, -MAX_FORCE, MAX_FORCE)
        return x, u, step_cost(x, u), plant(x, u)

    def loss(params: Any, transitions: tuple[jax.Array, ...]) -> jax.Array:
        def squared_difference(x: Any, u: Any, cost: Any, following: Any) -> jax.Array:
            action_value = mpc(x, params, u0=u)
            value = mpc(following, jax.lax.stop_gradient(params))  # the target is held fixed
            difference = cost + value.cost - action_value.cost
            return jnp.where(action_value.differentiable & value.success, difference**2, 0)

        return jax.vmap(squared_difference)(*transitions).mean()

    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, steps), b1=0.5)

    @jax.jit
    def update(params: Any, state: Any, step: int) -> tuple[Any, Any, jax.Array]:
        keys = jax.random.split(jax.random.fold_in(jax.random.key(0), step), AGENTS + 1)
        starts = jax.random.uniform(keys[0], (AGENTS, 2), minval=-0.7, maxval=0.7)
        transitions = jax.vmap(explore, in_axes=(None, 0, 0))(params, starts, keys[1:])
        value, gradient = jax.value_and_grad(loss)(params, transitions)
        change, state = optimiser.update(gradient, state)
        return optax.apply_updates(params, change), state, value

    state, roots = optimiser.init(params), [params["root"]]
    for step in (bar := trange(steps, desc="learning")):
        params, state, value = update(params, state, step)
        roots.append(params["root"])
        bar.set_postfix(squared_td_error=f"{value:.1e}", refresh=False)

    @jax.jit
    def rollout(params: Any) -> tuple[jax.Array, jax.Array]:
        def advance(x: jax.Array, _: None) -> tuple[jax.Array, Any]:
            solution = mpc(x, params)
            u = jnp.where(solution.success, solution.u[0], 0)
            return plant(x, u), (step_cost(x, u), x[0])

        costs, positions = jax.lax.scan(advance, jnp.array([1.0, 0.0]), length=60)[1]
        return costs.sum(), positions

    (cost_before, before), (cost_after, after) = rollout(first), rollout(params)
    weights = np.array([root.T @ root for root in np.array(roots)])
    riccati = scipy.linalg.solve_discrete_are(A, B, Q, R)
    print(f"Terminal weight:\n{weights[-1].round(3)}\nRiccati's:\n{riccati.round(3)}")
    print(f"Closed-loop cost: {cost_before:.3f} before, {cost_after:.3f} after.")

    plot(weights, riccati, before, after, Path(output) / "q_learning.png")
    return {
        "weight": weights[-1],
        "cost_before": float(cost_before),
        "cost_after": float(cost_after),
    }


def plot(weights: np.ndarray, riccati: np.ndarray, before: Any, after: Any, path: Path) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for label, (i, j) in {"position": (0, 0), "speed": (1, 1), "cross term": (0, 1)}.items():
        (line,) = left.plot(weights[:, i, j], label=label)
        left.axhline(riccati[i, j], color=line.get_color(), linestyle=":")
    left.set(title="Terminal weight (dotted: Riccati's)", xlabel="gradient step")
    left.legend(frameon=False)
    right.axhline(0, color="grey", linewidth=0.5)
    right.plot(DT * np.arange(len(before)), before, color="C3", label="before")
    right.plot(DT * np.arange(len(after)), after, color="C0", label="after")
    right.set(title="The greedy policy", xlabel="time (s)", ylabel="position (m)")
    right.legend(frameon=False)

    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
    plt.close(figure)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
