"""The iterations that `guess=solution.shift()` saves in closed loop."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jax_diffmpc as dm
from benchmarks import problems
from benchmarks.classics import CLASSICS
from benchmarks.harness import report
from benchmarks.harness.closed_loop import DISTURBANCE, visited_states
from benchmarks.harness.counters import counters
from benchmarks.harness.outcome import check_solved
from benchmarks.problems import Benchmark

PROBLEMS = [
    problems.lqr,
    problems.cart_pole,
    problems.chain,
    # Not those that ride a hard limit on the state, which the noise would make infeasible.
    *(CLASSICS[name] for name in ("planar_quadrotor", "quadrotor", "soft_lane", "stirred_tank")),
]
GUESSES: dict[str, Callable[[dm.Solution], Any]] = {
    "Cold": lambda previous: None,
    "Previous solution": lambda previous: previous,
    "Shifted": lambda previous: previous.shift(),
}


def measure(benchmark: Benchmark, steps: int) -> report.Row:
    mpc = dm.MPC(benchmark.ocp, tol=benchmark.tol, threads=1)
    first, *states = visited_states(mpc, benchmark, steps)
    solve, row = jax.jit(mpc), {"Problem": benchmark.name}
    for name, guess_from in GUESSES.items():
        solution, iterations = jax.block_until_ready(solve(first)), []
        before = counters(mpc).factorisations
        for x0 in states:
            solution = solve(x0, guess=guess_from(solution))
            check_solved(f"{benchmark.name}, {name.lower()}", solution.success)
            iterations.append(int(solution.iterations))
        factorisations = (counters(mpc).factorisations - before) / steps
        row[name] = f"{np.mean(iterations):.1f} ({factorisations:.1f})"
    return row


def main() -> None:
    parser = report.command(__doc__, rounds=None)
    parser.add_argument("--steps", type=report.count, default=30)
    arguments = parser.parse_args()
    report.print_machine()
    rows = [
        measure(state(batch=1), arguments.steps) for state in report.progress(PROBLEMS, "Loops")
    ]
    note = f"Means over {arguments.steps} steps, with noise of {DISTURBANCE:g} on every state."
    report.print_table("SQP iterations (and factorisations) a step, by guess", rows, note)


if __name__ == "__main__":
    main()
