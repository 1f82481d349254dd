"""Finds the kinks that hard rows keep the model on one side of, as with a clip at the bounds."""

import math
from collections.abc import Callable
from typing import NamedTuple

import casadi as ca

from jax_diffmpc.kinks.graph import Graph, expression
from jax_diffmpc.kinks.switches import Lines, Switch

# A bound this close to a kink, for their size, is meant to be on it.
_ROUNDING = 1e-13
# An iterate may overstep a bound by this share of its size, and stays on the bound's side.
_OVERSTEP = 1e-3
_NO_BOUND = 1e20


class HardRow(NamedTuple):
    node: int
    lower: ca.SX
    upper: ca.SX
    applies: ca.SX


def confinement(graph: Graph, lines: Lines, switch: Switch, rows: list[HardRow]) -> ca.SX:
    """Positive if the switch's value cannot fall below zero, negative if it cannot rise above.

    Its size is how far the value may stray. It is zero if the rows allow both sides.
    """
    result = ca.SX(0)
    if len(switch.offsets) != 1:
        return result
    stem, (offset,) = monotone_stem(graph, lines, switch.core), switch.offsets
    if graph.varies[offset]:
        return result
    for row in rows:
        line = lines.of(row.node) if lines.stems[row.node] == stem else None
        if line is None or line.core != stem or not graph.is_constant(line.scale):
            continue
        shift = _evaluator(graph, {})(line.offset)
        ends, sizes = [], []
        for bound, direction in ((row.lower, -1), (row.upper, 1)):
            is_finite = ca.fabs(bound) < _NO_BOUND
            end = ca.if_else(is_finite, bound, direction * _NO_BOUND)
            at = _evaluator(graph, {stem: end / graph.samples[line.scale] - shift})
            size = ca.fabs(at(switch.core)) + ca.fabs(at(offset))
            value = at(switch.core) + at(offset)
            ends.append(ca.if_else(ca.fabs(value) > _ROUNDING * size, value, 0))
            sizes.append(ca.if_else(is_finite, size, 0))
        side = (ca.fmin(*ends) >= 0) - (ca.fmax(*ends) <= 0)
        stray = ca.fmax(_OVERSTEP * ca.fmax(*sizes), math.ulp(0) * 2**100)
        result = ca.if_else(row.applies * side, side * stray, result)
    return result


def monotone_stem(graph: Graph, lines: Lines, node: int) -> int:
    """The innermost node that `node` rises or falls with, as a clip does with its argument."""
    while graph.operations[stem := lines.stems[node]] in (ca.OP_FMAX, ca.OP_FMIN):
        inner = [operand for operand in graph.operands[stem] if graph.varies[operand]]
        if len(inner) != 1:
            break
        (node,) = inner
    return stem


def _evaluator(graph: Graph, given: dict[int, ca.SX]) -> Callable[[int], ca.SX]:
    """From a node to its expression as written, with some nodes replaced."""
    known = dict(given)

    def evaluate(node: int) -> ca.SX:
        for needed in graph.upstream(node, known.__contains__):
            operands = [known[operand] for operand in graph.operands[needed]]
            operation = graph.operations[needed]
            known[needed] = expression(operation, operands) if operands else graph.leaves[needed]
        return known[node]

    return evaluate
