"""Hands a segment's plain kinks over to the solver, which gives each a row.

A kink with the value s gets two symbols. The model is on its upper piece where s is above the
*threshold*, by which the solver chooses the side of a kink that it sits on. And wherever the model
has |s|, it gets twice the *crossing* more, which is always zero. The slopes in that are what a step
adds to the linearisation when it crosses the kink. csrc/nlp/pieces.hpp has the rest.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from jax_diffmpc.kinks.confinement import HardRow, confinement, monotone_stem
from jax_diffmpc.kinks.graph import Graph
from jax_diffmpc.kinks.pieces import Kink, Pieces
from jax_diffmpc.kinks.switches import Lines
from jax_diffmpc.modeling.segment import KinkRows, Segment
from jax_diffmpc.translation import columns_of

# Each kink's row adds about the square of the number of variables to the work of a stage. Beyond
# this much, the kinks get no rows.
_MOST_WORK = 500_000
# A kink that reaches a row, or another kink, adds a control to the QP. That pays for up to so many,
# and not for those in the dynamics, where the QP would use the control as one more actuator.
_MOST_LIFTED = 64


def with_kink_rows(segment: Segment, graph: Graph, lines: Lines, kinks: list[Kink]) -> Segment:
    applies = ca.SX.sym("applies", segment.soft.size)
    rows = _hard_rows(segment, graph, applies)
    controls = graph.variables[: segment.u.numel()]
    fixed, free = {}, {}
    for kink in (kink for kink in kinks if kink.is_plain):
        stray = confinement(graph, lines, kink.switch, rows)
        # The iterates keep to the bounds of controls, but not to those of states.
        is_of_control = monotone_stem(graph, lines, kink.switch.core) in controls
        if is_of_control and stray.is_constant() and not stray.is_zero():
            fixed[kink] = stray > 0
        else:
            free[kink] = stray
    if len(free) * (segment.u.numel() + segment.x.numel()) ** 2 > _MOST_WORK:
        free = {}
    segment = replace(segment, is_rough=segment.is_rough or len(fixed) + len(free) < len(kinks))
    if not fixed and not free:
        return segment

    pieces = _ExactPieces(graph, fixed, list(free))
    segment = pieces.rebuild(segment)
    return replace(segment, kinks=pieces.rows(segment, free, applies)) if free else segment


def _hard_rows(segment: Segment, graph: Graph, applies: ca.SX) -> list[HardRow]:
    nodes = graph.outputs[len(graph.outputs) - segment.soft.size :]
    lower, upper = segment.stacked(lambda r: r.lower), segment.stacked(lambda r: r.upper)
    return [
        HardRow(node, lower[i], upper[i], ca.SX(1) if segment.applies[:, i].all() else applies[i])
        for i, node in enumerate(nodes)
        if not segment.soft[i] and segment.applies[:, i].any() and graph.sloped[node]
    ]


class _ExactPieces(Pieces):
    """The kinks in `fixed` stay above or below for good, as it says."""

    def __init__(self, graph: Graph, fixed: dict[Kink, ca.SX], free: list[Kink]) -> None:
        super().__init__(graph, [*fixed, *free])
        self._sides = dict(fixed)
        self._thresholds = {kink: ca.SX.sym("threshold") for kink in free}
        self._crossings = {kink: ca.SX.sym("crossing") for kink in free}

    def is_above(self, kink: Kink, scale: int = 0) -> ca.SX:
        if kink not in self._sides:
            self._sides[kink] = self._thresholds[kink] < self.position(kink).value
        return self._sides[kink]

    def addition(self, kink: Kink, scale: int) -> ca.SX:
        return 2 * ca.fabs(self[scale]) * self._crossings.get(kink, 0)

    def rows(self, segment: Segment, strays: dict[Kink, ca.SX], applies: ca.SX) -> KinkRows:
        def reached(*columns: ca.SX) -> np.ndarray:
            crossings = ca.vertcat(*self._crossings.values())
            return np.array(ca.which_depends(ca.vertcat(*columns), crossings, 1, False))

        values = [self.position(kink).value for kink in self._crossings]
        in_dynamics = reached(segment.next_state, *columns_of(segment.roots))
        in_rows = reached(segment.stacked(lambda rows: rows.value), *values) & ~in_dynamics
        lifted = in_rows & (in_rows.sum() <= _MOST_LIFTED)
        free, exact = list(self._crossings), lifted | ~(in_rows | in_dynamics)
        kinks = [free[index] for index in np.lexsort((~exact, ~lifted))]
        return KinkRows(
            values=ca.vertcat(*(self.position(kink).value for kink in kinks)),
            sides=2 * ca.vertcat(*map(self.is_above, kinks)) - 1,
            spacings=ca.vertcat(*(self.position(kink).spacing for kink in kinks)),
            thresholds=ca.vertcat(*map(self._thresholds.get, kinks)),
            crossings=ca.vertcat(*map(self._crossings.get, kinks)),
            confinement=ca.vertcat(*map(strays.get, kinks)),
            applies=applies,
            lifted=int(lifted.sum()),
            exact=int(exact.sum()),
        )
