"""CasADi's scalar operations on Python floats, with their slopes."""

import array
import math
import operator
from collections.abc import Callable
from functools import cache, cached_property
from typing import Literal, NamedTuple

import casadi as ca
import numpy as np

from jax_diffmpc.translation import WholeArray


class SampledArray:
    """A whole array, with typical values."""

    def __init__(self, array: WholeArray, find_values: Callable[[], np.ndarray]) -> None:
        self.array, self._find_values = array, find_values

    @cached_property
    def values(self) -> np.ndarray:
        return self._find_values()


class Read(NamedTuple):
    """A unary operation: the entry at an index, or with a `side` the index of a value."""

    table: SampledArray
    side: Literal["left", "right"] | None = None

    def value(self, a: float) -> float:
        values = self.table.values
        if self.side:
            return 0.0 if math.isnan(a) else float(values.searchsorted(a, self.side))
        return float(values[int(min(a, values.size - 1)) if a > 0 else 0])

    def expression(self, a: ca.SX) -> ca.SX:
        array = self.table.array
        return array.count_below(a, self.side == "right") if self.side else array.entries(a)


Opcode = int | Read


COMPARISONS = frozenset((ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE))
ROUNDINGS = frozenset((ca.OP_FLOOR, ca.OP_CEIL))
# Constant between their jumps.
STEPS = COMPARISONS | ROUNDINGS | {ca.OP_NOT, ca.OP_AND, ca.OP_OR, ca.OP_SIGN}
# Continuous, with a kink.
CORNERS = frozenset((ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN))
_BINARY = frozenset(
    getattr(ca, f"OP_{name}")
    for name in (
        *("DIV", "NE", "AND", "OR", "FMIN", "FMAX", "COPYSIGN", "FMOD", "REMAINDER"),
        *("POW", "CONSTPOW", "ATAN2", "HYPOT", "PRINTME", "LIFT"),
    )
)

# A call into CasADi takes fifty times as long, so the commonest are written out.
_VALUES: dict[Opcode, Callable[[float, float], float]] = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_NEG: lambda a, _: -a,
    ca.OP_SQ: operator.mul,
    ca.OP_LT: lambda a, b: float(a < b),
    ca.OP_LE: lambda a, b: float(a <= b),
    ca.OP_EQ: lambda a, b: float(a == b),
    ca.OP_NOT: lambda a, _: float(a == 0),
    ca.OP_IF_ELSE_ZERO: lambda a, b: b if a else 0.0,
}
_SLOPES: dict[Opcode, Callable[[float, float], tuple[float, float]]] = {
    ca.OP_ADD: lambda a, b: (1, 1),
    ca.OP_SUB: lambda a, b: (1, -1),
    ca.OP_MUL: lambda a, b: (b, a),
    ca.OP_NEG: lambda a, _: (-1, 0),
    ca.OP_SQ: lambda a, _: (2 * a, 0),
    ca.OP_IF_ELSE_ZERO: lambda a, _: (0, float(a != 0)),
}


def is_step(operation: Opcode) -> bool:
    return operation in STEPS or isinstance(operation, Read)


def is_search(operation: Opcode) -> bool:
    return isinstance(operation, Read) and operation.side is not None


def value_of(operation: Opcode, a: float, b: float) -> float:
    """A unary operation takes its operand twice."""
    if known := _VALUES.get(operation):
        return known(a, b)
    return operation.value(a) if isinstance(operation, Read) else _rule(operation)(a, b)[0]


def slope_of(operation: Opcode, a: float, b: float, slope_a: float, slope_b: float) -> float:
    if (slope_a == 0 and slope_b == 0) or is_step(operation):
        return 0.0
    known = _SLOPES.get(operation)
    in_a, in_b = known(a, b) if known else _rule(operation)(a, b)[1:]
    return (in_a * slope_a if in_a and slope_a else 0) + (in_b * slope_b if in_b and slope_b else 0)


def differ(a: float, b: float, size: float) -> bool:
    """Whether two numbers differ by more than the rounding of terms of `size` explains."""
    return a != b and not (abs(a - b) <= 1e-9 * size < math.inf)


@cache
def _rule(operation: int) -> Callable[[float, float], list[float]]:
    """From the operands to the result and its slope in each."""
    a, b = ca.SX.sym("a"), ca.SX.sym("b")
    is_unary = operation not in _BINARY
    result = ca.SX.unary(operation, a) if is_unary else ca.SX.binary(operation, a, b)
    both = ca.vertcat(a, b)
    outputs = ca.densify(ca.vertcat(result, ca.gradient(result, both)))
    buffer, run = ca.Function("rule", [both], [outputs]).buffer()
    given, found = array.array("d", [0, 0]), array.array("d", [0, 0, 0])
    buffer.set_arg(0, memoryview(given))
    buffer.set_res(0, memoryview(found))

    def evaluate(a: float, b: float, _keeps_alive: object = buffer) -> list[float]:
        given[0], given[1] = a, b
        run()
        return found.tolist()

    return evaluate
