"""The arithmetic rate of the Riccati factorisation, on the bounded LQR.

The time is that of the whole call, so the kernel's own rate is higher than this.
"""

import jax

from benchmarks import problems
from benchmarks.harness import report
from benchmarks.harness.counters import counters
from benchmarks.harness.ours import Ours
from benchmarks.harness.timing import race
from jax_diffmpc.native import core

# Doubles a cycle: two units, each with a fused multiply-add except in the baseline's SSE2.
FLOPS_A_CYCLE = {"avx512": 32, "avx2": 16, "baseline": 4}


def factorisation_flops(nx: int, nu: int) -> int:
    """For one stage of csrc/qp/riccati.hpp, which computes half of each symmetric product."""
    n = nx + nu
    products = 2 * nx * nx * n + nx * n * (n + 1)  # P F, then F' (P F)
    elimination = sum((2 * i + 1) * (n - i) for i in range(nu))
    return products + elimination + nu * nx * (nx + 1)


def measure(nx: int, peak: float, rounds: int) -> report.Row:
    benchmark = problems.lqr(nx=nx, nu=max(1, nx // 2))
    ours, ocp = Ours(benchmark, qp_solver="simd"), benchmark.ocp
    ours.check_solved()
    kernel = counters(ours.mpc)
    before = kernel.factorised_stages
    jax.block_until_ready(ours.solve())
    # A factorisation that reaches the last stage counts it too, though it takes next to no work.
    count = (kernel.factorised_stages - before) * ocp.horizon // (ocp.horizon + 1)
    flops = factorisation_flops(ocp.nx, ocp.nu)
    seconds = race({"solve": ours.timers()["solve"]}, rounds)["solve"]
    rate = count * flops / seconds / 1e9
    return {
        "nx": ocp.nx,
        "nu": ocp.nu,
        "Flops a stage": f"{flops:,}",
        "Stages factorised": f"{count:,}",
        "Call, ms": report.ms(seconds),
        "GFLOP/s": report.figure(rate),
        "Share of peak": f"{rate / peak:.1%}",
    }


def main() -> None:
    parser = report.command(__doc__, rounds=9)
    parser.add_argument("--states", nargs="+", type=report.count, default=[8, 24, 40, 64])
    parser.add_argument("--ghz", type=float, help="the core's clock (default: what Linux reports)")
    text = "the core's peak (default: that of a server core, for the instruction set in use)"
    per_cycle = FLOPS_A_CYCLE[core.instruction_set]
    parser.add_argument("--flops-a-cycle", type=report.count, default=per_cycle, help=text)
    arguments = parser.parse_args()
    ghz = arguments.ghz or float(report.processor("cpu MHz") or 0) / 1e3
    if not ghz > 0:
        parser.error("the clock rate is unknown, so give a positive --ghz")
    report.print_machine("one thread")

    peak = ghz * arguments.flops_a_cycle
    rows = [measure(nx, peak, arguments.rounds) for nx in report.progress(arguments.states, "nx")]
    note = (
        f"The peak is {ghz:.2f} GHz x {arguments.flops_a_cycle} flops a cycle = {peak:.0f} "
        "GFLOP/s. Only the factorisations' flops are counted, but over the whole call's time."
    )
    report.print_table("Riccati factorisations in a batch of 128", rows, note)


if __name__ == "__main__":
    main()
