"""Joins the phases of a problem into a model, with the states that its terms need.

A stage's state is (free, x, previous). The Free parameters of all phases are states that never
change, and that the solver chooses at stage 0. `previous` has the last stage's controls, as far as
rate terms need them. Initial costs and constraints get an *opening* stage, which changes nothing.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from jax_diffmpc.modeling.derived import Parameter, derived_parameters
from jax_diffmpc.modeling.functions import Scope
from jax_diffmpc.modeling.model import Model, Span, StatedLayout
from jax_diffmpc.modeling.segment import Cost, Segment, split_like, total_cost, uses
from jax_diffmpc.modeling.segment_builder import substituted_cost
from jax_diffmpc.translation import Root, flattened

_NONE = ca.SX(0, 1)


class Rates(NamedTuple):
    """A segment whose control is du, and a per-stage parameter that is 0 at stage 0 and then 1."""

    terms: Segment
    is_later: ca.SX


class Phase(NamedTuple):
    """An OCP in its own variables. The `next_state` of `last` is the transition, if any."""

    scope: Scope
    opening: Segment | None
    running: Segment
    last: Segment
    rates: Rates | None
    free_x0: np.ndarray


def single_stage(scope: Scope, stage: Segment) -> Model:
    """The model of an NLP, whose state is its Free parameters."""
    stage = _with_roots(scope, replace(stage, x=ca.vertcat(_NONE, *scope.free.values())))
    layout = StatedLayout((), (scope.params,), np.ones(stage.x.numel(), dtype=bool))
    return Model([stage], scope.parameters(), derived_parameters(scope.store), layout=layout)


def chained(phases: Sequence[Phase], has_u_previous: bool) -> Model:
    carried = ca.vertcat(_NONE, *(s for phase in phases for s in phase.scope.free.values()))
    # Rate terms go on from one phase into the next if the controls are as many.
    joined = [a.running.u.shape == b.running.u.shape for a, b in itertools.pairwise(phases)]
    continues, rated = [has_u_previous, *joined], [_rated_controls(phase) for phase in phases]
    remembered = [
        np.union1d(own, rated[index + 1]) if index < len(joined) and joined[index] else own
        for index, own in enumerate(rated)
    ]

    segments: list[Segment] = []
    parameters: list[Parameter] = []
    derived: list[Parameter] = []
    spans = []
    for index, phase in enumerate(phases):
        u, entries = phase.running.u, remembered[index].tolist()
        previous = ca.SX.zeros(u.numel())
        previous[entries, 0] = memory = ca.SX.sym("previous", len(entries))
        running = _with_rates(phase, previous, continues[index])
        own = [(running, u[entries, 0])]
        if phase.opening:
            own.insert(0, (replace(phase.opening, next_state=running.x), memory))
        if index < len(joined):
            wanted = remembered[index + 1].tolist()
            passed = previous[wanted, 0] if joined[index] else ca.SX.zeros(len(wanted))
            own.append((_choosing(phase.last, phases[index + 1].free_x0), passed))
        else:
            own.append((phase.last, _NONE))

        first = sum(segment.count for segment in segments) + bool(phase.opening)
        segments += [_with_roots(phase.scope, _extended(s, carried, memory, m)) for s, m in own]
        parameters += phase.scope.parameters(first)
        derived += derived_parameters(phase.scope.store, first)
        sizes = running.count, running.x.numel(), u.numel()
        spans.append(Span(first, *sizes, bool(phase.opening), remembered[index], phase.free_x0))

    is_free = np.r_[np.ones(carried.numel()), phases[0].free_x0, np.zeros(remembered[0].size)] > 0
    layout = StatedLayout(tuple(spans), tuple(phase.scope.params for phase in phases), is_free)
    return Model(segments, parameters, derived, layout=layout)


def _rated_controls(phase: Phase) -> np.ndarray:
    if phase.rates is None:
        return np.zeros(0, dtype=int)
    terms = _with_roots(phase.scope, phase.rates.terms)
    expressions = ca.vertcat(*terms.expressions())
    return np.flatnonzero([uses(expressions, rate) for rate in terms.u.nonzeros()])


def _with_rates(phase: Phase, previous: ca.SX, continues: bool) -> Segment:
    running, scope = phase.running, phase.scope
    if phase.rates is None:
        return running
    (terms, is_later), rates = phase.rates, running.u - previous
    rows = []
    for own in terms.rows:
        applies = own.applies.copy()
        applies[0] &= continues
        value = scope.roots.substitute(own.value, terms.u, rates)
        rows.append(replace(own, value=value, applies=applies))
    costs = [running.cost]
    if not terms.cost.value.is_zero():
        if continues:
            costs.append(substituted_cost(scope, terms.cost, terms.u, rates))
        else:
            costs.append(_only_if(is_later, scope, terms.cost, terms.u, rates))
    return replace(running, cost=total_cost(costs), rows=(*running.rows, *rows))


def _only_if(condition: ca.SX, scope: Scope, cost: Cost, symbols: ca.SX, values: ca.SX) -> Cost:
    """Zero at other stages. Masking the arguments too keeps NaN out of reverse derivatives."""
    cost = substituted_cost(scope, cost, symbols, ca.if_else(condition, values, 0))
    masked = ca.if_else(condition, ca.vertcat(*cost.columns()), 0)
    return cost.with_columns(*split_like(ca.densify(masked), cost.columns()))


def _choosing(transition: Segment, free_x0: np.ndarray) -> Segment:
    """The free entries of a later phase's first state are the controls of its transition."""
    chosen, next_state = ca.SX.sym("chosen", int(free_x0.sum())), ca.SX(transition.next_state)
    next_state[np.flatnonzero(free_x0).tolist(), 0] = chosen
    return replace(transition, u=chosen, next_state=next_state)


def _extended(segment: Segment, carried: ca.SX, memory: ca.SX, next_memory: ca.SX) -> Segment:
    extended = replace(segment, x=ca.vertcat(carried, segment.x, memory))
    if segment.next_state.is_empty():
        return extended
    return replace(extended, next_state=ca.vertcat(carried, segment.next_state, next_memory))


def _with_roots(scope: Scope, segment: Segment) -> Segment:
    """With the roots that it uses. Those that several functions ask for are found once."""
    segment = replace(segment, roots=tuple(scope.roots.used_by(*segment.expressions())))
    index = 0
    while index < len(segment.roots):
        root, earlier = segment.roots[index], flattened(segment.roots[:index])
        if twin := next((other for other in earlier if _are_same(root, other)), None):
            segment = replace(segment, roots=tuple(r for r in segment.roots if r is not root))
            segment = segment.substituted(root.unknowns, twin.unknowns)
        else:
            index += 1
    return segment


def _are_same(a: Root, b: Root) -> bool:
    if a.inner or b.inner or not (a.has_start and b.has_start) or a.offset.shape != b.offset.shape:
        return False
    renamed = ca.substitute(a.homotopy, a.unknowns, b.unknowns)
    merged = ca.cse([ca.vertcat(renamed, a.offset), ca.vertcat(b.homotopy, b.offset)])
    return bool(ca.is_equal(*merged, 0))
