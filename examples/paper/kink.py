"""A kink and its smoothing: minimise (z - theta²)² on [-1, 1].

The solution min(theta², 1) has no derivative at |theta| = 1. With `tau_min > 0` it is smooth.
"""

from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np

import jax_diffmpc as dm
from examples.paper.figures import save

TAUS = (0.0, 1e-3, 1e-2, 1e-1)


@jax.enable_x64(True)
def main(points: int = 600, output: str | Path = "results") -> dict[str, Any]:
    nlp = dm.NLP(
        n=1,
        params={"theta": 0.0},
        objective=lambda z, p: (z[0] - p["theta"] ** 2) ** 2,
        bounds=(-1.0, 1.0),
    )
    solver = dm.NLPSolver(nlp, on_failure="raise")

    def minimiser(theta: jax.Array, tau_min: float) -> jax.Array:
        return solver({"theta": theta}, tau_min=tau_min).z[0]

    sweep = jax.jit(jax.vmap(jax.value_and_grad(minimiser), in_axes=(0, None)))
    thetas, z, slope = np.linspace(-1.6, 1.6, points), {}, {}
    for tau in TAUS:
        z[tau], slope[tau] = map(np.asarray, sweep(thetas, tau))

    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(6.5, 5.5), layout="constrained")
    # Gaps keep the plot from joining the two sides of the derivative's jumps.
    gaps = np.flatnonzero(np.diff(np.abs(thetas) < 1)) + 1
    top.plot(thetas, z[0], "k", label=r"$\tau_{\min} = 0$")
    bottom.plot(np.insert(thetas, gaps, np.nan), np.insert(slope[0], gaps, np.nan), "k")
    for tau in TAUS[1:]:
        top.plot(thetas, z[tau], linewidth=1.2, label=rf"$\tau_{{\min}} = {tau:g}$")
        bottom.plot(thetas, slope[tau], linewidth=1.2)
    top.set(title="A kink and its smoothing", ylabel="solution $z$")
    top.legend(frameon=False)
    bottom.set(xlabel=r"$\theta$", ylabel=r"derivative $dz/d\theta$")
    save(figure, Path(output) / "paper_kink.png")
    return {"thetas": thetas, "z": z, "slope": slope}


if __name__ == "__main__":
    main()
