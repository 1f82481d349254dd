"""IPOPT with its default options, on the problem transcribed by multiple shooting."""

from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np

from benchmarks.harness.cache import cached
from benchmarks.harness.instances import flat_parameters
from benchmarks.harness.outcome import Outcome
from benchmarks.problems import Benchmark
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.segment import Segment
from jax_diffmpc.problems.problem import statement_of

OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
}


class _Bounded(NamedTuple):
    value: ca.SX
    lower: ca.SX
    upper: ca.SX


class _Transcription:
    """Bounds are bounds on variables, as IPOPT prefers. Collocation's unknowns are variables."""

    def __init__(self, model: Model) -> None:
        self.x0 = ca.SX.sym("x0", model.nx)
        self.cost = ca.SX(0)
        self.starts: list[ca.SX] = []
        self.variables: list[_Bounded] = []
        self.constraints: list[_Bounded] = []
        self.controls: list[ca.SX] = []
        x = self.x0
        for segment in model.segments:
            for stage in range(segment.count):
                x = self._add_stage(segment, stage, x)

    def _variable(self, start: ca.SX, lower: float = -np.inf) -> ca.SX:
        symbols = ca.SX.sym("w", start.numel())
        ones = ca.SX.ones(start.numel())
        self.starts.append(start)
        self.variables.append(_Bounded(symbols, lower * ones, np.inf * ones))
        return symbols

    def _constrain(self, value: ca.SX, lower: ca.SX | float, upper: ca.SX | float) -> None:
        ones = ca.SX.ones(value.numel())
        self.constraints.append(_Bounded(value, lower * ones, upper * ones))

    def _add_stage(self, segment: Segment, stage: int, x: ca.SX) -> ca.SX:
        # The state, unless it is the given one, was the last variable made.
        boxes = {"x_bounds": self.variables[-1]} if self.variables else {}
        u = self._variable(ca.SX.zeros(segment.u.numel()))
        boxes["u_bounds"] = self.variables[-1]
        self.controls.append(u)
        unknowns = [self._variable(ca.SX.zeros(r.unknowns.numel())) for r in segment.roots]
        old = ca.vertcat(segment.x, segment.u, *(root.unknowns for root in segment.roots))

        def here(expression: ca.SX) -> ca.SX:
            return ca.substitute(expression, old, ca.vertcat(x, u, *unknowns))

        self.cost += here(segment.cost.value)
        for root in segment.roots:
            self._constrain(here(root.residual), 0, 0)
        for rows in segment.rows:
            values = here(rows.value)
            for i in np.flatnonzero(rows.applies[stage]).tolist():
                row = _Bounded(values[i], rows.lower[i], rows.upper[i])
                if box := boxes.get(rows.field):
                    box.lower[rows.kept[i]], box.upper[rows.kept[i]] = row.lower, row.upper
                elif rows.soft:
                    self._soften(row, rows.l1[i], rows.l2[i])
                else:
                    self._constrain(*row)
        if segment.next_state.numel() == 0:
            return segment.next_state
        following = self._variable(self.x0)
        self._constrain(here(segment.next_state) - following, 0, 0)
        return following

    def _soften(self, row: _Bounded, l1: ca.SX, l2: ca.SX) -> None:
        slacks = self._variable(ca.SX.zeros(2), lower=0)
        self.cost += l1 * ca.sum1(slacks) + l2 * ca.sumsqr(slacks) / 2
        self._constrain(row.value + slacks[0] - slacks[1], row.lower, row.upper)


def _stack(parts: list[_Bounded]) -> Iterator[ca.SX]:
    return (ca.vertcat(*column) for column in zip(*parts, strict=True))


def solve(benchmark: Benchmark) -> Outcome:
    """Solves each instance from the cold start. Only `Solve_Succeeded` counts as a success."""
    model = statement_of(benchmark.ocp).model
    nlp = _Transcription(model)
    w, lbx, ubx = _stack(nlp.variables)
    g, lbg, ubg = _stack(nlp.constraints)
    p = ca.vertcat(nlp.x0, model.shared_symbols)
    solver = ca.nlpsol("ipopt", "ipopt", {"x": w, "p": p, "f": nlp.cost, "g": g}, OPTIONS)
    inputs = {"x0": ca.vertcat(*nlp.starts), "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
    arguments = ca.Function("arguments", [p], list(inputs.values()), ["p"], list(inputs))
    first_control = ca.Function("first_control", [w], [nlp.controls[0]])

    rows = []
    for x0, values in zip(benchmark.x0, flat_parameters(benchmark), strict=True):
        given = np.concatenate([x0, values])
        result = solver(p=given, **arguments(p=given))
        stats, u0 = solver.stats(), first_control(result["x"]).full().ravel()
        solved = stats["return_status"] == "Solve_Succeeded"
        rows.append((solved, float(result["f"]), u0, stats["iter_count"]))
    return Outcome.collect(rows)


def solve_cached(benchmark: Benchmark) -> Outcome:
    return cached("ipopt", (ca.__version__, OPTIONS), benchmark, lambda: solve(benchmark))
