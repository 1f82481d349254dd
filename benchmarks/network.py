"""A cart-pole with a residual network of two hidden layers, whose weights the batch shares."""

import itertools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import problems
from benchmarks.harness import report
from benchmarks.harness.ours import Ours
from benchmarks.harness.timing import stopwatch, timed
from benchmarks.problems import Benchmark


def with_network(width: int, batch: int, horizon: int) -> Benchmark:
    """The network corrects each step, so it is evaluated once a stage."""
    ocp, random = problems.cart_pole("jax").ocp, np.random.RandomState(0)
    layers = [
        (random.randn(outputs, inputs) / np.sqrt(inputs), 0.1 * random.randn(outputs))
        for inputs, outputs in itertools.pairwise([ocp.nx + ocp.nu, width, width, ocp.nx])
    ]

    def dynamics(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        *hidden, (last_weights, last_bias) = p["layers"]
        signal = jnp.concatenate([x, u / ocp.u_bounds[1]])
        for weights, bias in hidden:
            signal = jnp.tanh(weights @ signal + bias)
        return ocp.dynamics(x, u, p) + 0.01 * (last_weights @ signal + last_bias)

    params = {**ocp.params, "layers": layers}
    learned = replace(ocp, horizon=horizon, dynamics=dynamics, params=params)
    return Benchmark("Residual network", learned, random.uniform(-0.3, 0.3, (batch, ocp.nx)), {})


def main() -> None:
    parser = report.command(__doc__, rounds=3)
    parser.add_argument("--width", type=report.count, default=64)
    parser.add_argument("--batch", type=report.count, default=128)
    parser.add_argument("--horizon", type=report.count, default=20)
    arguments = parser.parse_args()
    report.print_machine("one thread")

    sizes = arguments.width, arguments.batch, arguments.horizon
    building, ours = timed(lambda: Ours(with_network(*sizes)))
    first_call = stopwatch(ours.solve_and_gradient)
    solve, both = ours.time(arguments.rounds)
    ours.check_gradient()
    row = {
        "Weights": sum(w.size for w in jax.tree.leaves(ours.benchmark.ocp.params["layers"])),
        "Build, s": report.figure(building),
        "First call's extra, s": report.figure(first_call - both),
        "Solve, ms": report.ms(solve),
        "With gradient, ms": report.ms(both),
        "Difference, ms": report.ms(both - solve),
        "Mean iterations": f"{ours.outcome().iterations.mean():.1f}",
    }
    title = f"Residual network, batch of {arguments.batch}, N = {arguments.horizon}"
    note = "The first call with a gradient also builds the adjoint's tapes, and JAX compiles it."
    report.print_table(title, [row], note)


if __name__ == "__main__":
    main()
