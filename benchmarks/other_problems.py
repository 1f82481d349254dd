"""The classic problems with up to 14 states, against the time inside acados's solver.

acados runs in its best configuration of `benchmarks.convergence`, with the fastest QP settings. A
batch repeats the instances on which both solvers reach the same cost, so that neither is timed on
its failures.
"""

import numpy as np

from benchmarks.arm import arm
from benchmarks.classics import CLASSICS
from benchmarks.classics.sampling import BATCH
from benchmarks.harness import report
from benchmarks.harness.instances import take
from benchmarks.harness.ours import Ours
from benchmarks.harness.outcome import compare_costs
from benchmarks.harness.timing import race
from benchmarks.peers import acados, acados_classics
from benchmarks.problems import Benchmark

PROBLEMS = {**CLASSICS, "arm": arm}
MOST_STATES = 14
# Those that acados mostly solves. On the others it would be timed on a few easy instances.
DEFAULT = ["robot_arm", "planar_quadrotor", "soft_lane", "stirred_tank", "fishing", "arm"]


def measure(benchmark: Benchmark, batches: list[int], rounds: int) -> report.Row:
    configuration, theirs = acados_classics.best(benchmark)
    agreed = np.flatnonzero(compare_costs(Ours(benchmark).outcome(), theirs) == 0)
    row = {
        "Problem": benchmark.name,
        "nx": benchmark.ocp.nx,
        "Instances": agreed.size,
        "acados runs": configuration.name,
    }
    if agreed.size == 0:
        return row
    # acados solves one instance after another, so one pass gives its time for every batch.
    agreed = agreed[: min(batches)]
    peer = acados_classics.configured(take(benchmark, agreed), configuration, tuned=True)
    timers = {"acados": peer.time}
    for batch in batches:
        ours = Ours(take(benchmark, np.resize(agreed, batch)))
        ours.check_solved()
        timers[batch] = ours.timers()["solve"]
    seconds = race(timers, rounds)
    each = seconds["acados"] / agreed.size
    row["acados, ms a problem"] = report.ms(each)
    return row | {f"Gain at {n}": report.ratio(n * each, seconds[n]) for n in batches}


def main() -> None:
    parser = report.command(__doc__, rounds=3)
    parser.add_argument("--problems", nargs="+", choices=[*PROBLEMS, "all"], default=DEFAULT)
    parser.add_argument("--batches", nargs="+", type=report.count, default=[100, 1000])
    parser.add_argument("--instances", type=report.count, default=BATCH, help="to choose from")
    arguments = parser.parse_args()
    report.print_machine(acados.version())

    names = PROBLEMS if "all" in arguments.problems else arguments.problems
    benchmarks = [PROBLEMS[name](batch=arguments.instances) for name in names]
    small = [benchmark for benchmark in benchmarks if benchmark.ocp.nx <= MOST_STATES]
    rows = [
        measure(benchmark, arguments.batches, arguments.rounds)
        for benchmark in report.progress(small, "Racing acados")
    ]
    note = f"Instances are those of {arguments.instances} on which both reach the same cost. "
    report.print_table("Solves, one thread, cold starts", rows, note + acados_classics.LEGEND)


if __name__ == "__main__":
    main()
