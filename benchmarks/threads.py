"""Several threads against one, on the paper's four batches."""

from benchmarks.harness import report
from benchmarks.harness.ours import Ours
from benchmarks.harness.outcome import check_close
from benchmarks.harness.timing import race
from benchmarks.problems import PAPER, Benchmark


def measure(benchmark: Benchmark, threads: int, rounds: int) -> report.Row:
    one, many = Ours(benchmark), Ours(benchmark, threads=threads)
    one.check_solved()
    check_close(f"{benchmark.name}: the threads' controls", many.solve()[1], one.solve()[1], 0)
    timers = {(ours, key): timer for ours in (one, many) for key, timer in ours.timers().items()}
    seconds = race(timers, rounds)
    return {
        "Problem": benchmark.name,
        "Batch": len(benchmark.x0),
        "One thread, ms": report.ms(seconds[one, "solve"]),
        f"{threads} threads, ms": report.ms(seconds[many, "solve"]),
        "Gain": report.ratio(seconds[one, "solve"], seconds[many, "solve"]),
        "Gain, with gradient": report.ratio(seconds[one, "both"], seconds[many, "both"]),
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
