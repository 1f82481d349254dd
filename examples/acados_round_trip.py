"""Import a problem from acados, tune it here, and export it as C again.

The controller swings a pendulum towards a target, but sees only 0.4 s ahead, and so it overshoots.
Gradients through the closed loop tune its terminal weight, which then stands in for the future
that it cannot see. acados itself runs the controller before and after.

This needs acados: see docs/acados.md.
"""

from pathlib import Path
from typing import Any

import casadi as ca
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from tqdm import trange

import jax_diffmpc as dm

DT, HORIZON, DURATION = 0.1, 4, 40
WEIGHTS = np.array([10.0, 0.1, 0.3])  # of angle, velocity and torque
STARTS = np.array([[1.5, 0.0], [-1.0, 0.5], [0.5, 1.0], [-0.6, -0.6]])


def acados_problem() -> Any:
    """The controller as an acados user would have it."""
    ocp = dm.acados.import_acados().AcadosOcp()
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    ocp.model.name, ocp.model.x, ocp.model.u = "pendulum", x, u
    ocp.model.xdot = ca.SX.sym("xdot", 2)
    ocp.model.f_expl_expr = ca.vertcat(x[1], u - ca.sin(x[0]))

    ocp.cost.Vx, ocp.cost.Vu = np.eye(3, 2), np.eye(3, 1, -2)
    ocp.cost.W, ocp.cost.yref = np.diag(WEIGHTS), np.zeros(3)
    ocp.cost.Vx_e, ocp.cost.W_e, ocp.cost.yref_e = np.eye(2), np.diag([3.0, 0.03]), np.zeros(2)

    ocp.constraints.idxbu = np.array([0])
    ocp.constraints.lbu, ocp.constraints.ubu = np.array([-1.5]), np.array([1.5])
    ocp.constraints.x0 = STARTS[0]

    if hasattr(ocp.solver_options, "N_horizon"):
        ocp.solver_options.N_horizon = HORIZON
    else:  # acados 0.2.2
        ocp.dims.N = HORIZON
    ocp.solver_options.tf, ocp.solver_options.nlp_solver_type = HORIZON * DT, "SQP"
    return ocp


plant = dm.rk4(lambda x, u, p: jnp.array([x[1], u[0] - jnp.sin(x[0])]), DT)


def step_cost(x: Any, u: Any) -> jax.Array:
    return DT * WEIGHTS @ jnp.concatenate([x, u]) ** 2 / 2


def run_in_acados(solver: Any) -> tuple[np.ndarray, float]:
    """The closed loop from each start: its states, and its mean cost."""
    states, cost, advance = np.zeros((len(STARTS), DURATION + 1, 2)), 0.0, jax.jit(plant)
    states[:, 0] = STARTS
    for path in states:
        for step in range(DURATION):
            u = solver.solve_for_x0(path[step].copy())
            cost += float(step_cost(path[step], u)) / len(STARTS)
            path[step + 1] = advance(path[step], u)
    return states, cost


def main(steps: int = 60, output: Path = Path("results/acados_round_trip")) -> dict[str, Any]:
    original = acados_problem()
    ocp = dm.acados.from_ocp(original)
    mpc = dm.MPC(ocp)

    def as_params(logarithms: jax.Array) -> dict[str, jax.Array]:
        return {"W_e": jnp.diag(jnp.exp(logarithms))}

    def loss(logarithms: jax.Array, tau_min: float) -> jax.Array:
        def advance(x: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            u = mpc(x, as_params(logarithms), tau_min=tau_min).u[0]
            return plant(x, u), step_cost(x, u)

        costs = jax.vmap(lambda x0: jax.lax.scan(advance, x0, length=DURATION)[1])(STARTS)
        return costs.sum(axis=1).mean()

    optimiser = optax.adam(0.15)

    @jax.jit
    def update(logarithms: jax.Array, state: Any) -> tuple[jax.Array, Any, jax.Array]:
        # Smoothing lets a saturated torque pass on a gradient.
        value, gradient = jax.value_and_grad(loss)(logarithms, 1e-3)
        change, state = optimiser.update(gradient, state)
        return optax.apply_updates(logarithms, change), state, value

    logarithms = jnp.log(jnp.diag(ocp.params["W_e"]))
    state, losses = optimiser.init(logarithms), []
    for _ in (bar := trange(steps, desc="tuning")):
        logarithms, state, value = update(logarithms, state)
        losses.append(float(value))
        bar.set_postfix(cost=f"{value:.3f}")

    params, output = as_params(logarithms), Path(output)
    tuned = dm.acados.to_ocp(ocp, params, name="tuned_pendulum")
    before, cost_before = run_in_acados(dm.acados.build(original))
    after, cost_after = run_in_acados(dm.acados.build(tuned, output / "c_code"))
    print(f"Closed-loop cost in acados: {cost_before:.3f} before, {cost_after:.3f} after.")
    print(f"The tuned controller's C code is in {output / 'c_code'}.")

    plot(losses, before[0], after[0], output / "acados_round_trip.png")
    return {
        "params": params,
        "cost_before": cost_before,
        "cost_after": cost_after,
        "predicted_cost": float(loss(logarithms, 0.0)),
    }


def plot(losses: list[float], before: np.ndarray, after: np.ndarray, path: Path) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    left.plot(losses)
    left.set(title="Tuning", xlabel="gradient step", ylabel="closed-loop cost")
    for label, states in ("original", before), ("tuned and exported", after):
        right.plot(DT * np.arange(DURATION + 1), states[:, 0], label=label)
    right.axhline(0, color="grey", linewidth=0.5)
    right.set(title="Run by acados", xlabel="time (s)", ylabel="angle (rad)")
    right.legend()
    figure.savefig(path, dpi=150)
    plt.close(figure)


if __name__ == "__main__":
    main()
