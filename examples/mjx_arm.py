"""An MJX arm as the dynamics, whose controller's weights are tuned by gradient descent.

The MPC plans with `mjx.step` of an arm with an empty hand. The real arm, also simulated by MJX,
carries a payload, so it sags below its targets. Gradients through every solve and every step of
the simulator find weights that make up for this.

The model has no joint limits or contacts, so MJX's constraint solver does not run. The motors'
limits are the MPC's bounds. This example also needs `pip install mujoco-mjx`.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import mujoco
import numpy as np
import optax
from mujoco import mjx
from tqdm import trange

import jax_diffmpc as dm

DT, DURATION, MAX_TORQUE, PAYLOAD = 0.04, 40, 12.0, 0.3
LENGTHS = np.array([0.5, 0.4])
TARGETS = np.array([[0.6, -0.3], [0.4, 0.1], [0.3, -0.6], [0.7, 0.0]])
START = np.array([0.0, 0.5, 0.0, 0.0])  # two angles and their speeds
WEIGHTS = np.array([1.0, 0.01, 0.001])  # of the hand's error, the speeds and the torques

ARM = """
<mujoco>
  <option timestep="{dt}"/>
  <default>
    <joint axis="0 -1 0" damping="0.2" armature="0.05"/>
    <geom type="capsule" size="0.03" mass="0.5" contype="0"/>
  </default>
  <worldbody>
    <body>
      <joint name="shoulder"/>
      <geom fromto="0 0 0 0 0 -{upper}"/>
      <body pos="0 0 -{upper}">
        <joint name="elbow"/>
        <geom fromto="0 0 0 0 0 -{lower}"/>
        <geom type="sphere" pos="0 0 -{lower}" mass="{payload}"/>
      </body>
    </body>
  </worldbody>
  <actuator><motor joint="shoulder"/><motor joint="elbow"/></actuator>
</mujoco>
"""


def simulator(payload: float) -> Callable[[jax.Array, jax.Array], jax.Array]:
    xml = ARM.format(dt=DT, upper=LENGTHS[0], lower=LENGTHS[1], payload=payload)
    model = mjx.put_model(mujoco.MjModel.from_xml_string(xml))
    data = mjx.make_data(model)

    def step(x: jax.Array, u: jax.Array) -> jax.Array:
        after = mjx.step(model, data.replace(qpos=x[:2], qvel=x[2:], ctrl=u))
        return jnp.concatenate([after.qpos, after.qvel])

    return step


def hand(x: jax.Array) -> jax.Array:
    angles = jnp.cumsum(x[:2])
    return jnp.array([LENGTHS @ jnp.sin(angles), -LENGTHS @ jnp.cos(angles)])


def state_cost(x: jax.Array, p: Any) -> jax.Array:
    error = hand(x) - p["target"]
    return p["weights"][0] * error @ error + p["weights"][1] * x[2:] @ x[2:]


def main(steps: int = 25, output: str | Path = "results") -> dict[str, Any]:
    believed, plant = simulator(payload=0.0), simulator(PAYLOAD)
    ocp = dm.OCP(
        horizon=12,
        nx=4,
        nu=2,
        params={"weights": WEIGHTS, "target": TARGETS[0]},
        dynamics=lambda x, u, p: believed(x, u),
        stage_cost=lambda x, u, p: state_cost(x, p) + p["weights"][2] * u @ u,
        terminal_cost=state_cost,
        u_bounds=(-MAX_TORQUE, MAX_TORQUE),
    )
    mpc = dm.MPC(ocp)

    def loss(logarithms: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The mean cost of reaching for each target, and the hand's paths."""

        def rollout(target: jax.Array) -> tuple[jax.Array, jax.Array]:
            params = {"weights": jnp.exp(logarithms), "target": target}

            def advance(carry: Any, _: None) -> tuple[Any, Any]:
                x, guess = carry
                solution = mpc(x, params, guess=guess)
                u = jnp.where(solution.success, solution.u[0], 0)  # go limp if a solve fails
                u = jnp.where(solution.differentiable, u, jax.lax.stop_gradient(u))
                cost = DT * (jnp.sum((hand(x) - target) ** 2) + 1e-4 * u @ u)
                return (plant(x, u), solution.shift()), (cost, hand(x))

            start = jnp.asarray(START)
            return jax.lax.scan(advance, (start, mpc(start, params)), length=DURATION)[1]

        costs, paths = jax.vmap(rollout)(TARGETS)
        return costs.sum(axis=1).mean(), paths

    optimiser = optax.adam(optax.cosine_decay_schedule(0.3, steps), b1=0.7)
    evaluate = jax.jit(jax.value_and_grad(loss, has_aux=True))
    logarithms = jnp.log(WEIGHTS)
    state, losses = optimiser.init(logarithms), []
    (cost_before, before), _ = evaluate(logarithms)
    for _ in (bar := trange(steps, desc="tuning")):
        (value, _), gradient = evaluate(logarithms)
        change, state = optimiser.update(gradient, state)
        logarithms = optax.apply_updates(logarithms, change)
        losses.append(float(value))
        bar.set_postfix(cost=f"{value:.4f}", refresh=False)

    (cost_after, after), _ = evaluate(logarithms)
    weights = np.exp(logarithms)
    misses = [np.linalg.norm(paths[:, -1] - TARGETS, axis=1).mean() for paths in (before, after)]
    print(f"Weights: {WEIGHTS} before, {weights} after.")
    print(f"Closed-loop cost: {cost_before:.4f} before, {cost_after:.4f} after.")
    print(f"The hand ends {misses[0]:.3f} m from its target before, {misses[1]:.3f} m after.")

    plot(losses, before, after, Path(output) / "mjx_arm.png")
    return {
        "weights": weights,
        "cost_before": float(cost_before),
        "cost_after": float(cost_after),
        "miss_before": float(misses[0]),
        "miss_after": float(misses[1]),
    }


def plot(losses: list[float], before: Any, after: Any, path: Path) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
    left.plot(losses, color="black")
    left.set(title="Closed-loop cost", xlabel="gradient step")
    for paths, color, label in (before, "C3", "before"), (after, "C0", "after"):
        right.plot(*paths.T, color=color)[0].set_label(label)
    right.plot(*TARGETS.T, "k+", markersize=10, label="targets")
    right.set(title="The real hand", xlabel="x (m)", ylabel="z (m)", aspect="equal")
    right.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))

    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
    plt.close(figure)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
