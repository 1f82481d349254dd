"""What a Hessian-vector product costs on the paper's four batches, beside a solve and gradient."""

from benchmarks.harness import report
from benchmarks.harness.ours import Ours
from benchmarks.harness.timing import race, timed, wall_time
from benchmarks.problems import PAPER, Benchmark


def row(benchmark: Benchmark, rounds: int) -> report.Row:
    ours = Ours(benchmark)
    ours.check_solved()
    timers = {"gradient": wall_time(ours.solve_and_gradient)}
    timers["gradient"]()
    first_call, product = timed(ours.hessian_product)
    timers |= {"u": wall_time(product), "cost": wall_time(ours.hessian_product(of_cost=True))}
    seconds = race(timers, rounds)
    return {
        "Problem": benchmark.name,
        "Solve and gradient, ms": report.ms(seconds["gradient"]),
        "With the product, ms": report.ms(seconds["u"]),
        "Ratio": report.ratio(seconds["u"], seconds["gradient"]),
        "Ratio for the cost": report.ratio(seconds["cost"], seconds["gradient"]),
        "Build, s": f"{first_call:.1f}",
    }


def main() -> None:
    parser = report.command(__doc__, rounds=15)
    parser.add_argument("--problems", nargs="+", choices=PAPER, default=list(PAPER))
    arguments = parser.parse_args()
    report.print_machine()
    names = report.progress(arguments.problems, "Differentiating twice")
    report.print_table(
        "A batch of 128, one thread, cold starts",
        [row(PAPER[name](), arguments.rounds) for name in names],
        "The product is `jvp` of `grad` in all parameters, and its time has the solve and the "
        "gradient in it. It agrees with differences of gradients. The build has three calls in it.",
    )


if __name__ == "__main__":
    main()
