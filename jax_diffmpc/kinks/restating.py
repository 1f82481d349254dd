"""A model with its kinks handed over to the solver."""

from dataclasses import replace

import casadi as ca
import numpy as np

from jax_diffmpc.kinks.confinement import HardRow, confinement, monotone_stem
from jax_diffmpc.kinks.graph import Graph
from jax_diffmpc.kinks.pieces import Pieces, Plan
from jax_diffmpc.kinks.rounding import norm_terms
from jax_diffmpc.kinks.survey import Kind, pivot_of, reach_masks, survey
from jax_diffmpc.kinks.switches import SWITCHING, Lines, find_switches
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.segment import Kinks, Segment

# Each kink's row adds about the square of the number of variables to the work of a stage. Beyond
# this much, the kinks get no rows.
_MOST_WORK = 500_000
# A kink that reaches a row, or another kink, adds a control to the QP. That pays for up to so many,
# and not for those in the dynamics, where the QP would use the control as one more actuator.
_MOST_LIFTED = 64
_WRAPPING = frozenset((ca.OP_FMOD, ca.OP_REMAINDER, ca.OP_ATAN2, ca.OP_COPYSIGN))
_ROOTS = frozenset((ca.OP_SQRT, ca.OP_HYPOT, ca.OP_POW, ca.OP_CONSTPOW))


def restated(model: Model, rounded: bool) -> Model:
    """With `rounded`, the result has a symbol for the kinks' width, if there is any to round."""
    width = ca.SX.sym("kink_width") if rounded else None
    segments = [_restated(model, segment, width) for segment in model.segments]
    if all(new is old for new, old in zip(segments, model.segments, strict=True)):
        return model
    return Model(segments, model.parameters, model.given_control, width)


def _restated(model: Model, segment: Segment, width: ca.SX | None) -> Segment:
    outputs = ca.vertcat(*segment.expressions())
    function = ca.Function("scan", [], [outputs], {"allow_free": True})
    operations = set(map(function.instruction_id, range(function.n_instructions())))
    if operations.isdisjoint(SWITCHING | _WRAPPING | _ROOTS):
        return segment

    graph = _graph(model, segment, outputs)
    has_norm = any(norm_terms(graph, node) for node in graph.needed)
    wraps = any(graph.sloped[n] and graph.operations[n] in _WRAPPING for n in graph.needed)
    lines = Lines(graph)
    switches = find_switches(graph, lines)
    masks = reach_masks(graph, [pivot_of(graph, switch) for switch in switches])
    plans = [Plan(s, survey(graph, s, masks, bit), bit) for bit, s in enumerate(switches)]
    plans = [part for plan in plans if plan.finding.kind != Kind.SMOOTH for part in plan.parts()]
    if not (plans or has_norm or wraps):
        return segment

    applies = ca.SX.sym("applies", segment.soft.size)
    confined = _assign_symbols(graph, lines, segment, plans, applies)
    is_rough = has_norm or wraps or any(p.threshold is None and not p.side for p in plans)
    if width is None and not any(plan.threshold is not None or plan.side for plan in plans):
        return replace(segment, is_rough=is_rough)

    pieces = Pieces(graph, plans, masks, width)
    built = ca.vertcat(*(pieces[node] for node in graph.outputs))
    segment = replace(segment.with_expressions(built), is_rough=is_rough)
    return replace(segment, kinks=_rows(segment, pieces, confined, applies))


def _graph(model: Model, segment: Segment, outputs: ca.SX) -> Graph:
    """Its samples have the parameters near their defaults, but not at any special value."""
    rng = np.random.default_rng(0)
    unknowns = (root.unknowns for root in segment.roots)
    variables = ca.vertcat(segment.u, segment.x, model.given_control, *unknowns)
    stated = [p for p in model.parameters if p.symbols is not model.given_control]
    fractions = [root.fraction for root in segment.roots]
    parameters = ca.vertcat(ca.SX(0, 1), *(p.symbols for p in stated), *fractions)
    defaults = np.concatenate(
        [*(p.leaf.default.ravel()[: p.leaf.size] for p in stated), np.ones(len(fractions))]
    )
    noise = rng.uniform(0.5, 1, defaults.size)
    near = np.where(np.isfinite(defaults) & (defaults != 0), defaults * (1 + 1e-6 * noise), noise)
    samples = np.concatenate([rng.uniform(0.3, 0.9, variables.numel()), near])
    return Graph(outputs, variables, parameters, samples.tolist())


def _assign_symbols(
    graph: Graph, lines: Lines, segment: Segment, plans: list[Plan], applies: ca.SX
) -> dict[Plan, ca.SX]:
    """Gives each plain kink a fixed side, or symbols. Returns the latter, with their confinement."""
    count = segment.soft.size
    nodes = graph.outputs[len(graph.outputs) - count :]
    lower, upper = (segment.stacked(side) for side in (lambda r: r.lower, lambda r: r.upper))
    rows = [
        HardRow(node, lower[i], upper[i], ca.SX(1) if segment.applies[:, i].all() else applies[i])
        for i, node in enumerate(nodes)
        if not segment.soft[i] and segment.applies[:, i].any() and graph.sloped[node]
    ]
    controls = graph.variables[: segment.u.numel()]
    confined = {}
    for plan in plans:
        if plan.finding.kind != Kind.KINK:
            continue
        stray = confinement(graph, lines, plan.switch, rows)
        # The iterates keep to the bounds of controls, but not to those of states.
        is_fixed = stray.is_constant() and float(stray) != 0
        if is_fixed and monotone_stem(graph, lines, plan.switch.core) in controls:
            plan.side = float(np.sign(float(stray)))
        else:
            confined[plan] = stray
    if len(confined) * (segment.u.numel() + segment.x.numel()) ** 2 > _MOST_WORK:
        return {}
    for plan in confined:
        plan.threshold, plan.crossing = ca.SX.sym("threshold"), ca.SX.sym("crossing")
    return confined


def _rows(
    segment: Segment, pieces: Pieces, confined: dict[Plan, ca.SX], applies: ca.SX
) -> Kinks | None:
    if not confined:
        return None
    crossings = ca.vertcat(*(plan.crossing for plan in confined))

    def reached(*expressions: ca.SX) -> np.ndarray:
        return np.array(ca.which_depends(ca.vertcat(*expressions), crossings, 1, False))

    values = [pieces.place(plan).value for plan in confined]
    in_dynamics = reached(segment.next_state, *(root.homotopy for root in segment.roots))
    in_rows = reached(segment.stacked(lambda rows: rows.value), *values) & ~in_dynamics
    lifted = in_rows & (in_rows.sum() <= _MOST_LIFTED)
    plans = [list(confined)[index] for index in np.argsort(~lifted, stable=True)]
    return Kinks(
        values=ca.vertcat(*(pieces.place(plan).value for plan in plans)),
        sides=ca.vertcat(*(pieces.place(plan).side for plan in plans)),
        is_rounded=ca.vertcat(*map(pieces.is_rounded, plans)),
        spacings=ca.vertcat(*(pieces.place(plan).spacing for plan in plans)),
        thresholds=ca.vertcat(*(plan.threshold for plan in plans)),
        crossings=ca.vertcat(*(plan.crossing for plan in plans)),
        lifted=int(lifted.sum()),
        confinement=ca.vertcat(*(confined[plan] for plan in plans)),
        applies=applies,
        marked_zero=pieces.marked_zero,
    )
