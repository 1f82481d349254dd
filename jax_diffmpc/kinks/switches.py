"""Groups the nodes that change their branch at the same place, such as relu(u) and abs(2 u)."""

import itertools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import casadi as ca

from jax_diffmpc.kinks.arithmetic import (
    COMPARISONS,
    CORNERS,
    ROUNDINGS,
    Opcode,
    Read,
    SampledArray,
    is_search,
)
from jax_diffmpc.kinks.graph import Graph

# A search among more knots than this is one switch, at whichever knot is nearest.
MOST_SEPARATE_KNOTS = 16
_OF_TWO = COMPARISONS | {ca.OP_FMAX, ca.OP_FMIN}
_OF_ONE = ROUNDINGS | {ca.OP_FABS, ca.OP_SIGN}
SWITCHING = _OF_TWO | _OF_ONE


class Line(NamedTuple):
    """The quantity `scale * (core + offset)`. The scale does not depend on the variables."""

    core: int
    scale: int
    offset: int


@dataclass(eq=False)
class Switch:
    """Nodes that change their branch where `core + offset` is zero, each with its argument.

    A *ladder* has an offset for each of its knots, and `floor` has a knot at each whole number.
    A search of a whole array has one at each entry of its `grid`.
    """

    core: int
    members: dict[int, Line] = field(default_factory=dict)
    offsets: list[int] = field(default_factory=list)  # none for floor, ceil and a search
    parities: dict[int, int] = field(default_factory=dict)  # of each member's knot in a ladder
    grid: SampledArray | None = None

    @property
    def first(self) -> Line:
        return next(iter(self.members.values()))


