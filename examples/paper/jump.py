"""A jump: minimise (z - 1)(z + 1) z² - theta z on [-0.75, 0.75].

Near theta = 0 there are two local minima, and the guess picks one. Where a minimum vanishes, the
solution jumps to the other. A derivative describes its own branch and gives no warning of this.
"""

from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np

import jax_diffmpc as dm
from examples.paper.figures import save

LIMIT = 0.75
GUESSES = (-1.0, 0.0, 1.0)


def objective(z: Any, theta: Any) -> Any:
    return (z - 1) * (z + 1) * z**2 - theta * z


@jax.enable_x64(True)
def main(points: int = 200, output: str | Path = "results") -> dict[str, Any]:
    nlp = dm.NLP(
        n=1,
        params={"theta": 0.0},
        objective=lambda z, p: objective(z[0], p["theta"]),
        bounds=(-LIMIT, LIMIT),
    )
    solver = dm.NLPSolver(nlp, on_failure="raise")
    sweep = jax.vmap(lambda theta, guess: solver({"theta": theta}, guess=guess), (0, None))
    thetas = np.linspace(-1, 1, points)
    z = {guess: np.asarray(sweep(thetas, np.array([guess])).z[:, 0]) for guess in GUESSES}

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    grid = np.linspace(-LIMIT, LIMIT, 200)
    for theta, shade in (0.0, "0.75"), (0.25, "0.55"), (0.54, "0.3"), (0.8, "0.0"):
        left.plot(grid, objective(grid, theta), color=shade, label=rf"$\theta = {theta:g}$")
    left.set(title="The objective", xlabel="$z$")
    left.legend(frameon=False)
    for guess, color, size in zip(GUESSES, ("C0", "C1", "k"), (7, 4, 1.2), strict=True):
        style = {"color": color, "markersize": size, "label": f"guess {guess:g}"}
        middle.plot(thetas, z[guess], "o", **style)
        right.plot(thetas, objective(z[guess], thetas), "o", **style)
    middle.set(title="The solution", xlabel=r"$\theta$", ylabel="$z$")
    middle.legend(frameon=False, loc="center left")
    right.set(title="Its cost", xlabel=r"$\theta$")
    save(figure, Path(output) / "paper_jump.png")
    return {"thetas": thetas, "z": z}


if __name__ == "__main__":
    main()
