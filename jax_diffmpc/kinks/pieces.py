"""Rebuilds a graph's expressions with the solver in charge of each kink.

A switch with the value s gets two symbols. The model is on its upper piece where s is above the
*threshold*, which the solver keeps within a tolerance of zero, so that it can choose the side of a
kink that it sits on. And wherever the model has |s|, it gets twice the *crossing* more, which is
always zero. The slopes in it are what a step that crosses the kink adds to the linearisation.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import casadi as ca

from jax_diffmpc.kinks import rounding
from jax_diffmpc.kinks.arithmetic import CORNERS, ROUNDINGS
from jax_diffmpc.kinks.graph import Graph, expression
from jax_diffmpc.kinks.survey import Finding, Kind, pivot_of
from jax_diffmpc.kinks.switches import Switch

# Each corner is something smooth plus this share of the absolute value of its argument.
_SHARES = {ca.OP_FABS: 1.0, ca.OP_FMAX: 0.5, ca.OP_FMIN: -0.5}


@dataclass(eq=False)
class Plan:
    """What becomes of one switch. With no threshold and no side, it is only rounded."""

    switch: Switch
    finding: Finding
    bit: int  # of its pivot in the masks
    threshold: ca.SX | None = None
    crossing: ca.SX | None = None
    side: float = 0  # 1 or -1 if the bounds leave it no other
    parity: int = 0  # of the knots that it stands for, if the switch has many

    def parts(self) -> list["Plan"]:
        """A table gets two, for the even knots and the odd: one for each end of the present cell."""
        is_table = len(self.switch.offsets) != 1
        return [self, replace(self, parity=1)] if is_table else [self]


@dataclass
class Place:
    """Where the model is with respect to a switch."""

    value: ca.SX  # core + offset
    offset: ca.SX  # of the nearest knot with the plan's parity
    above: ca.SX
    spacing: ca.SX  # from that knot to the nearer of its neighbours, or zero if it has none

    @property
    def side(self) -> ca.SX:
        return 2 * self.above - 1


class Pieces:
    """`self[node]` is the node's new expression. With a `width`, kinks are rounded over it."""

    def __init__(
        self, graph: Graph, plans: list[Plan], masks: list[int], width: ca.SX | None
    ) -> None:
        self._graph, self._masks = graph, masks
        self._reach = None if width is None else rounding.REACH * width
        self._plans: dict[int, list[Plan]] = {}
        self._corners: dict[int, list[Plan]] = {}
        for plan in plans:
            for member in plan.switch.members if plan.threshold is not None or plan.side else ():
                self._plans.setdefault(member, []).append(plan)
            for corner in plan.finding.corners:
                if plan.finding.kind == Kind.KINK or corner in plan.switch.members:
                    self._corners.setdefault(corner, []).append(plan)
        has_rows = any(plan.threshold is not None for plan in plans)
        self.marked_zero = ca.SX.sym("zero") if has_rows else ca.SX(0)
        self._places: dict[Plan, Place] = {}
        self._built = dict(graph.leaves)
        for node in graph.needed:
            self[node]

    def __getitem__(self, node: int) -> ca.SX:
        if node not in self._built:
            self._built[node] = self._build(node)
        return self._built[node]

    def _build(self, node: int) -> ca.SX:
        graph = self._graph
        operands = [self[operand] for operand in graph.operands[node]]
        plans = self._plans.get(node)
        if not plans:
            result = expression(graph.operations[node], operands)
        elif graph.operations[node] in ROUNDINGS:
            result = self._whole_number(node, *map(self.place, plans))
        else:
            plan = plans[plans[0].switch.parities[node]]
            result = self._on_side(plan, node, operands, self.place(plan).side)
        for plan in self._corners.get(node, ()):
            result += self._additions(plan, node)
        if self._reach is not None and (terms := rounding.norm_terms(graph, node)):
            square = self[terms[0]] if len(terms) == 1 else operands[0] ** 2 + operands[1] ** 2
            rounded = rounding.rounded_length(square, self._reach)
            result = ca.if_else(rounding.is_rounded(square, self._reach), rounded, result)
        return result

    def place(self, plan: Plan) -> Place:
        if plan not in self._places:
            core = self[plan.switch.core]
            offset, spacing = self._nearest_knot(plan.switch, plan.parity, core)
            value = core + offset
            threshold = 0 if plan.threshold is None else plan.threshold
            above = ca.SX(plan.side > 0) if plan.side else threshold < value
            self._places[plan] = Place(value, offset, above, spacing)
        return self._places[plan]

    def _nearest_knot(self, switch: Switch, parity: int, core: ca.SX) -> tuple[ca.SX, ca.SX]:
        if not switch.offsets:
            scale, offset = self[switch.first.scale], self[switch.first.offset]
            half = (scale * (core + offset) + (1 - parity)) / 2
            whole = 2 * ca.floor(half + self.marked_zero) + parity
            return offset - whole / scale, 1 / ca.fabs(scale)
        offsets = ca.vertcat(*(self[offset] for offset in switch.offsets))
        if offsets.numel() == 1:
            return offsets, ca.SX(0)
        cells = ca.fabs(ca.diff(offsets))
        spacings = ca.fmin(ca.vertcat(cells[0], cells), ca.vertcat(cells, cells[-1]))
        own = list(range(parity, offsets.numel(), 2))
        between = -offsets[[index + 1 for index in own[:-1]]]
        passed = ca.vertcat(1, between < core + self.marked_zero, 0)
        is_nearest = passed[:-1] - passed[1:]
        return ca.dot(is_nearest, offsets[own]), ca.dot(is_nearest, spacings[own])

    def _whole_number(self, node: int, *ends: Place) -> ca.SX:
        """A floor or a ceiling, from the two whole numbers that its argument lies between."""
        line = self._plans[node][0].switch.first
        scale, offset = self[line.scale], self[line.offset]
        middle = sum(scale * (offset - end.offset) for end in ends) / 2
        floor = ca.floor(middle) + 1 - sum(scale * end.side < 0 for end in ends)
        return floor + (self._graph.operations[node] == ca.OP_CEIL)

    def _on_side(self, plan: Plan, node: int, operands: list[ca.SX], side: ca.SX) -> ca.SX:
        """A member of the switch, as it is on one side of it."""
        operation, line = self._graph.operations[node], plan.switch.members[node]
        if len(plan.switch.offsets) > 1:
            offset = self.place(plan).offset
            beyond = self[line.offset] - offset
            side = ca.if_else(beyond**2 <= (1e-14 * offset) ** 2, side, beyond)
        sign = self[line.scale] * side
        a, b = operands[0], operands[-1]
        if operation in ROUNDINGS:
            whole = ca.floor(a + 0.5)
            return whole - (sign < 0) if operation == ca.OP_FLOOR else whole + (sign > 0)
        if operation not in CORNERS:
            return expression(operation, [sign, ca.SX(0)][: len(operands)])
        if operation == ca.OP_FABS:
            return ca.sign(sign) * a
        return ca.if_else(sign > 0, *((a, b) if operation == ca.OP_FMAX else (b, a)))

    def _additions(self, plan: Plan, corner: int) -> ca.SX:
        """The corner's share of the crossing and of the rounding."""
        if plan.crossing is None and self._reach is None:
            return ca.SX(0)
        place, line = self.place(plan), plan.switch.members.get(corner)
        scale = ca.fabs(self[(line or plan.switch.first).scale])
        if line:
            share = ca.SX(_SHARES[self._graph.operations[corner]])
        else:
            share = (self._slope(plan, corner, 1) - self._slope(plan, corner, -1)) / (2 * scale)
            share = ca.if_else(share**2 < math.inf, share, 0)
        total = ca.SX(0) if plan.crossing is None else 2 * scale * plan.crossing
        if self._reach is not None:
            argument = scale * place.value
            total += rounding.excess(argument, place.side * argument, self._reach_at(place, scale))
        return share * total

    def _reach_at(self, place: Place, scale: ca.SX) -> ca.SX:
        """A knot's rounding ends at its neighbours, where another knot becomes the nearest."""
        is_alone = place.spacing.is_zero()
        return self._reach if is_alone else ca.fmin(self._reach, scale * place.spacing)

    def is_rounded(self, plan: Plan) -> ca.SX:
        """Whether the model is within the switch's rounding."""
        if self._reach is None:
            return ca.SX(0)
        place, scale = self.place(plan), ca.fabs(self[plan.switch.first.scale])
        return rounding.is_rounded((scale * place.value) ** 2, self._reach_at(place, scale))

    def _slope(self, plan: Plan, corner: int, side: float) -> ca.SX:
        """The slope of a node in the switch's value, right beside the switch."""
        pivot, step = pivot_of(self._graph, plan.switch), ca.SX.sym("step")
        moved = step - self.place(plan).offset
        given = {plan.switch.core: moved}
        if pivot != plan.switch.core:
            given[pivot] = ca.if_else(self[pivot] < 0, -moved, moved)
        copy = self._copy(corner, given, plan, side)
        return ca.substitute(ca.jacobian(copy, step), step, ca.SX(0))

    def _copy(self, node: int, given: Mapping[int, ca.SX], plan: Plan, side: float) -> ca.SX:
        graph, copies, pending = self._graph, dict(given), [node]
        while pending:
            last = pending[-1]
            if last in copies:
                pending.pop()
            elif not self._masks[last] >> plan.bit & 1:
                copies[last] = self[last]
            elif missing := [n for n in graph.operands[last] if n not in copies]:
                pending += missing
            else:
                operands = [copies[operand] for operand in graph.operands[last]]
                if last in plan.switch.members:
                    copies[last] = self._on_side(plan, last, operands, ca.SX(side))
                else:
                    copies[last] = expression(graph.operations[last], operands)
        return copies[node]
