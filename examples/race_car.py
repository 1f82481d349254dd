"""A race car on a track that is given as a table learns how much grip its tyres have, and where.

The track's curvature is a spline through 2,000 surveyed points. The grip is a second table, whose
values are parameters of the MPC. An expert knows that one bend is wet. The learner sees only how
the expert plans its speed, and fits the grip so that it would plan the same.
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

LENGTH, HALF_WIDTH, GRAVITY = 600.0, 3.0, 9.81
DISTANCES = np.linspace(0, LENGTH, 2000)
MARKERS = np.linspace(0, LENGTH, 13)
TRUE_GRIP = 1.0 - 0.4 * np.exp(-(((MARKERS - 300) / 70) ** 2))

curvature = dm.Table(DISTANCES, 0.03 * np.sin(DISTANCES / 24) + 0.01 * np.sin(DISTANCES / 61))


def car(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
    """Along the centre line, to its left, the heading against it, and the speed.

    The controls are the tyres' forces along and across the car, as shares of its weight.
    """
    distance, offset, heading, speed = x
    bend = curvature(distance)
    progress = speed * jnp.cos(heading) / (1 - offset * bend)
    turning = GRAVITY * u[1] / speed - bend * progress
    return jnp.array([progress, speed * jnp.sin(heading), turning, GRAVITY * u[0]])


def controller() -> dm.MPC:
    def beyond_grip(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        return u @ u - dm.Table(MARKERS, p["grip"])(x[0]) ** 2

    def cost(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        return 0.01 * (x[3] - 35) ** 2 + 0.1 * x[1] ** 2 + 10 * x[2] ** 2 + u @ u

    ocp = dm.OCP(
        horizon=20,
        nx=4,
        nu=2,
        params={"grip": TRUE_GRIP},
        dynamics=dm.rk4(car, dt=0.1),
        stage_cost=cost,
        terminal_cost=lambda x, p: 5 * cost(x, jnp.zeros(2), p),
        constraints=[
            dm.Constraint(beyond_grip, upper=0),
            dm.Constraint(lambda x, u, p: x[1], -HALF_WIDTH, HALF_WIDTH, soft=dm.Soft(l2=10)),
        ],
    )
    return dm.MPC(ocp)


def main(steps: int = 150, output: str | Path = "results") -> dict[str, Any]:
    mpc = controller()
    starts = jnp.array([[distance, 0, 0, 14.0] for distance in np.linspace(0, LENGTH - 30, 96)])
    recorded = jax.vmap(mpc)(starts)

    def loss(grip: jax.Array) -> jax.Array:
        planned = jax.vmap(lambda x0: mpc(x0, {"grip": grip}))(starts)
        errors = jnp.mean((planned.u - recorded.u) ** 2, axis=(1, 2))
        return jnp.where(planned.differentiable & recorded.success, errors, 0).mean()

    optimiser = optax.adam(optax.cosine_decay_schedule(0.04, steps), b1=0.8)

    @jax.jit
    def update(grip: Any, state: Any) -> tuple[Any, Any, jax.Array]:
        value, gradient = jax.value_and_grad(loss)(grip)
        change, state = optimiser.update(gradient, state)
        return optax.apply_updates(grip, change), state, value

    # Grip that is never used has no gradient, so the first guess errs on the low side.
    grip = jnp.full(MARKERS.size, 0.5)
    state, losses = optimiser.init(grip), []
    for _ in (bar := trange(steps, desc="training")):
        grip, state, value = update(grip, state)
        losses.append(float(value))
        bar.set_postfix(loss=f"{value:.1e}", refresh=False)

    print(f"The grip is within {np.abs(grip - TRUE_GRIP).max():.3f} of the truth at every marker.")
    plot(losses, np.asarray(grip), Path(output) / "race_car.png")
    return {"grip": grip, "losses": losses}


def plot(losses: list[float], grip: np.ndarray, path: Path) -> None:
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    left.semilogy(losses, color="black", linewidth=1)
    left.set(title="Imitation loss", xlabel="gradient step", ylabel="mean squared force error")
    true, learned = (jax.vmap(dm.Table(MARKERS, values))(DISTANCES) for values in (TRUE_GRIP, grip))
    middle.plot(DISTANCES, true, color="0.8", linewidth=5, label="true")
    middle.plot(DISTANCES, learned, color="C0", label="learned")
    middle.set(title="Grip", xlabel="distance (m)", ylabel="friction coefficient")
    middle.legend(frameon=False)
    step = DISTANCES[1]
    line = step * np.cumsum(np.exp(1j * step * np.cumsum(curvature.values)))
    figure.colorbar(right.scatter(line.real, line.imag, c=learned, s=12), label="learned grip")
    right.set(title="The track", xlabel="m", ylabel="m", aspect="equal")

    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
    plt.close(figure)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
