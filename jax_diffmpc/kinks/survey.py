"""Finds out what a switch does to the model, by following its two sides from the switch itself.

The core is put on the switch, and each node that this reaches gets a value and a slope for each
side. A comparison starts a difference in the values. Where that ends, as in `where(u > 0, u, 0)`,
a difference in the slopes may start, as it does at `abs`. That may end too, as in `u * abs(u)`.
"""

import enum
import heapq
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import casadi as ca
import numpy as np

from jax_diffmpc.kinks.arithmetic import (
    CORNERS,
    ROUNDINGS,
    Read,
    differ,
    slope_of,
    value_of,
)
from jax_diffmpc.kinks.graph import Graph
from jax_diffmpc.kinks.switches import MOST_SEPARATE_KNOTS, Switch

# A difference that has lasted for this many nodes is taken to last. A table's search needs the
# second for each of its knots.
_KINK_PATIENCE, _JUMP_PATIENCE = 200, 40
_SIDES = (-1.0, 1.0, 0.0)
_SUMS = (ca.OP_ADD, ca.OP_SUB)
_SATURATING = (ca.OP_TANH, ca.OP_ERF, ca.OP_EXP)  # their slopes round to zero, but never are
_LINEAR = CORNERS | {*_SUMS, ca.OP_NEG, ca.OP_TWICE, ca.OP_IF_ELSE_ZERO}


class Smoothness(enum.IntEnum):
    SMOOTH = 0  # the model's slopes do not change
    KINK = 1  # they change, by a finite amount that the corners account for
    ROUGH = 2  # a jump, a cusp, or a kink that is too tangled to account for


@dataclass
class Finding:
    smoothness: Smoothness = Smoothness.SMOOTH
    corners: set[int] = field(default_factory=set)  # the nodes at which a kink starts


class _Reading(NamedTuple):
    """A node's values below, above and on the switch, and its slopes below and above."""

    values: tuple[float, ...]
    slopes: tuple[float, ...] = (0.0, 0.0)
    is_plain: bool = False  # it depends on nothing but the core and constants
    jumps: bool = False
    sources: frozenset[int] = frozenset()  # the corners that make its slopes differ


def pivot_of(graph: Graph, switch: Switch) -> int:
    """The node to move. Where the core is an abs, the model may use its argument as well."""
    is_stepped = any(graph.operations[member] not in CORNERS for member in switch.members)
    if is_stepped and graph.operations[switch.core] == ca.OP_FABS:
        return graph.operands[switch.core][0]
    return switch.core


def survey(graph: Graph, switch: Switch, mask: int) -> Finding:
    """`mask` is the bit of the switch's pivot in `graph.reach`."""
    total = Finding()
    for offset in _trial_offsets(graph, switch):
        for sign in (1.0, -1.0) if pivot_of(graph, switch) != switch.core else (1.0,):
            finding = _Walk(graph, switch, mask, offset, sign).run()
            worst = max(total.smoothness, finding.smoothness)
            total = Finding(worst, total.corners | finding.corners)
    if len(switch.offsets) == 1 or total.smoothness == Smoothness.ROUGH or not total.corners:
        return total
    # The knots that were tried may lie where a table is straight.
    last = _last_corners(graph, total.corners)
    has_double_knots = switch.grid and not (np.diff(switch.grid.values) > 0).all()
    if last is None or has_double_knots:
        return Finding(Smoothness.ROUGH)
    return Finding(Smoothness.KINK, last)


def _last_corners(graph: Graph, corners: set[int]) -> set[int] | None:
    """Those that lead to no other, or None if some lead both to another and past it."""
    last, outputs = set(), set(graph.outputs)
    for corner in corners:
        reached, pending = {corner}, [corner]
        while pending:
            readers = set(graph.readers[pending.pop()]) - reached
            reached |= readers
            pending += readers - corners
        if len(reached & corners) == 1:
            last.add(corner)
        elif not outputs.isdisjoint(reached - (corners - {corner})):
            return None
    return last


