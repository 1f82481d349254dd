"""`stop_gradient`: dropped where it changes nothing, honoured on parameters, refused otherwise.

Which it is shows only in the finished expression. So a stopped value is first written as

    (honoured ? its value with slope 0 : its value) * exp(gain) + shift,

where `honoured`, `gain` and `shift` are symbols. It is harmless if no result changes with the
shift, as in softmax, or with the gain, as in a norm that is scaled against overflow.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter

import casadi as ca

from jax_diffmpc.translation.arrays import SymbolicArray, Value, joined, symbol_hashes, varying
from jax_diffmpc.translation.errors import Unsupported
from jax_diffmpc.translation.invariance import influential
from jax_diffmpc.translation.maths import without_slope
from jax_diffmpc.translation.provenance import Trail, current_trail
from jax_diffmpc.translation.remedies import Cause

# The scale of a user's stopped values, and of no others. It survives whatever CasADi does to them.
_MARK = 2.0**969


@dataclass(frozen=True, eq=False)
class _Stop:
    honoured: ca.SX
    shifts: ca.SX
    gains: ca.SX
    trail: Trail


class Stops:
    """The uses of `stop_gradient` in one function."""

    def __init__(self) -> None:
        self._stops: list[_Stop] = []
        self._excused: set[_Stop] = set()

    def add(self, x: SymbolicArray) -> SymbolicArray:
        entries = varying(x.values)
        shifts, gains = ca.SX.sym("shift", len(entries)), ca.SX.sym("gain", len(entries))
        self._stops.append(stop := _Stop(ca.SX.sym("honoured"), shifts, gains, current_trail()))
        values, given = ca.SX(x.values), x.values[entries, 0]
        boost = 1 + ca.if_else(ca.fabs(given) < 2.0**-900, 2.0**200, 0)  # Keeps tiny values exact.
        either = ca.if_else(stop.honoured, without_slope(given * boost, _MARK) / boost, given)
        values[entries, 0] = either * ca.exp(gains) + shifts
        return SymbolicArray(values, x.shape)

    def excuse(self, after: Sequence[Value], before: Sequence[Value]) -> None:
        """Takes the stops on the way from `before` to `after` for harmless."""
        if not self._stops:
            return
        new = symbol_hashes(joined(after)) - symbol_hashes(joined(before))
        self._excused.update(s for s in self._stops if s.honoured.element_hash() in new)

    def settle(self, results: list[ca.SX], variables: Sequence[ca.SX]) -> list[ca.SX]:
        """The results, with each stop dropped or honoured."""
        if not self._stops:
            return results
        honoured = [stop for stop in self._stops if stop not in self._excused]
        for kind in attrgetter("shifts"), attrgetter("gains"):
            if nudges := list(map(kind, honoured)):
                nudged = self._decide(results, [], kept=nudges)
                honoured = [honoured[index] for index in influential(nudged, nudges)]
        settled = self._decide(results, honoured)
        if honoured and _stops_any(settled, variables):
            culprit = next(s for s in honoured if _stops_any(self._decide(results, [s]), variables))
            raise _refusal(culprit.trail)
        return settled

    def dropped(self, results: list[ca.SX]) -> list[ca.SX]:
        return self._decide(results, []) if self._stops else results

    def _decide(
        self, results: list[ca.SX], honoured: Sequence[_Stop], kept: Sequence[ca.SX] = ()
    ) -> list[ca.SX]:
        """Sets the switches, and all the shifts and gains but those `kept` to zero."""
        switches = ca.vertcat(*(stop.honoured for stop in self._stops))
        settings = ca.SX(ca.DM([stop in honoured for stop in self._stops]))
        nudges = (nudge for stop in self._stops for nudge in (stop.shifts, stop.gains))
        unused = ca.vertcat(ca.SX(0, 1), *(n for n in nudges if not any(n is k for k in kept)))
        return ca.substitute(results, [switches, unused], [settings, ca.SX.zeros(unused.shape)])


def stopped_symbols(expression: ca.SX) -> set[int]:
    """The hashes of the symbols that reach an honoured `stop_gradient` in the expression."""
    return symbol_hashes(*_marks(expression))


def has_constant(function: ca.Function, value: float) -> bool:
    codes = map(function.instruction_id, range(function.n_instructions()))
    constants = (index for index, code in enumerate(codes) if code == ca.OP_CONST)
    return value in map(function.instruction_constant, constants)


def _marks(expression: ca.SX) -> list[ca.SX]:
    """The node `|value| < limit ? _MARK : 0` of each honoured value."""
    function = ca.Function("stops", [], [expression], {"allow_free": True})
    if not has_constant(function, _MARK):
        return []
    codes = map(function.instruction_id, range(function.n_instructions()))
    places = [index for index, code in enumerate(codes) if code == ca.OP_IF_ELSE_ZERO]
    choices = function.instructions_sx()[places].nonzeros()
    return [c for c in choices if c.dep(1).is_constant() and float(c.dep(1)) == _MARK]


def refuse_stopped_variables(expression: ca.SX, variables: Sequence[ca.SX], name: str) -> None:
    """For a model in CasADi, as `to_casadi` cannot tell its variables from its parameters."""
    if _stops_any([expression], variables):
        raise _refusal(()).explain(name)


def _stops_any(results: list[ca.SX], variables: Sequence[ca.SX]) -> bool:
    """Whether an honoured value has a slope in the variables, as a mask made from them has not."""
    wanted = symbol_hashes(*variables)
    marks = _marks(ca.vertcat(*results)) if wanted else []
    if wanted.isdisjoint(symbol_hashes(*marks)):
        return False
    tests = [mark.dep(0) for mark in marks]
    if not all(test.is_op(ca.OP_LT) for test in tests):
        return True
    sizes = ca.vertcat(*(test.dep(0) for test in tests))
    return bool(influential([sizes], [ca.vertcat(*ca.symvar(ca.vertcat(*variables)))]))


def _refusal(trail: Trail) -> Unsupported:
    problem = Unsupported(
        "`stop_gradient` on a value that depends on the variables",
        "The solver needs the true derivatives in x and u, so remove it, or apply it to "
        "parameters alone.",
        Cause.STOP,
    )
    problem.trail = trail
    return problem
