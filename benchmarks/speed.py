"""The paper's four batches: our whole jitted call against the time inside acados's solver.

If the acados that is found is a current one, its adjoint is timed and compared too.
"""

import importlib.util
from collections.abc import Callable

import jax
import numpy as np

from benchmarks.harness import report
from benchmarks.harness.cache import RESULTS
from benchmarks.harness.ours import Ours
from benchmarks.harness.outcome import check_agree, check_close, relative_error
from benchmarks.harness.plot import save_bars
from benchmarks.harness.timing import race, stopwatch, timed
from benchmarks.peers import acados, acados_paper
from benchmarks.problems import PAPER, Benchmark

LANGUAGES = {"casadi": "CasADi", "jax": "jax.numpy"}
# The modules of benchmarks.peers, by the name of the package that each needs.
LAYERS = {"mpc": "mpc_pytorch", "cvxpygen": "cvxpygen"}

ACADOS_SOLVE, ACADOS_BOTH = "acados, solve", "acados, solve and gradient"


def label(language: str, gradient: bool) -> str:
    return f"{LANGUAGES[language]} model, solve{' and gradient' if gradient else ''}"


def measure(state: Callable[..., Benchmark], rounds: int) -> tuple[str, dict[str, float]]:
    benchmark = state()
    peer = acados_paper.nominal(benchmark)
    expected, timers = peer.outcome(), {ACADOS_SOLVE: peer.time}
    adjoint = acados_paper.Adjoint(peer) if acados.has_adjoint() else None
    if adjoint:
        adjoint.time()
        timers[ACADOS_BOTH] = adjoint.time
    for language in LANGUAGES:
        ours = Ours(state(language=language))
        check_agree(benchmark.name, ours.outcome(), expected)
        ours.check_gradient()
        if adjoint:
            leaves = jax.tree.leaves(ours.solve_and_gradient()[0])
            found = np.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves])
            # Looser than the check above: acados's own are 3e-3 from ours on the cart-pole.
            check_close(f"{benchmark.name}: the gradients", found, adjoint.gradients, 1e-2)
        timers[label(language, False)], timers[label(language, True)] = ours.timers().values()
    return benchmark.name, race(timers, rounds)


def row(name: str, language: str, seconds: dict[str, float]) -> report.Row:
    solve, both = seconds[label(language, False)], seconds[label(language, True)]
    cells = {
        "Problem": name,
        "Model": LANGUAGES[language],
        "acados solve, ms": report.ms(seconds[ACADOS_SOLVE]),
        "Our solve, ms": report.ms(solve),
        "With gradient, ms": report.ms(both),
        "Gain, solve": report.ratio(seconds[ACADOS_SOLVE], solve),
        "Gain, with gradient": report.ratio(seconds[ACADOS_SOLVE], both),
    }
    if ACADOS_BOTH in seconds:
        cells["acados with adjoint, ms"] = report.ms(seconds[ACADOS_BOTH])
        cells["Gain on that"] = report.ratio(seconds[ACADOS_BOTH], both)
    return cells


def layer_rows(benchmark: Benchmark, packages: list[str], rounds: int) -> list[report.Row]:
    """Errors are shown and not enforced: that these layers miss the solution is a result."""
    ours = Ours(benchmark)
    solve, both = ours.time(rounds)
    gradients, (_, u, _) = ours.solve_and_gradient()
    rows = []
    for package in packages:
        layer = importlib.import_module(f"benchmarks.peers.{LAYERS[package]}").Layer(benchmark)
        # One run each, since a run can take a minute.
        its_solve = stopwatch(layer.solve)
        its_both, (u0, gradient) = timed(layer.solve_and_gradient)
        rows.append(
            {
                "Problem": benchmark.name,
                "Package": package,
                "Its solve, ms": report.ms(its_solve),
                "With gradient, ms": report.ms(its_both),
                "Gain, solve": report.ratio(its_solve, solve),
                "Gain, with gradient": report.ratio(its_both, both),
                "Error in u_0": f"{relative_error(u0, u[:, 0]):.0e}",
                "Error in d/db": f"{relative_error(gradient, gradients['b'].sum(axis=0)):.0e}",
            }
        )
    return rows


def main() -> None:
    parser = report.command(__doc__)
    parser.add_argument("--problems", nargs="+", choices=PAPER, default=list(PAPER))
    text = "also time these packages on the LQR; install them first"
    parser.add_argument("--layers", nargs="+", choices=LAYERS, default=[], help=text)
    arguments = parser.parse_args()
    for package in arguments.layers:
        if importlib.util.find_spec(package) is None:
            parser.error(f"--layers {package} needs `pip install {package}`")
    report.print_machine(acados.version())

    chosen = report.progress(arguments.problems, "Racing acados")
    seconds = dict(measure(PAPER[name], arguments.rounds) for name in chosen)
    title = "A batch of 128, one thread, cold starts"
    report.print_table(
        title,
        [row(name, language, times) for name, times in seconds.items() for language in LANGUAGES],
        "A gain is the time inside acados for the solve alone, over that of our whole jitted call. "
        f"Medians of {arguments.rounds} alternating runs. The answers agree.",
    )
    save_bars(path := RESULTS / "speed.png", title, seconds)
    print(f"\nThe plot is {path}")

    if arguments.layers:
        rows = []
        for name in report.progress(["lqr", "loose_lqr"], "Other layers"):
            rows += layer_rows(PAPER[name](), arguments.layers, arguments.rounds)
        note = "Both sides are whole calls from Python. Errors are against our answers."
        report.print_table("Other differentiable layers", rows, note)


if __name__ == "__main__":
    main()
