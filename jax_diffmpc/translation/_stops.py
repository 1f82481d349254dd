"""`stop_gradient`: dropped where it changes nothing, honoured on parameters, refused otherwise.

Which it is shows only in the finished expression. So a stopped value is first written as

    (honoured ? its value with slope 0 : its value) + nudge,

where `honoured` and `nudge` are symbols. It is harmless if no result changes with the nudge.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca

from ._arrays import SymbolicArray, Value, column, symbol_hashes, varying
from ._errors import Location, Unsupported
from ._invariance import influential
from ._maths import without_slope


@dataclass(frozen=True, eq=False)
class _Stop:
    honoured: ca.SX
    nudges: ca.SX
    location: Location | None


class Stops:
    """The uses of `stop_gradient` in one function."""

    def __init__(self) -> None:
        self._stops: list[_Stop] = []
        self._excused: set[_Stop] = set()

    def add(self, x: SymbolicArray, location: Location | None) -> SymbolicArray:
        entries = varying(x.values)
        stop = _Stop(ca.SX.sym("honoured"), ca.SX.sym("nudge", len(entries)), location)
        self._stops.append(stop)
        values, moved = ca.SX(x.values), x.values[entries, 0]
        values[entries, 0] = ca.if_else(stop.honoured, _stopped(moved), moved) + stop.nudges
        return SymbolicArray(values, x.shape)

    def excuse(self, after: Sequence[Value], before: Sequence[Value]) -> None:
        """Takes the stops on the way from `before` to `after` for harmless."""
        new = symbol_hashes(*map(column, after)) - symbol_hashes(*map(column, before))
        self._excused.update(s for s in self._stops if s.honoured.element_hash() in new)

    def settle(self, results: list[ca.SX], variables: Sequence[ca.SX]) -> list[ca.SX]:
        """The results, with each stop dropped or honoured."""
        if not self._stops:
            return results
        honoured = []
        if suspects := [stop for stop in self._stops if stop not in self._excused]:
            nudged = self._decide(results, honoured=[], nudged=suspects)
            honoured = [suspects[i] for i in influential(nudged, [s.nudges for s in suspects])]
        settled = self._decide(results, honoured)
        if honoured and _stops_any(settled, variables):
            culprit = next(s for s in honoured if _stops_any(self._decide(results, [s]), variables))
            raise _refusal(culprit.location)
        return settled

    def _decide(
        self, results: list[ca.SX], honoured: Sequence[_Stop], nudged: Sequence[_Stop] = ()
    ) -> list[ca.SX]:
        switches = ca.vertcat(*(stop.honoured for stop in self._stops))
        settings = ca.SX(ca.DM([stop in honoured for stop in self._stops]))
        unused = ca.vertcat(ca.SX(0, 1), *(s.nudges for s in self._stops if s not in nudged))
        return ca.substitute(results, [switches, unused], [settings, ca.SX.zeros(unused.shape)])


def stopped_symbols(expression: ca.SX) -> set[int]:
    """The hashes of the symbols that reach an honoured `stop_gradient` in the expression."""
    function = ca.Function("stops", [], [expression], {"allow_free": True})
    codes = map(function.instruction_id, range(function.n_instructions()))
    places = [index for index, code in enumerate(codes) if code == ca.OP_CEIL]
    if not places:
        return set()
    products = [node.dep(0) for node in function.instructions_sx()[places].nonzeros()]
    factors = [(p, p.dep(k)) for p in products if p.is_op(ca.OP_MUL) for k in range(2)]
    return symbol_hashes(*(x for p, x in factors if ca.is_equal(p, _stopped(x).dep(0).dep(0), 6)))


def refuse_stopped_variables(expression: ca.SX, variables: Sequence[ca.SX], name: str) -> None:
    """For a model in CasADi, as `to_casadi` cannot tell its variables from its parameters."""
    if _stops_any([expression], variables):
        raise _refusal(None).explain(name)


def _stopped(x: ca.SX) -> ca.SX:
    # Rounding up tells these from the translator's own values of slope 0, which round down.
    return without_slope(x, ca.ceil)


def _stops_any(results: list[ca.SX], variables: Sequence[ca.SX]) -> bool:
    wanted = symbol_hashes(*variables)
    return bool(wanted and wanted & stopped_symbols(ca.vertcat(*results)))


def _refusal(location: Location | None) -> Unsupported:
    problem = Unsupported(
        "`stop_gradient` on a value that depends on the variables",
        "The solver needs the true derivatives in x and u, so remove it, or apply it to "
        "parameters alone.",
    )
    problem.location = location
    return problem
