"""Time and memory against the horizon, the batch and the number of states, on the bounded LQR."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import jax_diffmpc as dm
from benchmarks import problems
from benchmarks.harness import report
from benchmarks.harness.counters import counters
from benchmarks.harness.ours import Ours
from benchmarks.problems import Benchmark
from jax_diffmpc.native import Mode

BATCH = 32


def stable_lqr(**sizes: int) -> Benchmark:
    """Bounded controls cannot hold an unstable system, whose states would overflow by N = 1,000."""
    benchmark = problems.lqr(**{"batch": BATCH, **sizes})
    params = benchmark.ocp.params
    a = 0.95 * params["A"] / np.abs(np.linalg.eigvals(params["A"])).max()
    return replace(benchmark, ocp=replace(benchmark.ocp, params={**params, "A": a}))


def with_stage_offsets(horizon: int) -> Benchmark:
    benchmark = stable_lqr(horizon=horizon)
    params = benchmark.ocp.params
    offsets = params["b"] + 0.1 * np.random.RandomState(0).randn(horizon + 1, benchmark.ocp.nx)
    params = {**params, "b": dm.PerStage(offsets, stacked=True)}
    return replace(benchmark, ocp=replace(benchmark.ocp, params=params))


class Sweep(NamedTuple):
    title: str
    heading: str
    sizes: tuple[int, ...]
    state: Callable[[int], Benchmark]


HORIZONS = (10, 30, 100, 300, 1000)
SWEEPS = {
    "horizon": Sweep(f"Horizon, batch of {BATCH}", "N", HORIZONS, lambda n: stable_lqr(horizon=n)),
    "per_stage": Sweep(
        f"Horizon with a PerStage parameter, batch of {BATCH}", "N", HORIZONS, with_stage_offsets
    ),
    "batch": Sweep("Batch", "Batch", (1, 10, 100, 1000, 10_000), lambda n: stable_lqr(batch=n)),
    "states": Sweep(
        f"States, with nx / 2 controls, batch of {BATCH}",
        "nx",
        (2, 4, 8, 12, 16, 24, 48),
        lambda n: stable_lqr(nx=n, nu=n // 2),
    ),
}


def measure(benchmark: Benchmark, rounds: int) -> report.Row:
    ours, stages = Ours(benchmark), len(benchmark.x0) * benchmark.ocp.horizon
    solve, both = ours.time(rounds)
    scratch = sum(counters(ours.mpc, mode).scratch_bytes() for mode in (Mode.SOLVE, Mode.REVERSE))
    return {
        "Solve, ms": report.ms(solve),
        "With gradient, ms": report.ms(both),
        "Solve, µs a problem and stage": report.us(solve / stages),
        "Scratch, MiB": report.figure(scratch / 2**20),
        "Arrays, MiB": report.figure(ours.call_bytes() / 2**20),
    }


def main() -> None:
    parser = report.command(__doc__, rounds=3)
    parser.add_argument("--sweeps", nargs="+", choices=SWEEPS, default=list(SWEEPS))
    arguments = parser.parse_args()
    report.print_machine("one thread")
    for sweep in map(SWEEPS.get, arguments.sweeps):
        rows = [
            {sweep.heading: f"{size:,}", **measure(sweep.state(size), arguments.rounds)}
            for size in report.progress(sweep.sizes, sweep.heading)
        ]
        report.print_table(sweep.title, rows)
    print(
        "Scratch is a thread's, for the solve and the gradient. Arrays are the arguments, results "
        "and temporaries of the call with the gradient. A is scaled to a spectral radius of 0.95."
    )


if __name__ == "__main__":
    main()
