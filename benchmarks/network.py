"""A cart-pole with a residual network, whose weights the batch shares."""

import itertools
import resource
import sys
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jax_diffmpc as dm
from benchmarks import problems
from benchmarks.harness import report
from benchmarks.harness.outcome import check_close, check_solved
from benchmarks.harness.timing import race, stopwatch, timed, wall_time


def with_network(width: int, depth: int, horizon: int, inside: bool) -> dm.OCP:
    """The network corrects each step, or else the slope `inside` the integrator."""
    ocp, random = problems.cart_pole("jax").ocp, np.random.RandomState(0)
    layers = [
        (random.randn(outputs, inputs) / np.sqrt(inputs), 0.1 * random.randn(outputs))
        for inputs, outputs in itertools.pairwise([ocp.nx + ocp.nu, *[width] * depth, ocp.nx])
    ]

    def network(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        *hidden, (last_weights, last_bias) = p["layers"]
        signal = jnp.concatenate([x, u / ocp.u_bounds[1]])
        for weights, bias in hidden:
            signal = jnp.tanh(weights @ signal + bias)
        return last_weights @ signal + last_bias

    def step(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        return ocp.dynamics(x, u, p) + 0.01 * network(x, u, p)

    def ode(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        return ocp.dynamics.ode(x, u, p) + 0.2 * network(x, u, p)

    dynamics = replace(ocp.dynamics, ode=ode) if inside else step
    return replace(ocp, horizon=horizon, dynamics=dynamics, params={**ocp.params, "layers": layers})


def peak_megabytes() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak >> (20 if sys.platform == "darwin" else 10)


def main() -> None:
    parser = report.command(__doc__, rounds=3)
    parser.add_argument("--width", type=report.count, default=256)
    parser.add_argument("--depth", type=report.count, default=2, help="hidden layers")
    parser.add_argument("--batch", type=report.count, default=128)
    parser.add_argument("--horizon", type=report.count, default=20)
    parser.add_argument("--inside-rk4", action="store_true")
    arguments = parser.parse_args()
    report.print_machine("one thread")

    sizes = arguments.width, arguments.depth, arguments.horizon, arguments.inside_rk4
    building, mpc = timed(lambda: dm.MPC(with_network(*sizes), threads=1))
    starts = np.random.RandomState(1).uniform(-0.3, 0.3, (arguments.batch, mpc.ocp.nx))
    layers = jax.tree.map(jnp.asarray, mpc.ocp.params["layers"])

    def loss(layers: Any) -> tuple[jax.Array, Any]:
        solutions = jax.vmap(lambda x0: mpc(x0, {"layers": layers}))(starts)
        return solutions.u[:, 0].mean(), (solutions.success, solutions.iterations)

    solve, both = jax.jit(loss), jax.jit(jax.grad(loss, has_aux=True))
    first_call = stopwatch(lambda: both(layers))
    timers = {fn: wall_time(lambda fn=fn: fn(layers)) for fn in (solve, both)}
    seconds = race(timers, arguments.rounds)

    gradient, (success, iterations) = both(layers)
    check_solved("The residual network", success)
    ahead, behind = (
        solve(jax.tree.map(lambda w, step=step: (1 + step) * w, layers))[0]
        for step in (1e-6, -1e-6)
    )
    slope = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, layers)))
    check_close("The gradient and central differences", slope, (ahead - behind) / 2e-6, 1e-3)
    row = {
        "Weights": sum(w.size for w in jax.tree.leaves(layers)),
        "Build, s": report.figure(building),
        "First call's extra, s": report.figure(first_call - seconds[both]),
        "Peak memory, MiB": peak_megabytes(),
        "Solve, ms": report.ms(seconds[solve]),
        "With gradient, ms": report.ms(seconds[both]),
        "Mean iterations": f"{iterations.mean():.1f}",
    }
    title = f"Residual network, batch of {arguments.batch}, N = {arguments.horizon}"
    note = "The first call with a gradient also builds the adjoint's tapes, and JAX compiles it."
    report.print_table(title, [row], note)


if __name__ == "__main__":
    main()
