"""A network inside the MPC's dynamics learns the force that the model leaves out.

An expert steers a pendulum that has friction. The learner's model has none, but adds the output of
a network to the acceleration. The weights are parameters of the MPC, so the solver differentiates
with respect to them. The learner sees only the expert's torques, and never the friction itself.
"""

from collections.abc import Callable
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

DT, HORIZON = 0.1, 12


def friction(speed: jax.Array) -> jax.Array:
    """Dry friction, smoothed, and air drag."""
    return -0.6 * jnp.tanh(3 * speed) - 0.1 * speed**3


def controller(residual: Callable[[jax.Array, Any], jax.Array], params: Any) -> dm.MPC:
    def pendulum(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        angle, speed = x
        return jnp.array([speed, u[0] - jnp.sin(angle) + residual(speed, p)])

    ocp = dm.OCP(
        horizon=HORIZON,
        nx=2,
        nu=1,
        params=params,
        dynamics=dm.euler(pendulum, DT),
        stage_cost=lambda x, u, p: 5 * x[0] ** 2 + x[1] ** 2 + 0.1 * u @ u,
        terminal_cost=lambda x, p: 10 * x @ x,
        u_bounds=(-5.0, 5.0),
    )
    return dm.MPC(ocp)


def main(steps: int = 400, output: str | Path = "results") -> dict[str, Any]:
    network_key, train_key, test_key = jax.random.split(jax.random.key(0), 3)
    # The solver is a Newton method, so the activation should be smooth.
    first = network = eqx.nn.MLP(
        "scalar", "scalar", width_size=16, depth=1, activation=jnp.tanh, key=network_key
    )
    expert = controller(lambda speed, p: friction(speed), None)
    learner = controller(lambda speed, p: p["network"](speed), {"network": network})

    def loss(network: eqx.nn.MLP, key: jax.Array) -> jax.Array:
        def error(x0: jax.Array) -> jax.Array:
            wanted, planned = expert(x0), learner(x0, {"network": network})
            squares = jnp.mean((planned.u - wanted.u) ** 2)
            return jnp.where(planned.differentiable & wanted.success, squares, 0)

        return jax.vmap(error)(jax.random.uniform(key, (32, 2), minval=-2, maxval=2)).mean()

    optimiser = optax.adam(optax.cosine_decay_schedule(0.08, steps), b2=0.9)

    @eqx.filter_jit
    def update(network: eqx.nn.MLP, state: Any, key: jax.Array) -> tuple[Any, Any, jax.Array]:
        value, gradient = eqx.filter_value_and_grad(loss)(network, key)
        change, state = optimiser.update(gradient, state)
        return eqx.apply_updates(network, change), state, value

    state, losses = optimiser.init(eqx.filter(network, eqx.is_array)), []
    for step in (bar := trange(steps, desc="training")):
        network, state, value = update(network, state, jax.random.fold_in(train_key, step))
        losses.append(float(value))
        bar.set_postfix(loss=f"{value:.1e}", refresh=False)

    evaluate = eqx.filter_jit(loss)
    loss_before, loss_after = (float(evaluate(net, test_key)) for net in (first, network))
    print(f"Squared torque error on new states: {loss_before:.1e} before, {loss_after:.1e} after.")

    plot(losses, first, network, Path(output) / "residual_dynamics.png")
    return {"network": network, "loss_before": loss_before, "loss_after": loss_after}


def plot(losses: list[float], before: eqx.nn.MLP, after: eqx.nn.MLP, path: Path) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    left.semilogy(losses, color="black", linewidth=1)
    left.set(title="Imitation loss", xlabel="gradient step", ylabel="mean squared torque error")
    speeds = np.linspace(-2, 2, 200)
    right.plot(speeds, friction(speeds), color="0.8", linewidth=5, label="true friction")
    right.plot(speeds, jax.vmap(before)(speeds), color="C3", label="network before")
    right.plot(speeds, jax.vmap(after)(speeds), color="C0", label="network after")
    right.set(title="The missing force", xlabel="speed (rad/s)", ylabel="acceleration (rad/s²)")
    right.legend(frameon=False)

    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
    plt.close(figure)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