def _trial_offsets(graph: Graph, switch: Switch) -> list[float]:
    if switch.offsets:
        last = len(switch.offsets) - 1
        return [graph.typical(switch.offsets[i]) for i in sorted({0, last // 3, last // 2, last})]
    scale, offset = (graph.typical(node) for node in switch.first[1:])
    if not scale or not math.isfinite(scale * offset):
        return []
    if switch.grid:
        knots = switch.grid.values
        tried = knots[[1, knots.size // 3, knots.size // 2, -2]]
        return [offset - knot / scale for knot in sorted(set(tried.tolist()))]
    nearest = round(scale * (graph.typical(switch.core) + offset))
    return [offset - whole / scale for whole in sorted({nearest, 1, 2})]


class _Walk:
    def __init__(self, graph: Graph, switch: Switch, mask: int, offset: float, sign: float) -> None:
        self._graph, self._switch, self._mask = graph, switch, mask
        self._offset, self._is_ladder = offset, len(switch.offsets) > 1
        is_fixed = all(map(graph.is_constant, switch.offsets))
        start = _Reading((-sign * offset,) * 3, (sign, sign), is_fixed)
        self._readings = {pivot_of(graph, switch): start}
        self._degrees = {pivot_of(graph, switch): 1}
        self._corners: set[int] = set()
        # Corners whose kinks are part of a later corner's.
        self._absorbed: set[int] = set()

    def run(self) -> Finding:
        graph, outputs = self._graph, set(self._graph.outputs)
        knots = max(len(self._switch.offsets), MOST_SEPARATE_KNOTS)
        kink_patience = _KINK_PATIENCE + len(self._switch.members)
        jump_patience = _JUMP_PATIENCE * knots * (1 if self._switch.offsets else 20)
        pending, seen = sorted(self._switch.members), set(self._switch.members)
        lasting: set[int] = set()
        while pending:
            node = heapq.heappop(pending)
            if graph.is_in_product(node):
                given = [self._read(operand) for operand in graph.operands[node]]
                if any(reading.jumps for reading in given):
                    return Finding(Smoothness.ROUGH, self._corners)
                lasting = lasting.union(*(reading.sources for reading in given))
                continue
            reading = self._read(node)
            if reading.jumps:
                jump_patience -= 1
                if node in outputs or jump_patience < 0:
                    return Finding(Smoothness.ROUGH, self._corners)
            elif reading.sources:
                if not math.isfinite(sum(reading.slopes)):
                    return Finding(Smoothness.ROUGH, self._corners)
                kink_patience -= 1
                if node in outputs or kink_patience < 0:
                    lasting |= reading.sources
                if kink_patience < 0:
                    continue
            else:
                continue
            for reader in graph.readers[node]:
                if reader not in seen:
                    seen.add(reader)
                    heapq.heappush(pending, reader)
        if lasting & self._absorbed:
            return Finding(Smoothness.ROUGH, self._corners)
        smoothness = Smoothness.KINK if lasting else Smoothness.SMOOTH
        return Finding(smoothness, self._corners - self._absorbed)

    def _read(self, node: int) -> _Reading:
        graph, readings = self._graph, self._readings

        def is_known(other: int) -> bool:
            if other not in readings and not graph.reach[other] & self._mask:
                values = (graph.typical(other),) * 3
                readings[other] = _Reading(values, is_plain=graph.is_constant(other))
            return other in readings

        for needed in graph.upstream(node, is_known):
            readings[needed] = self._compute(needed)
        return readings[node]

    def _compute(self, node: int) -> _Reading:
        operation, operands = self._graph.operations[node], self._graph.operands[node]
        a, b = self._readings[operands[0]], self._readings[operands[-1]]
        is_plain, is_member = a.is_plain and b.is_plain, node in self._switch.members
        if is_member:
            values, slopes = self._member(node, a, b)
        elif passed := self._passed_on(node, a, b) or self._unmasked(node, a, b):
            return passed._replace(is_plain=False)
        elif not (a.jumps or b.jumps or a.sources or b.sources):
            x, y = a.values[1], b.values[1]
            slope = slope_of(operation, x, y, a.slopes[1], b.slopes[1])
            return _Reading((value_of(operation, x, y),) * 3, (slope, slope), is_plain)
        else:
            values = tuple(map(value_of, (operation,) * 3, a.values, b.values))
            slopes = tuple(map(slope_of, (operation,) * 2, a.values, b.values, a.slopes, b.slopes))

        # On the switch, a value may be what rounding has left of terms that cancel.
        terms = a.values + b.values if operation in _SUMS else ()
        size = max(map(abs, (*values, *terms, *(slope * self._offset for slope in slopes))))
        jumps = (a.jumps or b.jumps or is_member) and (
            differ(values[0], values[1], size) or differ(values[2], values[1], size)
        )
        sources, follows_jump = a.sources | b.sources, a.jumps or b.jumps
        if jumps or follows_jump:
            self._absorbed |= sources
        if jumps:
            return _Reading(values, slopes, is_plain, True)
        if follows_jump or is_member:
            sources = frozenset((node,)) | (frozenset() if follows_jump else sources)
        terms = a.slopes + b.slopes if operation in _SUMS else ()
        bends = differ(slopes[0], slopes[1], max(map(abs, slopes + terms)))
        if node in sources and self._graph.sloped[node] and (bends or self._may_bend(node)):
            self._corners.add(node)
        if not bends:
            return _Reading((values[1],) * 3, (slopes[1],) * 2, is_plain)
        return _Reading((values[1],) * 3, slopes, is_plain, False, sources)

    def _passed_on(self, node: int, a: _Reading, b: _Reading) -> _Reading | None:
        """The kinked operand of another switch, or of a saturation. It may matter elsewhere."""
        graph, operation = self._graph, self._graph.operations[node]
        if a.jumps or b.jumps or not (a.sources or b.sources):
            return None
        if operation == ca.OP_IF_ELSE_ZERO and b.sources and not a.is_plain:
            return b
        if operation in _SATURATING and not slope_of(operation, a.values[0], a.values[0], 1, 0):
            return a
        if operation not in (ca.OP_FMAX, ca.OP_FMIN) or (a.is_plain and b.is_plain):
            return None
        kinked, other = (a, graph.operands[node][1]) if a.sources else (b, graph.operands[node][0])
        if graph.sloped[other] and not graph.reach[other] & self._mask:
            # It is taken only at times, so it must not cancel another use, as in |a| - max(|a|, b).
            return kinked._replace(slopes=tuple(0.618 * slope for slope in kinked.slopes))
        return kinked

    def _unmasked(self, node: int, a: _Reading, b: _Reading) -> _Reading | None:
        """An operand that is not smooth, if the other is a mask that is zero just at this point."""
        graph, operands = self._graph, self._graph.operands[node]
        if graph.operations[node] not in (ca.OP_MUL, ca.OP_IF_ELSE_ZERO, ca.OP_AND):
            return None
        for mask, masked in ((operands[0], b), (operands[1], a)):
            is_foreign = not graph.reach[mask] & self._mask and not graph.is_constant(mask)
            if is_foreign and graph.typical(mask) == 0 and (masked.jumps or masked.sources):
                return masked
            if graph.operations[node] == ca.OP_IF_ELSE_ZERO:
                break  # only its first operand is a mask
        return None

    def _may_bend(self, node: int) -> bool:
        """Whether a node that is straight here may have a kink elsewhere."""
        is_table = len(self._switch.offsets) != 1
        return node in self._switch.members or (is_table and not self._is_curved(node))

    def _is_curved(self, node: int) -> bool:
        """Whether it is not linear in the core. A spline that bends nowhere by chance is rare."""
        graph, degrees = self._graph, self._degrees

        def is_known(other: int) -> bool:
            return other in degrees or not (graph.sloped[other] and graph.reach[other] & self._mask)

        for inner in graph.upstream(node, is_known):
            operation, operands = graph.operations[inner], graph.operands[inner]
            a, b = degrees.get(operands[0], 0), degrees.get(operands[-1], 0)
            is_linear = operation in _LINEAR or (operation == ca.OP_DIV and b == 0)
            degrees[inner] = max(a, b) if is_linear else a + b if operation == ca.OP_MUL else 2
        return degrees.get(node, 0) > 1

    def _member(
        self, node: int, a: _Reading, b: _Reading
    ) -> tuple[tuple[float, ...], tuple[float, ...]]:
        graph, line = self._graph, self._switch.members[node]
        operation, scale = graph.operations[node], graph.typical(line.scale)
        beyond = graph.typical(line.offset) - self._offset if self._is_ladder else 0
        if not differ(beyond, 0, 1e-5 * abs(self._offset)):
            beyond = 0
        signs = [scale * (beyond or side) for side in _SIDES]
        if isinstance(operation, Read):
            knots = operation.table.values
            knot = float(knots[np.abs(knots - a.values[1]).argmin()])
            below, above = (Read(operation.table, side).value(knot) for side in ("left", "right"))
            on = operation.value(knot)
            return tuple(above if s > 0 else below if s < 0 else on for s in signs), (0.0, 0.0)
        if operation in ROUNDINGS:
            whole = value_of(ca.OP_FLOOR, *(a.values[1] + 0.5,) * 2)
            up = operation == ca.OP_CEIL
            return tuple(whole + (s > 0 if up else -(s < 0)) for s in signs), (0.0, 0.0)
        if operation not in CORNERS:
            is_unary = operation == ca.OP_SIGN
            return tuple(value_of(operation, s, s if is_unary else 0) for s in signs), (0.0, 0.0)
        if operation == ca.OP_FABS:
            return (0.0,) * 3, tuple(math.copysign(1, signs[k]) * a.slopes[k] for k in range(2))
        chosen = [a if (sign > 0) == (operation == ca.OP_FMAX) else b for sign in signs]
        value = (b if graph.sloped[graph.operands[node][0]] else a).values[1]
        return (value,) * 3, tuple(chosen[k].slopes[k] for k in range(2))
