"""Runs an acados solver on a benchmark's instances."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from benchmarks.harness.instances import flat_parameters
from benchmarks.harness.outcome import Outcome
from benchmarks.harness.report import silence
from benchmarks.harness.timing import race
from benchmarks.problems import Benchmark
from jax_diffmpc.acados import build, import_acados

MAX_ITER = 200
_TRIALS = 6  # instances on which a setting is timed


def has_adjoint() -> bool:
    return hasattr(import_acados().AcadosOcpSolver, "eval_adjoint_solution_sensitivity")


def version() -> str:
    """acados does not state its version, so this tells the two that matter apart."""
    return "a current acados" if has_adjoint() else "the acados wheel"


def set_limits(options: Any, tol: float) -> None:
    """SQP, with our limit on iterations and our tolerance."""
    options.nlp_solver_type, options.nlp_solver_max_iter, options.tol = "SQP", MAX_ITER, tol


class Acados:
    """`acados_ocp` has all the benchmark's parameters, as its `p_global` or else its `p`."""

    def __init__(self, acados_ocp: Any, benchmark: Benchmark, stage_values: Sequence = ()) -> None:
        self.benchmark = benchmark
        self.solver = build(acados_ocp, stage_values=stage_values)
        self._horizon = benchmark.ocp.horizon
        self._global = np.size(getattr(acados_ocp, "p_global_values", ())) > 0

    def outcome(self) -> Outcome:
        with silence():
            return Outcome.collect([self.result() for _ in self.solve_each()])

    def time(self) -> float:
        """The seconds inside the solver, without setting up or reading out any instance."""
        with silence():
            return sum(self.solve_each())

    def solve_each(self) -> Iterator[float]:
        """Solves each instance from the cold start, and yields the seconds inside the solver."""
        for x0, values in zip(self.benchmark.x0, flat_parameters(self.benchmark), strict=True):
            self.set_parameters(values)
            self.start_cold(x0)
            yield self.solve(x0)

    def set_parameters(self, values: np.ndarray) -> None:
        if self._global:
            self.solver.set_p_global_and_precompute_dependencies(values)
            return
        for stage in range(self._horizon + 1):
            self.solver.set(stage, "p", values)

    def start_cold(self, x0: np.ndarray) -> None:
        self.solver.reset()
        for stage in range(self._horizon + 1):
            self.solver.set(stage, "x", x0)

    def shift(self) -> None:
        for field, last in (
            ("x", self._horizon),
            ("u", self._horizon - 1),
            ("pi", self._horizon - 1),
        ):
            for stage in range(last):
                self.solver.set(stage, field, self.solver.get(stage + 1, field))

    def fix_state(self, x0: np.ndarray) -> None:
        self.solver.set(0, "lbx", x0)
        self.solver.set(0, "ubx", x0)

    def solve(self, x0: np.ndarray) -> float:
        self.fix_state(x0)
        self.solver.solve()
        return self._statistic("time_tot")

    def result(self) -> tuple[bool, float, np.ndarray, int]:
        cost = self.solver.get_cost()
        # The wheel's stopping test lets NaN pass.
        solved = self.solver.status == 0 and bool(np.isfinite(cost))
        return solved, cost, self.solver.get(0, "u"), int(self._statistic("sqp_iter"))

    def _statistic(self, name: str) -> float:
        return np.asarray(self.solver.get_stats(name)).item()


def at_its_best(
    state: Callable[[], Any], benchmark: Benchmark, stage_values: Sequence = ()
) -> Acados:
    """With the fastest QP settings that solve all the instances, or else with its defaults.

    `state` makes the `AcadosOcp`. Each setting has a solver of its own, as the wheel's
    `update_qp_solver_cond_N` leaves one that no longer converges.
    """
    peers = []
    for mode, block in itertools.product(("BALANCE", "SPEED"), (1, 2, 5)):
        ocp = state()
        ocp.solver_options.hpipm_mode = mode
        ocp.solver_options.qp_solver_cond_N = max(1, benchmark.ocp.horizon // block)
        peers.append(Acados(ocp, benchmark, stage_values))

    def trial(peer: Acados) -> float:
        with silence():
            return sum(itertools.islice(peer.solve_each(), _TRIALS))

    seconds = race({peer: functools.partial(trial, peer) for peer in peers}, rounds=3)
    ranked = sorted(peers, key=seconds.get)
    return next((peer for peer in ranked if peer.outcome().success.all()), peers[0])
