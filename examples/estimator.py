"""Estimation: learn the noise weights of a moving horizon estimator.

The estimator fits a pendulum's last states to its last angle readings, and must decide how far to
trust the sensor, the model and its earlier estimate. It learns that from runs whose true states
were recorded, by the gradient of its error through the whole sequence of windows.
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

DT, WINDOW, STEPS = 0.1, 8, 50
SENSOR_NOISE, GUSTS = 0.1, 0.5  # standard deviations of a reading, and of the disturbing torque
# The sensor's weight is fixed at 1, since scaling the whole cost would change no estimate.
FIRST_GUESS = {"gust_weight": 1e-4, "prior_weights": np.array([0.01, 0.001])}

Params = dict[str, Any]

pendulum = dm.rk4(lambda x, gust, p: jnp.array([x[1], gust[0] - jnp.sin(x[0])]), DT)


def misfit(x: jax.Array, p: Params) -> jax.Array:
    return (x[0] - p["reading"]) ** 2


# The solver chooses the window's first state, and the "controls" are the unknown gusts.
estimator = dm.OCP(
    horizon=WINDOW,
    nx=2,
    nu=1,
    params={**FIRST_GUESS, "prior": np.zeros(2), "reading": dm.PerStage(0.0)},
    free_x0=True,
    dynamics=pendulum,
    initial_cost=lambda x, p: p["prior_weights"] @ (x - p["prior"]) ** 2,
    stage_cost=lambda x, gust, p: misfit(x, p) + p["gust_weight"] * gust @ gust,
    terminal_cost=misfit,
)


def record(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The true states of one run, and its readings."""
    start, gusts, noise = jax.random.split(key, 3)
    _, states = jax.lax.scan(
        lambda x, gust: (pendulum(x, gust), x),
        jax.random.uniform(start, (2,), minval=-1),
        GUSTS * jax.random.normal(gusts, (STEPS, 1)),
    )
    return states, states[:, 0] + SENSOR_NOISE * jax.random.normal(noise, (STEPS,))


def main(steps: int = 100, output: str | Path = "results") -> dict[str, Any]:
    mhe = dm.MPC(estimator)

    def estimate(weights: Params, readings: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The latest state of each window, and whether it has derivatives."""

        def slide(last: dm.Solution, window: jax.Array) -> tuple[dm.Solution, Any]:
            params = {**weights, "prior": last.x[1], "reading": window}
            solution = mhe(last.x[1], params, guess=last.shift())
            return solution, (solution.x[-1], solution.differentiable)

        windows = readings[np.arange(STEPS - WINDOW)[:, None] + np.arange(WINDOW + 1)]
        first = mhe(jnp.zeros(2), {**weights, "reading": windows[0]})
        return jax.lax.scan(slide, first, windows[1:])[1]

    def error(logarithms: Params, states: jax.Array, readings: jax.Array) -> jax.Array:
        found, valid = jax.vmap(estimate, (None, 0))(jax.tree.map(jnp.exp, logarithms), readings)
        errors = jnp.sum((found - states[:, WINDOW + 1 :]) ** 2, axis=-1)
        return jnp.sqrt(jnp.where(valid, errors, 0).sum() / valid.sum())

    training, held_out = map(jax.vmap(record), jax.random.split(jax.random.key(0), (2, 16)))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.4, steps, alpha=0.1), b1=0.7, b2=0.9)

    @jax.jit
    def update(logarithms: Params, state: Any) -> tuple[Params, Any, jax.Array]:
        value, gradient = jax.value_and_grad(error)(logarithms, *training)
        change, state = optimiser.update(gradient, state)
        return optax.apply_updates(logarithms, change), state, value

    # Learning logarithms keeps the weights positive.
    logarithms = first = jax.tree.map(lambda weight: jnp.log(np.array(weight)), FIRST_GUESS)
    state, losses = optimiser.init(logarithms), []
    for _ in trange(steps, desc="tuning the estimator"):
        logarithms, state, value = update(logarithms, state)
        losses.append(float(value))
    weights = jax.tree.map(np.exp, logarithms)
    before, after = (float(jax.jit(error)(x, *held_out)) for x in (first, logarithms))
    print(f"error on new runs: {before:.3f} before, {after:.3f} after")
    ideal = (SENSOR_NOISE / GUSTS) ** 2
    print(f"gust weight: {weights['gust_weight']:.3f}, where the true variances give {ideal:.3f}")

    states, readings = (part[0] for part in held_out)
    pairs = ("before", FIRST_GUESS), ("after", weights)
    speeds = {label: jax.jit(estimate)(w, readings)[0][:, 1] for label, w in pairs}
    plot(losses, {"true": states[WINDOW + 1 :, 1], **speeds}, Path(output) / "estimator.png")
    return {"weights": weights, "error_before": before, "error_after": after}


def plot(losses: list[float], speeds: Params, path: Path) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    left.plot(losses, color="black")
    left.set(title="Estimation error", xlabel="gradient step", ylabel="root mean square")
    styles = {"true": ("0.8", 5), "before": ("C3", 1), "after": ("C0", 1.5)}
    for label, (color, width) in styles.items():
        times = DT * np.arange(WINDOW + 1, STEPS)
        right.plot(times, speeds[label], color=color, linewidth=width, label=label)
    right.set(title="The speed, which is not measured", xlabel="time (s)", ylabel="rad/s")
    right.legend(frameon=False)

    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
    plt.close(figure)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
