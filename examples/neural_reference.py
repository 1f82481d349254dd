"""A network sets an MPC's reference, and is trained end to end through the closed loop.

A ferry should cross a river along a straight line. Its MPC respects the limits of the engine but
knows nothing of the current, so it drifts. A network that sees the ferry's state moves the point
that the MPC aims at. Its only teacher is the cost of the crossing.
"""

from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from tqdm import trange

import jax_diffmpc as dm

DT, DURATION = 0.2, 35
DOCK = np.array([2.0, 0.0])


def still_water(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
    """The state is a position and a velocity through the water."""
    return jnp.concatenate([x[2:], u - x[2:]])


def current(across: Any) -> jax.Array:
    """The river's speed, which is highest in midstream."""
    return -0.7 * jnp.exp(-(across**2))


def plant(x: jax.Array, u: jax.Array) -> jax.Array:
    return x + DT * still_water(x, u, None).at[1].add(current(x[0]))


def draw_starts(key: jax.Array, count: int) -> jax.Array:
    offsets = jax.random.uniform(key, (count,), minval=-0.4, maxval=0.4)
    return jnp.zeros((count, 4)).at[:, 0].set(-2.0).at[:, 1].set(offsets)


def main(steps: int = 200, output: str | Path = "results") -> dict[str, Any]:
    ocp = dm.OCP(
        horizon=10,
        nx=4,
        nu=2,
        params={"reference": DOCK},
        dynamics=dm.euler(still_water, DT),
        stage_cost=lambda x, u, p: jnp.sum((x[:2] - p["reference"]) ** 2) + 0.3 * u @ u,
        u_bounds=(-1.0, 1.0),
    )
    mpc = dm.MPC(ocp)

    def loss(network: eqx.nn.MLP, starts: jax.Array, tau_min: Any) -> tuple[jax.Array, jax.Array]:
        """The mean cost of the crossings, and their paths."""

        def advance(x: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            solution = mpc(x, {"reference": DOCK + network(x)}, tau_min=tau_min)
            u = jnp.where(solution.success, solution.u[0], 0)  # drift if a solve fails
            x = plant(x, jnp.where(solution.differentiable, u, jax.lax.stop_gradient(u)))
            return x, x[:2]

        paths = jax.vmap(lambda x0: jax.lax.scan(advance, x0, length=DURATION)[1])(starts)
        return jnp.mean(0.4 * (paths[..., 0] - DOCK[0]) ** 2 + 10 * paths[..., 1] ** 2), paths

    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, steps))

    @eqx.filter_jit
    def update(network: eqx.nn.MLP, state: Any, key: jax.Array) -> tuple[Any, Any, jax.Array]:
        # Smoothing lets a saturated engine pass on a gradient.
        differentiate = eqx.filter_value_and_grad(loss, has_aux=True)
        (value, _), gradient = differentiate(network, draw_starts(key, 8), 1e-2)
        change, state = optimiser.update(gradient, state)
        return eqx.apply_updates(network, change), state, value

    network_key, train_key, test_key = jax.random.split(jax.random.key(0), 3)
    network = eqx.nn.MLP(4, 2, width_size=32, depth=2, activation=jnp.tanh, key=network_key)
    # With a last layer of zeros, training starts from the plain MPC.
    first = network = eqx.tree_at(
        lambda net: (net.layers[-1].weight, net.layers[-1].bias), network, replace_fn=jnp.zeros_like
    )
    state, losses = optimiser.init(eqx.filter(network, eqx.is_array)), []
    for step in (bar := trange(steps, desc="training")):
        network, state, value = update(network, state, jax.random.fold_in(train_key, step))
        losses.append(float(value))
        bar.set_postfix(cost=f"{value:.3f}", refresh=False)

    evaluate, starts = eqx.filter_jit(loss), draw_starts(test_key, 8)
    before, after = (np.asarray(evaluate(net, starts, 0.0)[1]) for net in (first, network))
    drift_before, drift_after = (float(np.abs(paths[..., 1]).mean()) for paths in (before, after))
    print(f"Mean distance from the line: {drift_before:.3f} before, {drift_after:.3f} after.")

    plot(losses, before, after, Path(output) / "neural_reference.png")
    return {
        "network": network,
        "drift_before": drift_before,
        "drift_after": drift_after,
        "arrivals": after[:, -1],
    }


def plot(losses: list[float], before: np.ndarray, after: np.ndarray, path: Path) -> None:
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(10, 3.4), width_ratios=(2, 3), layout="constrained"
    )
    left.plot(losses, color="black")
    left.set(title="Cost of a crossing", xlabel="gradient step")

    across, along = np.meshgrid(np.linspace(-1.25, 1.25, 11), [0.52, -0.15])
    right.quiver(across, along, 0 * across, current(across), color="0.8", scale=8, width=0.004)
    for paths, color, label in (before, "C3", "MPC alone"), (after, "C0", "with the network"):
        lines = right.plot(paths[..., 0].T, paths[..., 1].T, color=color, linewidth=1)
        lines[0].set_label(label)
    right.plot(*DOCK, "k*", markersize=12, label="dock")
    right.set(title="Crossings from new starts (arrows: the current)", ylim=(-0.9, 0.6))
    right.set(xlabel="across the river", ylabel="along the river")
    right.legend(frameon=False, loc="lower left")

    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
    plt.close(figure)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
