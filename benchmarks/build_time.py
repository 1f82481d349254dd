"""From stating the chain of masses to its first gradient, against acados's code generation.

acados's compilation takes minutes at five masses.
"""

import jax

from benchmarks import problems
from benchmarks.harness import report
from benchmarks.harness.ours import Ours
from benchmarks.harness.outcome import check_agree
from benchmarks.harness.timing import stopwatch, timed
from benchmarks.peers import acados, acados_paper
from benchmarks.speed import LANGUAGES


def first_gradient(masses: int, language: str) -> tuple[float, Ours]:
    jax.clear_caches()
    seconds, ours = timed(lambda: Ours(problems.chain(masses, language, batch=1)))
    return seconds + stopwatch(ours.solve_and_gradient), ours


def compilation(ours: Ours) -> float:
    """The wheel has no sensitivities to compile, so with it this understates acados's time."""
    seconds, peer = timed(lambda: acados_paper.nominal(ours.benchmark))
    if acados.has_adjoint():
        seconds += stopwatch(lambda: acados_paper.Adjoint(peer))
    check_agree(ours.benchmark.name, ours.outcome(), peer.outcome())
    return seconds


def main() -> None:
    parser = report.command(__doc__, rounds=None)
    parser.add_argument("--masses", type=int, choices=range(3, 10), default=5)
    parser.add_argument("--no-acados", action="store_true", help="leave acados out")
    arguments = parser.parse_args()
    report.print_machine(*([] if arguments.no_acados else [acados.version()]))

    built = {language: first_gradient(arguments.masses, language) for language in LANGUAGES}
    theirs = None if arguments.no_acados else compilation(built["casadi"][1])
    rows = []
    for language, (seconds, ours) in built.items():
        ours.check_solved()
        rows.append({"Model": LANGUAGES[language], "Ours, s": report.figure(seconds)})
        if theirs is not None:
            rows[-1] |= {"acados, s": report.figure(theirs), "Gain": report.ratio(theirs, seconds)}
    note = "Ours runs from stating the problem to holding a gradient."
    if theirs is not None:
        what = "two solvers, with the adjoint" if acados.has_adjoint() else "one solver, no adjoint"
        note += f" acados only generates and compiles: {what}."
    report.print_table(f"Building the chain of {arguments.masses} masses", rows, note)


if __name__ == "__main__":
    main()
