"""What derivatives cost on the chain of masses, by the number of parameters."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from benchmarks import problems
from benchmarks.harness import report
from benchmarks.harness.counters import counters
from benchmarks.harness.ours import Ours
from benchmarks.harness.timing import race
from benchmarks.problems import Benchmark
from jax_diffmpc.native import Mode


def chain_with(count: int | None) -> Benchmark:
    """The first `count` parameters, or all of them. The others become constants."""
    benchmark = problems.chain(language="jax")
    ocp = benchmark.ocp
    values, unravel = ravel_pytree(ocp.params)

    def expand(p: Any) -> Any:
        return unravel(jnp.concatenate([p["free"], values[p["free"].size :]]))

    narrowed = replace(
        ocp,
        params={"free": values[:count]},
        dynamics=lambda x, u, p: ocp.dynamics(x, u, expand(p)),
        stage_cost=lambda x, u, p: ocp.stage_cost(x, u, expand(p)),
        terminal_cost=lambda x, p: ocp.terminal_cost(x, expand(p)),
    )
    return replace(benchmark, ocp=narrowed)


def jacfwd_counts(ours: Ours) -> tuple[int, int]:
    """The native derivative calls and their factorisations, for one problem's Jacobian."""
    x0, params = ours.benchmark.x0[0], ours.benchmark.ocp.params
    kernel = counters(ours.mpc, Mode.FORWARD)
    calls, factorisations = kernel.calls, kernel.factorisations
    jax.block_until_ready(jax.jacfwd(lambda p: ours.mpc(x0, p).u[0])(params))
    return kernel.calls - calls, kernel.factorisations - factorisations


def main() -> None:
    arguments = report.command(__doc__, rounds=15).parse_args()
    report.print_machine()
    solvers = [Ours(chain_with(count)) for count in (10, None)]
    timers = {(ours, key): timer for ours in solvers for key, timer in ours.timers().items()}
    seconds = race(timers, arguments.rounds)
    rows = []
    for ours in solvers:
        ours.check_solved()
        ours.check_gradient()
        calls, factorisations = jacfwd_counts(ours)
        rows.append(
            {
                "Parameters": ours.benchmark.ocp.params["free"].size,
                "Solve, ms": report.ms(seconds[ours, "solve"]),
                "With gradient, ms": report.ms(seconds[ours, "both"]),
                "Difference, ms": report.ms(seconds[ours, "both"] - seconds[ours, "solve"]),
                "Calls in jacfwd": calls,
                "Factorisations in jacfwd": factorisations,
            }
        )
    note = "Times are for the batch. Counts are for one problem, and leave out its solve."
    report.print_table("Chain of 3 masses, batch of 128, one thread", rows, note)


if __name__ == "__main__":
    main()
