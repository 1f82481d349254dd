"""Each QP back end against acados, where the lanes help least: one problem, or many states.

Our times are whole calls from Python, with JAX's dispatch. acados's are inside its solver.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jax_diffmpc as dm
from benchmarks import problems
from benchmarks.harness import report
from benchmarks.harness.closed_loop import visited_states
from benchmarks.harness.instances import flat_parameters, take
from benchmarks.harness.ours import Ours
from benchmarks.harness.outcome import Outcome, check_agree
from benchmarks.harness.timing import Timer, race, stopwatch
from benchmarks.peers import acados, acados_paper
from benchmarks.peers.acados import Acados
from benchmarks.problems import Benchmark

BACK_ENDS = ("simd", "hpipm")
CALLS = 50


class OneByOne:
    """A call for each of the benchmark's states. If `warm`, each starts from the last, shifted."""

    def __init__(self, benchmark: Benchmark, qp_solver: str, warm: bool) -> None:
        mpc = dm.MPC(benchmark.ocp, tol=benchmark.tol, threads=1, qp_solver=qp_solver)

        def step(x0: jax.Array, params: Any, guess: Any) -> Any:
            solution = mpc(x0, params, guess=guess)
            return solution.u[0], solution.status, solution.shift() if warm else None

        self._step = jax.jit(step)
        self._params = jax.tree.map(jnp.asarray, benchmark.ocp.params)
        first, *self._states = map(jnp.asarray, benchmark.x0)
        self._first_guess = self._step(first, self._params, None)[2]

    def run(self) -> list[tuple[jax.Array, jax.Array]]:
        guess, results = self._first_guess, []
        for x0 in self._states:
            u0, status, guess = self._step(x0, self._params, guess)
            results.append((u0.block_until_ready(), status))  # a plant waits for its control
        return results

    def outcome(self) -> Outcome:
        return Outcome.collect([(s == dm.Status.SUCCESS, np.nan, u0, 0) for u0, s in self.run()])


def one_by_one(peer: Acados, benchmark: Benchmark, warm: bool) -> tuple[str, int, dict[str, Timer]]:
    """The first state is not timed: it provides the first guess."""
    results = []

    def theirs() -> float:
        peer.set_parameters(flat_parameters(benchmark)[0])
        results.clear()
        seconds = []
        for step, x0 in enumerate(benchmark.x0):
            if warm and step > 0:
                peer.shift()
            else:
                peer.start_cold(x0)
            seconds.append(peer.solve(x0))
            results.append(peer.result())
        return sum(seconds[1:])

    theirs()
    timers = {"acados": theirs}
    for back_end in BACK_ENDS:
        ours = OneByOne(benchmark, back_end, warm)
        check_agree(benchmark.name, ours.outcome(), Outcome.collect(results[1:]))
        timers[back_end] = lambda ours=ours: stopwatch(ours.run)
    return benchmark.name, len(benchmark.x0) - 1, timers


def batched(peer: Acados) -> tuple[str, int, dict[str, Timer]]:
    benchmark = peer.benchmark
    expected, timers = peer.outcome(), {"acados": peer.time}
    for back_end in BACK_ENDS:
        ours = Ours(benchmark, qp_solver=back_end)
        check_agree(benchmark.name, ours.outcome(), expected)
        timers[back_end] = ours.timers()["solve"]
    return benchmark.name, len(benchmark.x0), timers


def cart_pole_loop(steps: int) -> Benchmark:
    benchmark = problems.cart_pole()
    states = visited_states(dm.MPC(benchmark.ocp), benchmark, steps)
    return replace(benchmark, name="Cart-pole loop, warm, alone", x0=states, batched={})


def row(name: str, solves: int, timers: dict[str, Timer], rounds: int) -> report.Row:
    seconds = race(timers, rounds)
    times = {f"{key}, µs": report.us(value / solves) for key, value in seconds.items()}
    gains = {f"Gain, {key}": report.ratio(seconds["acados"], seconds[key]) for key in BACK_ENDS}
    return {"Problem": name, **times, **gains}


def main() -> None:
    parser = report.command(__doc__, rounds=3)
    parser.add_argument("--states", nargs="+", type=report.count, default=[8, 16, 24, 40, 64])
    parser.add_argument("--batch", type=report.count, default=128)
    arguments = parser.parse_args()
    report.print_machine(acados.version())

    loop = cart_pole_loop(CALLS)
    rows = [row(*one_by_one(acados_paper.nominal(loop), loop, warm=True), arguments.rounds)]
    for nx in report.progress(arguments.states, "LQR"):
        benchmark = problems.lqr(nx=nx, nu=max(1, nx // 2), batch=max(arguments.batch, CALLS + 1))
        alone = replace(take(benchmark, np.arange(CALLS + 1)), name=f"LQR, nx = {nx}, alone")
        together = take(benchmark, np.arange(arguments.batch))
        together = replace(together, name=f"LQR, nx = {nx}, batch of {arguments.batch}")
        peer = acados_paper.fixed_lqr(together)
        rows.append(row(*one_by_one(peer, alone, warm=False), arguments.rounds))
        rows.append(row(*batched(peer), arguments.rounds))
    note = "The LQR has nx / 2 controls and u_max = 1, and starts cold. The answers agree."
    report.print_table("Time a solve, one thread", rows, note)


if __name__ == "__main__":
    main()
