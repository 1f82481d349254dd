"""Several threads against one, on the paper's four batches.

Cores may share caches and arithmetic units. What the machine allows is measured too: each thread
solves a whole batch of its own.
"""

from concurrent.futures import ThreadPoolExecutor

import jax

from benchmarks.harness import report
from benchmarks.harness.ours import Ours
from benchmarks.harness.outcome import check_close
from benchmarks.harness.timing import race, wall_time
from benchmarks.problems import PAPER, Benchmark

_REPEATS = 3


def measure(benchmark: Benchmark, threads: int, rounds: int) -> report.Row:
    one, many = Ours(benchmark), Ours(benchmark, threads=threads)
    one.check_solved()
    check_close(f"{benchmark.name}: the threads' controls", many.solve()[1], one.solve()[1], 0)
    timers = {(ours, key): timer for ours in (one, many) for key, timer in ours.timers().items()}
    with ThreadPoolExecutor(threads) as pool:

        def repeat(_: int) -> None:
            for _ in range(_REPEATS):
                jax.block_until_ready(one.solve_and_gradient())

        timers["apart"] = wall_time(lambda: list(pool.map(repeat, range(threads))))
        seconds = race(timers, rounds)
    return {
        "Problem": benchmark.name,
        "Batch": len(benchmark.x0),
        "One thread, ms": report.ms(seconds[one, "solve"]),
        f"{threads} threads, ms": report.ms(seconds[many, "solve"]),
        "Gain": report.ratio(seconds[one, "solve"], seconds[many, "solve"]),
        "Gain, with gradient": report.ratio(seconds[one, "both"], seconds[many, "both"]),
        "Separate batches": report.ratio(
            _REPEATS * threads * seconds[one, "both"], seconds["apart"]
        ),
    }


def main() -> None:
    parser = report.command(__doc__)
    parser.add_argument("--threads", type=report.count, default=2)
    parser.add_argument("--batches", nargs="+", type=report.count, default=[128, 1024])
    arguments = parser.parse_args()
    report.print_machine()
    cases = [(state, batch) for state in PAPER.values() for batch in arguments.batches]
    rows = [
        measure(state(batch=batch), arguments.threads, arguments.rounds)
        for state, batch in report.progress(cases, "Threads")
    ]
    report.print_table("Solves from cold starts", rows, "The controls are identical.")


if __name__ == "__main__":
    main()
