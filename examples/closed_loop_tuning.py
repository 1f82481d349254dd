"""Closed-loop tuning: descend the cost of a rollout on a plant that the MPC models wrongly.

The MPC believes in a light cart with an instant motor. The real cart is heavier and its motor lags,
so it overshoots. Gradients through every solve of the rollout find weights that make up for this.

A saturated control has no derivative in the weights. `tau_min` gives it one by smoothing the
bounds, and is annealed so that the last steps tune nearly the controller that will be used.
"""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from tqdm import trange

import jax_diffmpc as dm

DT, DURATION, MAX_FORCE = 0.1, 60, 1.0
TRUE_MASS, MOTOR_LAG = 1.6, 0.3
WEIGHTS = np.array([10.0, 0.1])  # of position and speed, in the cost that we care about


def step_cost(x: jax.Array, u: jax.Array, weights: Any) -> jax.Array:
    return weights @ x**2 + 0.1 * u @ u


def plant(state: jax.Array, u: jax.Array) -> jax.Array:
    position, speed, force = state
    force += DT / MOTOR_LAG * (u[0] - force)
    speed += DT * force / TRUE_MASS
    return jnp.array([position + DT * speed, speed, force])


def main(steps: int = 100, output: str | Path = "results") -> dict[str, Any]:
    ocp = dm.OCP(
        horizon=15,
        nx=2,
        nu=1,
        params={"weights": WEIGHTS},
        dynamics=dm.rk4(lambda x, u, p: jnp.array([x[1], u[0]]), DT),
        stage_cost=lambda x, u, p: step_cost(x, u, p["weights"]),
        terminal_cost=lambda x, p: p["weights"] @ x**2,
        u_bounds=(-MAX_FORCE, MAX_FORCE),
    )
    mpc = dm.MPC(ocp)
    starts = jnp.zeros((8, 3)).at[:, 0].set(jnp.linspace(0.25, 2, 8))

    def loss(logarithms: jax.Array, tau_min: Any) -> tuple[jax.Array, jax.Array]:
        """The mean cost of the rollouts, and their positions."""
        params = {"weights": jnp.exp(logarithms)}

        def advance(carry: Any, _: None) -> tuple[Any, Any]:
            state, guess = carry
            solution = mpc(state[:2], params, guess=guess, tau_min=tau_min)
            u = jnp.where(solution.success, solution.u[0], 0)  # coast if a solve fails
            u = jnp.where(solution.differentiable, u, jax.lax.stop_gradient(u))
            cost = DT * step_cost(state[:2], u, WEIGHTS)
            return (plant(state, u), solution.shift()), (cost, state[0])

        def rollout(start: jax.Array) -> tuple[jax.Array, jax.Array]:
            guess = mpc(start[:2], params, tau_min=tau_min)
            return jax.lax.scan(advance, (start, guess), length=DURATION)[1]

        costs, positions = jax.vmap(rollout)(starts)
        return costs.sum(axis=1).mean(), positions

    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, steps), b1=0.7)

    @jax.jit
    def update(logarithms: jax.Array, state: Any, tau_min: float) -> tuple[Any, Any, jax.Array]:
        (value, _), gradient = jax.value_and_grad(loss, has_aux=True)(logarithms, tau_min)
        change, state = optimiser.update(gradient, state)
        return optax.apply_updates(logarithms, change), state, value

    first = logarithms = jnp.log(WEIGHTS)
    state, losses, taus = optimiser.init(logarithms), [], np.geomspace(1e-1, 1e-4, steps)
    for step in (bar := trange(steps, desc="tuning")):
        logarithms, state, value = update(logarithms, state, taus[step])  # compiles only once
        losses.append(float(value))
        bar.set_postfix(cost=f"{value:.3f}", tau_min=f"{taus[step]:.0e}", refresh=False)

    evaluate = jax.jit(loss)
    cost_before, before = evaluate(first, 0.0)
    cost_after, after = evaluate(logarithms, 0.0)
    weights = np.exp(logarithms)
    print(f"Weights: {WEIGHTS} before, {weights.round(2)} after.")
    print(f"Closed-loop cost without smoothing: {cost_before:.3f} before, {cost_after:.3f} after.")

    plot(losses, taus, before[-1], after[-1], Path(output) / "closed_loop_tuning.png")
    return {
        "weights": weights,
        "cost_before": float(cost_before),
        "cost_after": float(cost_after),
        "overshoot_before": -float(before.min()),
        "overshoot_after": -float(after.min()),
    }


def plot(losses: list[float], taus: np.ndarray, before: Any, after: Any, path: Path) -> None:
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    left.plot(losses, color="black")
    left.set(title="Closed-loop cost, with smoothing", xlabel="gradient step")
    middle.semilogy(taus, color="black")
    middle.set(title="tau_min", xlabel="gradient step")
    right.axhline(0, color="grey", linewidth=0.5)
    right.plot(DT * np.arange(DURATION), before, color="C3", label="before")
    right.plot(DT * np.arange(DURATION), after, color="C0", label="after")
    right.set(title="The real cart", xlabel="time (s)", ylabel="position (m)")
    right.legend(frameon=False)

    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
    plt.close(figure)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
