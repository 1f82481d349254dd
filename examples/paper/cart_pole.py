"""The cart-pole's first control and its derivative in the cart's mass, theta.

The exact derivative matches finite differences, and jumps where a multiplier leaves zero.
`tau_min` smooths the jumps. A derivative taken with the Gauss-Newton Hessian is simply wrong.
"""

import itertools
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from tqdm import tqdm

import jax_diffmpc as dm
from examples.paper.figures import save
from examples.paper.problems import cart_pole, cart_pole_sweep

TAUS = (0.0, 1e-3, 1e-2)
STEP = 1e-6


def gauss_newton_qp(ocp: dm.OCP) -> dm.OCP:
    """The problem with its dynamics linearised along the trajectory in `p["x"]` and `p["u"]`.

    The cost is quadratic and the constraints are linear already. Linearised at a solution, this QP
    has the same solution and the same KKT system, but for the curvature of the dynamics. So its
    derivative is the one that a Gauss-Newton Hessian gives, which the library never returns.
    """

    def linearised(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        point, offset = (p["x"], p["u"]), (x - p["x"], u - p["u"])
        value, change = jax.jvp(lambda x, u: ocp.dynamics(x, u, p), point, offset)
        return value + change

    trajectory = {"x": dm.PerStage(np.zeros(ocp.nx)), "u": dm.PerStage(np.zeros(ocp.nu))}
    return replace(ocp, params=ocp.params | trajectory, dynamics=linearised)


@jax.enable_x64(True)
def main(points: int = 350, output: str | Path = "results") -> dict[str, Any]:
    ocp = cart_pole("jax")
    x0, thetas = cart_pole_sweep(points)
    mpc = dm.MPC(ocp, tol=1e-10, on_failure="raise")
    qp = dm.MPC(gauss_newton_qp(ocp), on_failure="raise")

    def first_control(theta: jax.Array, tau_min: float, guess: Any) -> tuple[jax.Array, Any]:
        solution = mpc(x0, {"theta": theta}, tau_min=tau_min, guess=guess)
        return solution.u[0, 0], solution

    def first_control_of_qp(theta: jax.Array, at: dm.Solution) -> jax.Array:
        u = jnp.pad(at.u, ((0, 1), (0, 0)))  # the last stage has no control
        return qp(x0, {"theta": theta, "x": at.x, "u": u}, guess=at).u[0, 0]

    sweep = jax.jit(jax.vmap(jax.value_and_grad(first_control, has_aux=True), (0, None, 0)))
    exact = jax.vmap(lambda theta: mpc(x0, {"theta": theta}))(thetas)
    u0, slope = {}, {}
    for tau in tqdm(TAUS, desc="tau_min"):
        (u0[tau], _), slope[tau] = sweep(thetas, tau, exact)
    above, below = (sweep(thetas + step, 0.0, exact)[0][0] for step in (STEP, -STEP))
    qp_u0, qp_slope = jax.vmap(jax.value_and_grad(first_control_of_qp))(thetas, exact)

    results = {
        "thetas": thetas,
        "u0": u0,
        "slope": slope,
        "differences": (above - below) / (2 * STEP),
        "gauss_newton_u0": qp_u0,
        "gauss_newton_slope": qp_slope,
        "multipliers": {
            "force": exact.multipliers.u_bounds[..., 0],
            "position": exact.multipliers.constraints[0][..., 0],
        },
    }
    results = jax.tree.map(np.asarray, results)
    plot(results, Path(output) / "paper_cart_pole.png")
    return results


def plot(results: dict[str, Any], path: Path) -> None:
    figure, axes = plt.subplots(4, sharex=True, figsize=(9, 9.5), layout="constrained")
    control, derivative, wrong, active = axes
    thetas = results["thetas"]
    for panel in derivative, wrong:
        panel.plot(thetas, results["differences"], "0.8", linewidth=5, label="finite differences")
        panel.set(ylabel=r"$du_0/d\theta$")
    for tau, color in zip(TAUS, ("k", "C0", "C1"), strict=True):
        style = {"color": color, "linewidth": 1.2, "label": rf"$\tau_{{\min}} = {tau:g}$"}
        control.plot(thetas, results["u0"][tau], **style)
        derivative.plot(thetas, results["slope"][tau], **style)
    wrong.plot(thetas, results["slope"][0], "k", linewidth=1.2, label="exact Hessian")
    wrong.plot(thetas, results["gauss_newton_slope"], "C3", label="Gauss-Newton Hessian")
    control.set(title="The cart-pole's first control and its derivative", ylabel="$u_0$")

    # Near theta = 1.21 the control is so steep that its slope would flatten the rest of the plot.
    for panel, top in (derivative, 130), (wrong, 200):
        panel.set_ylim(-50, top)
    peak = results["slope"][0].argmax()
    if (height := results["slope"][0][peak]) > 130:
        derivative.text(thetas[peak] + 0.005, 110, f"off the scale: {height:.0f}", fontsize=9)

    for name, multipliers in results["multipliers"].items():
        for stage, sizes in enumerate(np.abs(multipliers).T):
            changes = np.flatnonzero(np.diff(sizes > 1e-6))
            if changes.size:
                active.plot(thetas, sizes / sizes.max(), label=f"{name} at stage {stage}")
            for change, panel in itertools.product(changes, axes):
                panel.axvline(thetas[change : change + 2].mean(), c="0.5", lw=0.7, ls=":")
    active.set(title="The bounds that become active or inactive", ylabel="multiplier / its peak")
    active.set(xlabel=r"$\theta$ (dotted: the active set changes)")
    for panel in axes:
        panel.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    save(figure, path)


if __name__ == "__main__":
    main()
