"""What forward and adjoint sensitivities cost, on a chain of three masses with 113 parameters.

A forward Jacobian takes one linear solve a parameter. An adjoint takes one for each output, and
learning needs only one: that of the loss. Each time includes the factorisation but not the SQP.
"""

import timeit
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from jax.flatten_util import ravel_pytree
from tqdm import tqdm

import jax_diffmpc as dm
from examples.paper.figures import save
from examples.paper.problems import chain, chain_starts


@jax.enable_x64(True)
def main(repeats: int = 200, output: str | Path = "results") -> dict[str, Any]:
    ocp, (x0,) = chain(masses=3), chain_starts(masses=3, count=1)
    mpc = dm.MPC(ocp, threads=1)
    theta, as_params = ravel_pytree(ocp.params)

    def controls(theta: jax.Array) -> jax.Array:
        return mpc(x0, as_params(theta)).u.ravel()

    u, forward = jax.linearize(controls, theta)
    _, adjoint = jax.vjp(controls, theta)
    push, pull = jax.jit(jax.vmap(forward)), jax.jit(jax.vmap(lambda seed: adjoint(seed)[0]))
    nu, outputs = ocp.nu, np.eye(u.size)
    variants = {
        "forward": (push, np.eye(theta.size), "forward: every parameter"),
        "one_adjoint": (pull, outputs[:1], "adjoint: one scalar"),
        "first_control": (pull, outputs[:nu], "adjoint: the first control"),
        "all_controls": (pull, outputs, "adjoint: every control"),
    }

    derivatives, times = {}, {}
    for name, (function, seeds, label) in tqdm(variants.items(), desc="timing"):
        seeds = jax.device_put(seeds)
        derivatives[name] = np.asarray(function(seeds))  # also compiles
        times[f"{label} ({len(seeds)})"] = median_milliseconds(function, seeds, repeats)
    for label, milliseconds in times.items():
        print(f"{label:32}{milliseconds:7.2f} ms")

    figure, panel = plt.subplots(figsize=(8, 3), layout="constrained")
    bars = panel.barh(list(times), list(times.values()), color=["C1", "C0", "C0", "C0"])
    panel.bar_label(bars, fmt="%.2f", padding=3)
    panel.invert_yaxis()
    panel.set_ylabel("mode (directions)")
    panel.margins(x=0.1)
    panel.set(title="The chain's sensitivities", xlabel="median ms, on one thread")
    save(figure, Path(output) / "paper_chain.png")
    return {"derivatives": derivatives, "milliseconds": times}


def median_milliseconds(function: Any, seeds: jax.Array, repeats: int) -> float:
    runs = timeit.repeat(lambda: function(seeds).block_until_ready(), number=1, repeat=repeats)
    return 1e3 * float(np.median(runs))


if __name__ == "__main__":
    main()
