"""Successes from a cold start with default settings, beside IPOPT and acados.

On the problems with kinks, the peers get a smooth restatement.
The peers' outcomes are kept in results/cache, so only the first run is slow.
"""

import numpy as np

from benchmarks.classics import CLASSICS, KINKED
from benchmarks.classics.sampling import BATCH
from benchmarks.harness import report
from benchmarks.harness.ours import Ours
from benchmarks.harness.outcome import SAME_COST, Outcome, compare_costs
from benchmarks.peers import acados, acados_classics, ipopt

PROBLEMS = CLASSICS | KINKED


def summarise(name: str, ours: Outcome, reference: Outcome, rival: Outcome | None) -> report.Row:
    signs, solvable = compare_costs(ours, reference), reference.success
    return {
        "Problem": name,
        "Ours": ours.success.sum(),
        "IPOPT": solvable.sum(),
        **({} if rival is None else {"acados": rival.success.sum()}),
        "Share of IPOPT's": f"{ours.success[solvable].mean():.1%}" if solvable.any() else "",
        "Cost better": np.sum(signs < 0),
        "Equal": np.sum(signs == 0),
        "Worse": np.sum(signs > 0),
        "Our median iterations": f"{np.median(ours.iterations):.0f}",
    }


def join(outcomes: tuple[Outcome | None, ...]) -> Outcome | None:
    if any(outcome is None for outcome in outcomes):
        return None
    flat = (outcome._replace(u0=outcome.u0[:, 0]) for outcome in outcomes)  # widths differ
    return Outcome(*map(np.concatenate, zip(*flat, strict=True)))


def main() -> None:
    parser = report.command(__doc__, rounds=None)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--batch", type=report.count, default=BATCH, help="instances a problem")
    parser.add_argument("--qp-solver", choices=("auto", "simd", "hpipm"), default="auto")
    parser.add_argument("--no-acados", action="store_true", help="leave acados out")
    arguments = parser.parse_args()
    report.print_machine(*([] if arguments.no_acados else [acados.version()]))

    rows, outcomes = [], []
    for name in report.progress(arguments.problems, "Convergence"):
        benchmark = PROBLEMS[name](batch=arguments.batch)
        ours = Ours(benchmark, threads=None, qp_solver=arguments.qp_solver).outcome()
        if name in KINKED:
            benchmark = KINKED[name](batch=arguments.batch, restated=True)
        setting, rival = (None, None) if arguments.no_acados else acados_classics.best(benchmark)
        outcomes.append((ours, ipopt.solve_cached(benchmark), rival))
        extra = {"acados's best": setting.name} if rival and rival.success.any() else {}
        rows.append({**summarise(benchmark.name, *outcomes[-1]), **extra})
    rows.append(summarise("All", *map(join, zip(*outcomes, strict=True))))

    note = (
        "The share is of the instances that IPOPT solves. Costs are compared where both succeed, "
        f"and are equal within {SAME_COST:.0e} of max(1, |cost|)."
    )
    if not arguments.no_acados:
        note += (
            f" acados runs SQP for {acados.MAX_ITER} iterations at our tolerance, and each problem "
            f"counts its best of {len(acados_classics.CONFIGURATIONS)} configurations. "
            + acados_classics.LEGEND
        )
    report.print_table(f"Successes of {arguments.batch} from a cold start", rows, note)


if __name__ == "__main__":
    main()
