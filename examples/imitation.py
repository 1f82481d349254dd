"""Imitation: recover an expert's cost weights and its pendulum's mass from its controls.

The expert is an MPC whose parameters the learner cannot see. The learner is the same MPC with wrong
parameters, and follows the gradient of the difference between their planned torques.
"""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from tqdm import tqdm, trange

import jax_diffmpc as dm

DT, HORIZON, MAX_TORQUE = 0.1, 20, 3.0
EXPERT = {"angle_weight": 8.0, "speed_weight": 0.5, "mass": 1.5}
FIRST_GUESS = {"angle_weight": 1.0, "speed_weight": 2.0, "mass": 0.6}

Params = dict[str, Any]


def pendulum(x: jax.Array, u: jax.Array, p: Params) -> jax.Array:
    """The angle is zero when upright."""
    angle, speed = x
    return jnp.array([speed, jnp.sin(angle) + u[0] / p["mass"]])


def state_cost(x: jax.Array, p: Params) -> jax.Array:
    return p["angle_weight"] * x[0] ** 2 + p["speed_weight"] * x[1] ** 2


def main(steps: int = 200, output: str | Path = "results") -> dict[str, Any]:
    ocp = dm.OCP(
        horizon=HORIZON,
        nx=2,
        nu=1,
        params=FIRST_GUESS,
        dynamics=dm.rk4(pendulum, DT),
        # The torque's weight is fixed, since scaling the whole cost would change no control.
        stage_cost=lambda x, u, p: state_cost(x, p) + 0.5 * u @ u,
        terminal_cost=state_cost,
        u_bounds=(-MAX_TORQUE, MAX_TORQUE),
    )
    plan = jax.vmap(dm.MPC(ocp), in_axes=(0, None))
    starts = jax.random.uniform(jax.random.key(0), (64, 2), minval=-1.5, maxval=1.5)
    expert = plan(starts, EXPERT)

    def loss(logarithms: Params) -> jax.Array:
        learner = plan(starts, jax.tree.map(jnp.exp, logarithms))
        errors = jnp.mean((learner.u - expert.u) ** 2, axis=(1, 2))
        return jnp.where(learner.differentiable & expert.success, errors, 0).mean()

    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, steps, alpha=0.2), b1=0.8, b2=0.95)

    @jax.jit
    def update(logarithms: Params, state: Any) -> tuple[Params, Any, jax.Array]:
        value, gradient = jax.value_and_grad(loss)(logarithms)
        change, state = optimiser.update(gradient, state)
        return optax.apply_updates(logarithms, change), state, value

    # Learning logarithms keeps the parameters positive.
    logarithms = {name: jnp.log(np.array(value)) for name, value in FIRST_GUESS.items()}
    state, params, history, losses = optimiser.init(logarithms), FIRST_GUESS, [FIRST_GUESS], []
    for step in trange(steps, desc="imitating"):
        logarithms, state, value = update(logarithms, state)
        if step % max(steps // 10, 1) == 0:
            tqdm.write(f"step {step:3}  loss {value:.1e}  {describe(params)}")
        params = {name: float(np.exp(logarithms[name])) for name in EXPERT}
        history.append(params)
        losses.append(float(value))
    print(f"learned: {describe(params)}\nexpert:  {describe(EXPERT)}")

    torques = {"expert": expert.u, "before": plan(starts, FIRST_GUESS).u}
    torques["after"] = plan(starts, params).u
    plot(losses, history, torques, Path(output) / "imitation.png")
    return {"params": params, "losses": losses}


def describe(params: Params) -> str:
    return "  ".join(f"{name} {value:.3f}" for name, value in params.items())


def plot(losses: list[float], history: list[Params], torques: Params, path: Path) -> None:
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    left.semilogy(losses, color="black")
    left.set(title="Imitation loss", xlabel="gradient step", ylabel="mean squared torque error")

    for name, truth in EXPERT.items():
        (line,) = middle.plot([params[name] for params in history], label=name.replace("_", " "))
        middle.axhline(truth, color=line.get_color(), linestyle=":")
    middle.set(title="Parameters (dotted: the expert's)", xlabel="gradient step")
    middle.legend(frameon=False)

    shown = np.abs(torques["expert"]).sum(axis=(1, 2)).argmax()
    styles = {"expert": ("0.8", 5), "before": ("C3", 1.5), "after": ("C0", 1.5)}
    for label, (color, width) in styles.items():
        values, times = torques[label][shown, :, 0], DT * np.arange(HORIZON + 1)
        right.stairs(values, times, baseline=None, color=color, linewidth=width, label=label)
    right.set(title="One plan, before and after learning", xlabel="time (s)", ylabel="torque")
    right.legend(frameon=False)

    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
    plt.close(figure)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