class Lines:
    """Writes nodes as `Line`s with the innermost core."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._zero, self._one = graph.constant(0), graph.constant(1)
        self._lines: dict[int, Line] = {}
        # For each node, the innermost of which it is an affine function.
        self.stems = stems = list(range(len(graph.samples)))
        for node, operation in enumerate(graph.operations):
            inner = [operand for operand in graph.operands[node] if graph.varies[operand]]
            is_affine = operation in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE) or (
                operation in (ca.OP_MUL, ca.OP_DIV)
                and len(inner) == 1
                and (operation == ca.OP_MUL or inner[0] == graph.operands[node][0])
            )
            if inner and is_affine and stems[inner[0]] == stems[inner[-1]]:
                stems[node] = stems[inner[0]]

    def of(self, node: int) -> Line:
        graph = self._graph

        def is_known(other: int) -> bool:
            if graph.varies[other] and self.stems[other] == other:
                self._lines[other] = self._whole(other)
            return other in self._lines or not graph.varies[other]

        for inner in graph.upstream(node, is_known):
            self._lines[inner] = self._peel(inner) or self._whole(inner)
        return self._lines[node]

    def of_difference(self, a: int, b: int) -> Line:
        graph = self._graph
        line = self._sum(a, b, ca.OP_SUB)
        if line and not graph.is_constant(line.scale, 0):
            return line
        # The later node cannot be part of the earlier, so it can move alone.
        is_first = (graph.sloped[a], a) > (graph.sloped[b], b)
        core, other = (a, b) if is_first else (b, a)
        return Line(core, graph.constant(1 if is_first else -1), graph.add(ca.OP_NEG, other))

    def _whole(self, node: int) -> Line:
        return Line(node, self._one, self._zero)

    def _peel(self, node: int) -> Line | None:
        graph = self._graph
        operation, operands = graph.operations[node], graph.operands[node]
        if operation in (ca.OP_ADD, ca.OP_SUB):
            return self._sum(operands[0], operands[1], operation)
        inner, *factor = sorted(operands, key=lambda operand: not graph.varies[operand])
        line = self._lines[inner]
        return line._replace(scale=graph.add(operation, line.scale, *factor))

    def _sum(self, a: int, b: int, operation: Opcode) -> Line | None:
        """None if the offset would divide by a parameter, which may be zero."""
        graph = self._graph
        if graph.varies[a] and graph.varies[b]:
            if self.stems[a] != self.stems[b]:
                return None
            left, right = self.of(a), self.of(b)
            if left.core != right.core:
                return None
            line = left._replace(scale=graph.add(operation, left.scale, right.scale))
            if left.offset == right.offset:
                return line
            rest = graph.add(ca.OP_MUL, right.scale, self._minus(right.offset, left.offset))
        elif graph.varies[a]:
            line, rest = self.of(a), b
        else:
            line, rest = self.of(b), a
            if operation == ca.OP_SUB:
                line, operation = line._replace(scale=graph.add(ca.OP_NEG, line.scale)), ca.OP_ADD
        if graph.is_constant(rest, 0):
            return line
        scale = graph.samples[line.scale] * (1 if operation == ca.OP_ADD else -1)
        if not graph.is_constant(line.scale) or not 0 < abs(scale) < math.inf:
            return None
        is_unit = abs(scale) == 1
        shift = graph.add(ca.OP_MUL if is_unit else ca.OP_DIV, rest, graph.constant(scale))
        return line._replace(offset=graph.add(ca.OP_ADD, line.offset, shift))

    def _minus(self, a: int, b: int) -> int:
        return self._graph.add(ca.OP_ADD, a, self._graph.add(ca.OP_NEG, b))


def find_switches(graph: Graph, lines: Lines) -> list[Switch]:
    """In the order of their first members."""
    arguments = {}
    for node in graph.needed:
        operation, operands = graph.operations[node], graph.operands[node]
        if operation == ca.OP_FLOOR and _is_scaled_to_be_whole(graph, *operands):
            continue
        is_switching = operation in SWITCHING or is_search(operation)
        is_switching = is_switching and not any(_is_mark(graph, operand) for operand in operands)
        if is_switching and any(graph.sloped[operand] for operand in operands):
            line = lines.of_difference(*operands) if operation in _OF_TWO else lines.of(*operands)
            if not graph.is_constant(line.offset) or math.isfinite(graph.samples[line.offset]):
                arguments[node] = line

    arguments |= _differences(graph, lines, arguments)
    ladders = _ladders(graph, arguments)
    switches: dict[object, Switch] = {}
    for node, line in arguments.items():
        key: object = _place(graph, line)
        operation, offsets, index = graph.operations[node], [line.offset], 0
        grid = operation.table if isinstance(operation, Read) else None
        if grid or operation in ROUNDINGS:
            key, offsets = (line, grid), []
        elif key in ladders and operation not in CORNERS:
            offsets, index = ladders[key]
            key = id(offsets)
        switch = switches.setdefault(key, Switch(line.core, {}, offsets, grid=grid))
        switch.members[node], switch.parities[node] = line, index % 2
    return list(switches.values())


def _differences(graph: Graph, lines: Lines, arguments: dict[int, Line]) -> dict[int, Line]:
    """Other lines for the switches at a - b = 0 whose effect shows only when a or b moves.

    Either a and b are also compared themselves, or nothing but comparisons reads the difference.
    """
    places, found = {_place(graph, line) for line in arguments.values()}, {}
    for node, line in arguments.items():
        is_at_zero = graph.operations[node] in SWITCHING - ROUNDINGS and graph.is_constant(
            line.offset, 0
        )
        if is_at_zero and graph.operations[line.core] == ca.OP_SUB:
            inner = lines.of_difference(*graph.operands[line.core])
            is_only_tested = all(
                graph.operations[r] in COMPARISONS for r in graph.readers[line.core]
            )
            if is_only_tested or _place(graph, inner) in places:
                found[node] = inner._replace(scale=graph.add(ca.OP_MUL, inner.scale, line.scale))
    return found


def _is_scaled_to_be_whole(graph: Graph, node: int) -> bool:
    """Whether it has the factor 1 + (a huge number or 0), so that its floor only drops its slope.

    CasADi moves a factor into a numerator, a negation or a branch.
    """
    operation, operands = graph.operations[node], graph.operands[node]
    if operation in (ca.OP_NEG, ca.OP_IF_ELSE_ZERO):
        return _is_scaled_to_be_whole(graph, operands[-1])
    nodes = operands if operation == ca.OP_MUL else operands[:1] if operation == ca.OP_DIV else ()
    for inner in (ca.OP_ADD, ca.OP_IF_ELSE_ZERO):
        nodes = tuple(n for m in nodes if graph.operations[m] == inner for n in graph.operands[m])
    return any(_is_mark(graph, n) for n in nodes)


def _is_mark(graph: Graph, node: int) -> bool:
    """Whether it is one of the huge constants of translation's own devices."""
    return graph.is_constant(node) and 2.0**900 < abs(graph.samples[node]) < math.inf


def _place(graph: Graph, line: Line) -> tuple[int, object]:
    """Equal for lines with the same zero, but for the last digits of a constant."""
    if graph.is_constant(line.offset):
        return line.core, f"{graph.samples[line.offset] + 0.0:.14e}"
    return line.core, line.offset


def _ladders(graph: Graph, arguments: dict[int, Line]) -> dict[object, tuple[list[int], int]]:
    """For the place of each knot of a long search, the offsets of them all, and its own index.

    A search counts the knots that are below its argument.
    """
    counted: dict[int, dict[object, int]] = {}
    for node, line in arguments.items():
        is_counted = any(graph.operations[r] == ca.OP_ADD for r in graph.readers[node])
        if graph.operations[node] in COMPARISONS and is_counted and not graph.varies[line.offset]:
            counted.setdefault(line.core, {})[_place(graph, line)] = line.offset
    ladders: dict[object, tuple[list[int], int]] = {}
    for knots in counted.values():
        places = sorted(knots, key=lambda place: -graph.samples[knots[place]])
        offsets = [knots[place] for place in places]
        values = [graph.samples[offset] for offset in offsets]
        if len(knots) > MOST_SEPARATE_KNOTS and all(a > b for a, b in itertools.pairwise(values)):
            ladders |= {place: (offsets, index) for index, place in enumerate(places)}
    return ladders
