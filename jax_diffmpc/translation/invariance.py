"""Proves that results have no slope in a symbol, a *nudge*, that moves a value inside them.

Three arguments cover the harmless uses of `stop_gradient`:

- The nudge cancels. In softmax it shifts x - max(x), so it scales exp(x - max(x)) and the sum of
  those alike, and leaves their ratio alone.
- The nudge acts only in a branch that is not taken, as in `vmap` of `cond`.
- The nudge acts only through operations that have no slope, such as comparisons and rounding.
"""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca


class _Trend(NamedTuple):
    """A node is `rest + rate * nudge`, or `rest * exp(rate * nudge)` if it `scales`."""

    group: int
    nudge: int
    scales: bool
    rate: float


class _Condition(NamedTuple):
    """`(node == value) == holds`."""

    node: int
    value: float
    holds: bool


class _Effect(NamedTuple):
    """How nudges act on a node: one by a known trend, and some groups in ways not known.

    Each of those groups comes with a condition without which it does nothing, or with None.
    """

    trend: _Trend | None = None
    others: frozenset[tuple[int, _Condition | None]] = frozenset()


_NONE = _Effect()
_POWERS = {ca.OP_NEG: 1, ca.OP_TWICE: 1, ca.OP_FABS: 1, ca.OP_SQ: 2, ca.OP_SQRT: 0.5, ca.OP_INV: -1}
_COMPARISONS = (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE)
_LEAVES = (ca.OP_CONST, ca.OP_INPUT, ca.OP_PARAMETER)
_BOOLEAN = (*_COMPARISONS, ca.OP_NOT, ca.OP_AND, ca.OP_OR)
_FLAT = (*_BOOLEAN, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL)


def influential(results: Sequence[ca.SX], groups: Sequence[ca.SX]) -> list[int]:
    """The indices of the groups of nudges in which some result might have a slope."""
    options = {"allow_free": True, "live_variables": False}
    graph = _Influences(ca.Function("nudged", list(groups), list(results), options))
    return sorted({group for node in graph.outputs for group, _ in _unknown(graph.effect(node))})


class _Influences:
    """A function's nodes by number, and the effect of its inputs on each."""

    def __init__(self, function: ca.Function) -> None:
        self.outputs: list[int] = []
        self._nodes: dict[int, tuple[int, Sequence[int]]] = {}
        self._constants: dict[int, float] = {}
        self._effects: dict[int, _Effect] = {}
        for index in range(function.n_instructions()):
            code, operands = function.instruction_id(index), function.instruction_input(index)
            if code == ca.OP_OUTPUT:
                self.outputs.append(operands[0])
                continue
            node = function.instruction_output(index)[0]
            self._nodes[node] = code, operands
            if code == ca.OP_CONST:
                self._constants[node] = function.instruction_constant(index)
            elif code == ca.OP_INPUT:
                self._effects[node] = _Effect(_Trend(operands[0], operands[1], False, 1))
        # What chooses between two branches is 0 or 1, even if it is an integer.
        self._binary = {node for node, (code, _) in self._nodes.items() if code in _BOOLEAN}
        self._binary |= {
            read[0] for code, read in self._nodes.values() if code == ca.OP_IF_ELSE_ZERO
        }
        for node, (code, operands) in self._nodes.items():
            if code not in _LEAVES + _FLAT and any(k in self._effects for k in operands):
                self._effects[node] = self._propagate(code, operands)

    def effect(self, node: int) -> _Effect:
        return self._effects.get(node, _NONE)

    def _propagate(self, code: int, operands: Sequence[int]) -> _Effect:
        a, b = self.effect(operands[0]), self.effect(operands[-1])
        if code == ca.OP_IF_ELSE_ZERO:
            return self._choice(operands[0], b)
        trends = [trend for trend in (a.trend, b.trend) if trend]
        if trends and trends[0][:3] == trends[-1][:3]:
            rates = (a.trend.rate if a.trend else 0), (b.trend.rate if b.trend else 0)
            constants = map(self._constants.get, (operands[0], operands[-1]))
            if result := _combine(code, trends[0].scales, *rates, *constants):
                trend = trends[0]._replace(scales=result[0], rate=result[1])
                return _Effect(trend if trend.rate else None, a.others | b.others)
        return _Effect(None, _unknown(a) | _unknown(b))

    def _choice(self, node: int, value: _Effect) -> _Effect:
        """`node ? value : 0`."""
        taken = self._condition(node)
        others = frozenset((g, when) for g, when in value.others if when != _not(taken))
        if value.trend and not value.trend.scales:
            return _Effect(None, others | {(value.trend.group, taken)})
        return _Effect(value.trend, others)

    def _condition(self, node: int) -> _Condition:
        """One form for the many ways to write that `node` is not zero."""
        code, operands = self._nodes[node]
        if code == ca.OP_NOT:
            return _not(self._condition(operands[0]))
        if code == ca.OP_EQ:
            for tested, other in operands, operands[::-1]:
                if (value := self._constants.get(other)) is None:
                    continue
                if value == 0:
                    return _not(self._condition(tested))
                if value == 1 and tested in self._binary:
                    return self._condition(tested)
                return _Condition(tested, value, True)
        return _Condition(node, 0, False)


def _not(condition: _Condition) -> _Condition:
    return condition._replace(holds=not condition.holds)


def _unknown(effect: _Effect) -> frozenset[tuple[int, _Condition | None]]:
    """The same effect, with its trend forgotten."""
    return effect.others | {(effect.trend.group, None)} if effect.trend else effect.others


def _combine(
    code: int, scales: bool, a: float, b: float, left: float | None, right: float | None
) -> tuple[bool, float] | None:
    """The kind and rate of an operation's trend from those of its operands, if it has one.

    `left` and `right` are the operands' values, where they are constants.
    """
    if not scales:
        shifts = {ca.OP_ADD: a + b, ca.OP_SUB: a - b, ca.OP_NEG: -a, ca.OP_TWICE: 2 * a}
        if left:
            shifts[ca.OP_MUL] = left * b
        if right:
            shifts |= {ca.OP_MUL: a * right, ca.OP_DIV: a / right}
        if code == ca.OP_EXP:
            return True, a
        return (False, shifts[code]) if code in shifts else None
    if code == ca.OP_LOG:
        return False, a
    if code in _POWERS:
        return True, _POWERS[code] * a
    if code in (ca.OP_MUL, ca.OP_DIV):
        return True, a + b if code == ca.OP_MUL else a - b
    if code in (ca.OP_ADD, ca.OP_SUB) and a == b:
        return True, a
    return None
