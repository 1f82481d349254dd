"""Meta-learning: a controller that adapts to a new mass in one gradient step.

A cart of unknown mass is driven for a moment by the MPC, which believes in a mass of its own. One
gradient step on how badly the MPC predicted that trial then changes its parameters. Meta-learning
chooses where that step starts and how far it goes in each parameter, so that the adapted controller
does well. Its gradient passes through the inner gradient, and so is a second derivative of the MPC.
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

DT, TRIAL, DURATION, TAU_MIN = 0.1, 5, 30, 1e-3
START = np.array([1.0, 0.0])
TRAINING_MASSES, NEW_MASSES = np.geomspace(0.4, 3.0, 8), np.geomspace(0.45, 2.7, 15)


def cart(x: jax.Array, u: jax.Array, mass: Any) -> jax.Array:
    speed = x[1] + DT * u[0] / mass
    return jnp.array([x[0] + DT * speed, speed])


def step_cost(x: jax.Array, u: jax.Array, speed_weight: Any = 0.1) -> jax.Array:
    return 10 * x[0] ** 2 + speed_weight * x[1] ** 2 + 0.01 * u @ u


def main(steps: int = 150, output: str | Path = "results") -> dict[str, Any]:
    ocp = dm.OCP(
        horizon=15,
        nx=2,
        nu=1,
        params={"mass": 1.0, "speed_weight": 0.1},
        dynamics=lambda x, u, p: cart(x, u, p["mass"]),
        stage_cost=lambda x, u, p: step_cost(x, u, p["speed_weight"]),
        u_bounds=(-5, 5),
    )
    mpc = dm.MPC(ocp)

    def drive(logarithms: Any, mass: jax.Array, length: int) -> tuple[jax.Array, jax.Array]:
        """The cost of a run, and how far off the MPC's predictions of the speed were."""
        params = jax.tree.map(jnp.exp, logarithms)

        def advance(x: jax.Array, _: None) -> tuple[jax.Array, Any]:
            solution = mpc(x, params, tau_min=TAU_MIN)
            plan = solution.u[0], solution.x[1, 1]
            # Masking the plan itself keeps a failed solve out of the derivatives of every order.
            u, predicted = (
                jnp.where(solution.differentiable, part, jax.lax.stop_gradient(part))
                for part in plan
            )
            reached = cart(x, u, mass)
            return reached, (DT * step_cost(x, u), jnp.log1p((predicted - reached[1]) ** 2))

        costs, errors = jax.lax.scan(advance, jnp.asarray(START), length=length)[1]
        return costs.sum(), errors.sum()

    def adapt(meta: Any, mass: jax.Array) -> Any:
        gradient = jax.grad(lambda logarithms: drive(logarithms, mass, TRIAL)[1])(meta["start"])
        return jax.tree.map(lambda p, rate, g: p - rate * g, meta["start"], meta["rates"], gradient)

    def costs(meta: Any, masses: jax.Array) -> jax.Array:
        return jax.vmap(lambda mass: drive(adapt(meta, mass), mass, DURATION)[0])(masses)

    @jax.jit
    def informed(masses: jax.Array) -> jax.Array:
        """The costs of a controller that is told each mass."""
        return jax.vmap(lambda m: drive({"mass": jnp.log(m)}, m, DURATION)[0])(masses)

    least = informed(TRAINING_MASSES)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, steps))

    @jax.jit
    def update(meta: Any, state: Any) -> tuple[Any, Any, jax.Array]:
        value, gradient = jax.value_and_grad(lambda m: (costs(m, TRAINING_MASSES) / least).mean())(
            meta
        )
        change, state = optimiser.update(gradient, state)
        return optax.apply_updates(meta, change), state, value - 1

    start = {name: np.log(np.float32(value)) for name, value in ocp.params.items()}
    first = meta = {"start": start, "rates": jax.tree.map(np.zeros_like, start)}
    state, losses = optimiser.init(meta), []
    for _ in (bar := trange(steps, desc="meta-learning")):
        meta, state, value = update(meta, state)
        losses.append(float(value))
        bar.set_postfix(excess=f"{value:.2%}", refresh=False)

    evaluate = jax.jit(costs)
    excess = {
        name: np.asarray(evaluate(chosen, NEW_MASSES) / informed(NEW_MASSES) - 1)
        for name, chosen in [
            ("untrained", first),
            ("before its step", meta | {"rates": first["rates"]}),
            ("after one step", meta),
        ]
    }
    for name, values in excess.items():
        print(f"Cost above that of a controller that knows the mass, {name}: {values.mean():.1%}")
    plot(losses, excess, Path(output) / "meta_learning.png")
    return {name: float(values.mean()) for name, values in excess.items()}


def plot(losses: list[float], excess: dict[str, np.ndarray], path: Path) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    left.plot(100 * np.array(losses), color="black")
    left.set(title="Excess cost after one step, %", xlabel="meta-gradient step")
    for name, values in excess.items():
        right.plot(NEW_MASSES, 100 * values, label=name)
    right.set(title="Excess cost on new masses, %", xlabel="mass (kg)")
    right.legend(frameon=False)

    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
    plt.close(figure)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
