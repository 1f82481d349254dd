"""Rebuilds a graph's expressions so that each kink is on a side that a subclass chooses."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from jax_diffmpc.kinks.arithmetic import CORNERS, ROUNDINGS, Opcode, Read
from jax_diffmpc.kinks.graph import Graph, expression
from jax_diffmpc.kinks.survey import Finding, Smoothness, pivot_of
from jax_diffmpc.kinks.switches import Switch
from jax_diffmpc.modeling.segment import MARKED_ZERO, Segment

# Each corner is something smooth plus this share of the absolute value of its argument.
_SHARES: dict[Opcode, float] = {ca.OP_FABS: 1.0, ca.OP_FMAX: 0.5, ca.OP_FMIN: -0.5}


@dataclass(frozen=True, eq=False)
class Kink:
    """A switch that is not smooth, or for a table, either its even knots or its odd ones."""

    switch: Switch
    finding: Finding
    mask: int  # the bit of its pivot in `Graph.reach`
    parity: int = 0

    def parts(self) -> list["Kink"]:
        """A table has two, so that there is one for each end of the present cell."""
        is_table = len(self.switch.offsets) != 1
        return [self, replace(self, parity=1)] if is_table else [self]

    @property
    def is_plain(self) -> bool:
        return self.finding.smoothness == Smoothness.KINK


class Position(NamedTuple):
    """Where the model is with respect to a kink."""

    value: ca.SX  # core + offset
    offset: ca.SX  # of the nearest knot
    spacing: ca.SX  # from that knot to the nearer of its neighbours, or zero if it has none
    number: ca.SX | None = None  # of that knot in a grid


class Pieces(ABC):
    """Of a kink that is not plain, only `abs`, `max` and `min` themselves are rebuilt."""

    def __init__(self, graph: Graph, kinks: list[Kink]) -> None:
        self._graph = graph
        self._members: dict[int, list[Kink]] = {}
        self._corners: dict[int, list[Kink]] = {}
        for kink in kinks:
            explicit = {n for n in kink.switch.members if graph.operations[n] in CORNERS}
            for member in kink.switch.members if kink.is_plain else explicit:
                self._members.setdefault(member, []).append(kink)
            for corner in kink.finding.corners if kink.is_plain else explicit:
                self._corners.setdefault(corner, []).append(kink)
        self._positions: dict[Kink, Position] = {}
        self._built: dict[int, ca.SX] = {}

    @abstractmethod
    def is_above(self, kink: Kink, scale: int) -> ca.SX:
        """Whether the kink's value counts as positive."""

    @abstractmethod
    def addition(self, kink: Kink, scale: int) -> ca.SX:
        """What is added to the absolute value of the kink's value times the node `scale`."""

    def rebuild(self, segment: Segment) -> Segment:
        for node in self._graph.needed:  # in order, so that the recursion stays shallow
            self[node]
        return segment.with_expressions(ca.vertcat(*(self[node] for node in self._graph.outputs)))

    def __getitem__(self, node: int) -> ca.SX:
        if node not in self._built:
            self._built[node] = self._build(node)
        return self._built[node]

    def _build(self, node: int) -> ca.SX:
        graph = self._graph
        if node in graph.leaves:
            return graph.leaves[node]
        operands = [self[operand] for operand in graph.operands[node]]
        kinks = self._members.get(node)
        if not kinks:
            result = expression(graph.operations[node], operands)
        elif kinks[0].switch.grid:
            result = self._count_of_knots(node, kinks)
        elif graph.operations[node] in ROUNDINGS:
            result = self._whole_number(node, kinks)
        else:
            kink = kinks[kinks[0].switch.parities[node]]
            result = self._on_side(
                kink, node, operands, self.is_above(kink, self._scale(kink, node))
            )
        for kink in self._corners.get(node, ()):
            addition = self.addition(kink, self._scale(kink, node))
            if not addition.is_zero():
                # The zero keeps CasADi from moving each factor that follows into the branches.
                result = result + self._share(kink, node) * addition - MARKED_ZERO
        return result

    def _scale(self, kink: Kink, node: int) -> int:
        is_explicit = node in kink.switch.members and self._graph.operations[node] in CORNERS
        return (kink.switch.members[node] if is_explicit else kink.switch.first).scale

    def position(self, kink: Kink) -> Position:
        if kink not in self._positions:
            core = self[kink.switch.core]
            find = self._nearest_in_grid if kink.switch.grid else self._nearest_knot
            offset, *rest = find(kink.switch, kink.parity, core)
            self._positions[kink] = Position(core + offset, offset, *rest)
        return self._positions[kink]

    def _nearest_in_grid(self, switch: Switch, parity: int, core: ca.SX) -> tuple[ca.SX, ...]:
        assert switch.grid is not None
        knots, scale, offset = (
            switch.grid.array,
            self[switch.first.scale],
            self[switch.first.offset],
        )
        below = knots.count_below(scale * (core + offset) + MARKED_ZERO, or_equal=False)
        cell = ca.fmin(ca.fmax(below - 1, 0), knots.rows - 2)
        index = 2 * ca.floor((cell + 1 - parity) / 2) + parity
        knot = knots.entries(index)
        neighbours = ca.vertcat(
            ca.fabs(index - 1), knots.rows - 1 - ca.fabs(knots.rows - 2 - index)
        )
        spacing = ca.mmin(ca.fabs(knots.entries(neighbours) - knot)) / ca.fabs(scale)
        return offset - knot / scale, spacing, index

    def _count_of_knots(self, node: int, ends: list[Kink]) -> ca.SX:
        """The result of a search, from the two knots that its argument lies between."""
        scale = ends[0].switch.first.scale
        passed = sum(self._signs(end, node, self.is_above(end, scale))[1] for end in ends)
        return ca.fmin(*(self.position(end).number for end in ends)) + passed

    def _nearest_knot(self, switch: Switch, parity: int, core: ca.SX) -> tuple[ca.SX, ...]:
        if not switch.offsets:
            scale, offset = self[switch.first.scale], self[switch.first.offset]
            half = (scale * (core + offset) + (1 - parity)) / 2
            whole = 2 * ca.floor(half + MARKED_ZERO) + parity
            return offset - whole / scale, 1 / ca.fabs(scale)
        offsets = ca.vertcat(*(self[offset] for offset in switch.offsets))
        if offsets.numel() == 1:
            return offsets, ca.SX(0)
        cells = ca.fabs(ca.diff(offsets))
        spacings = ca.fmin(ca.vertcat(cells[0], cells), ca.vertcat(cells, cells[-1]))
        own = list(range(parity, offsets.numel(), 2))
        between = -offsets[[index + 1 for index in own[:-1]]]
        passed = ca.vertcat(1, between < core + MARKED_ZERO, 0)
        is_nearest = passed[:-1] - passed[1:]
        return ca.dot(is_nearest, offsets[own]), ca.dot(is_nearest, spacings[own])

    def _whole_number(self, node: int, ends: list[Kink]) -> ca.SX:
        """A floor or a ceiling, from the two whole numbers that its argument lies between."""
        line = ends[0].switch.first
        scale, offset = self[line.scale], self[line.offset]
        middle = sum(scale * (offset - self.position(end).offset) for end in ends) / 2
        below = sum(self._signs(end, node, self.is_above(end, line.scale))[0] for end in ends)
        return ca.floor(middle) - below + (2 if self._graph.operations[node] == ca.OP_CEIL else 1)

    def _signs(self, kink: Kink, node: int, is_above: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Whether a member's argument counts as negative, and whether as positive."""
        line = kink.switch.members[node]
        if len(kink.switch.offsets) > 1:
            offset = self.position(kink).offset
            beyond = self[line.offset] - offset
            is_above = ca.if_else(beyond**2 <= (1e-14 * offset) ** 2, is_above, beyond > 0)
        scale = self[line.scale]
        if scale.is_constant():
            return (ca.logic_not(is_above), is_above)[:: 1 if float(scale) > 0 else -1]
        sign = scale * (2 * is_above - 1)
        return sign < 0, sign > 0

    def _on_side(self, kink: Kink, node: int, operands: list[ca.SX], is_above: ca.SX) -> ca.SX:
        """A member of the switch, as it is on one side of it."""
        operation, (a, b) = self._graph.operations[node], (operands[0], operands[-1])
        negative, positive = self._signs(kink, node, is_above)
        match operation:
            case Read():
                return self.position(kink).number + positive
            case ca.OP_LT:
                return negative
            case ca.OP_LE:
                return ca.logic_not(positive)
            case ca.OP_EQ | ca.OP_NE:
                return (negative + positive) == int(operation == ca.OP_NE)
            case ca.OP_SIGN:
                return positive - negative
            case ca.OP_FLOOR:
                return ca.floor(a + 0.5) - negative
            case ca.OP_CEIL:
                return ca.floor(a + 0.5) + positive
            case ca.OP_FABS:
                return (positive - negative) * a
        return ca.if_else(positive, *((a, b) if operation == ca.OP_FMAX else (b, a)))

    def _share(self, kink: Kink, corner: int) -> ca.SX:
        if corner in kink.switch.members:
            return ca.SX(_SHARES[self._graph.operations[corner]])
        rise = self._slope(kink, corner, True) - self._slope(kink, corner, False)
        share = rise / (2 * ca.fabs(self[kink.switch.first.scale]))
        return ca.if_else(share**2 < math.inf + MARKED_ZERO, share, 0)

    def _slope(self, kink: Kink, corner: int, is_above: bool) -> ca.SX:
        """The slope of a node in the kink's value, right beside the kink."""
        graph, step = self._graph, ca.SX.sym("step")
        pivot, moved = pivot_of(graph, kink.switch), step - self.position(kink).offset
        copies = {kink.switch.core: moved}
        if pivot != kink.switch.core:
            copies[pivot] = ca.if_else(self[pivot] + MARKED_ZERO < 0, -moved, moved)

        def is_known(node: int) -> bool:
            return node in copies or not graph.reach[node] & kink.mask

        for node in graph.upstream(corner, is_known):
            operands = [copies[n] if n in copies else self[n] for n in graph.operands[node]]
            if node in kink.switch.members:
                copies[node] = self._on_side(kink, node, operands, ca.SX(is_above))
            else:
                copies[node] = expression(graph.operations[node], operands)
        return ca.substitute(ca.jacobian(copies[corner], step), step, ca.SX(0))
