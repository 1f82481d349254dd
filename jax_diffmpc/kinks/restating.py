"""A model as the solver gets it: with rows for its kinks, or with the kinks rounded."""

import functools
from dataclasses import replace
from operator import attrgetter
from typing import Any

import casadi as ca
import numpy as np

from jax_diffmpc.kinks.arithmetic import Table
from jax_diffmpc.kinks.exact import with_kink_rows
from jax_diffmpc.kinks.graph import Graph
from jax_diffmpc.kinks.norms import norm_terms
from jax_diffmpc.kinks.pieces import Kink
from jax_diffmpc.kinks.rounded import with_bends
from jax_diffmpc.kinks.samples import Samples
from jax_diffmpc.kinks.survey import Kind, pivot_of, survey
from jax_diffmpc.kinks.switches import SWITCHING, Lines, find_switches
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.segment import Segment
from jax_diffmpc.translation import AXES, unknowns_of

_WRAPPING = frozenset((ca.OP_FMOD, ca.OP_REMAINDER, ca.OP_ATAN2, ca.OP_COPYSIGN))
_ROOTS = frozenset((ca.OP_SQRT, ca.OP_HYPOT, ca.OP_POW, ca.OP_CONSTPOW))


class Restatement:
    """Looks at a model once, for both."""

    def __init__(self, model: Model) -> None:
        self.stated, self._samples = model, Samples(model)
        self._looks = [_Look(model, self._samples, segment) for segment in model.segments]

    @property
    def can_round(self) -> bool:
        return any(look.can_round for look in self._looks)

    @functools.cached_property
    def exact(self) -> Model:
        width = ca.SX(0) if self.can_round else None
        return self.stated.restated([look.exact() for look in self._looks], width)

    @functools.cached_property
    def rounded(self) -> Model:
        width = ca.SX.sym("kink_width")
        return self.stated.restated([look.rounded(width) for look in self._looks], width)

    def fingerprint(self) -> np.ndarray:
        """Numbers that two statements share if their functions and their native tables agree."""
        model, samples = self.stated, self._samples
        parts: list[Any] = [samples.scalars()[1], *map(samples.of, model.arrays)]
        for segment, look in zip(model.segments, self._looks, strict=True):
            columns = [*segment.expressions()]
            columns += [segment.stacked(attrgetter(n)) for n in ("lower", "upper", "l1", "l2")]
            graph = _graph(model, samples, segment, ca.vertcat(*columns))
            parts += [[graph.samples[node] for node in graph.outputs], look.places_of_kinks()]
        return np.concatenate(parts)


class _Look:
    """What one segment has that is not smooth."""

    def __init__(self, model: Model, samples: Samples, segment: Segment) -> None:
        self._segment, self.can_round = segment, False
        self._kinks: list[Kink] = []
        outputs = ca.vertcat(*segment.expressions())
        if not _may_be_rough(outputs):
            return

        self._graph = graph = _graph(model, samples, segment, outputs)
        has_norm = any(norm_terms(graph, node) for node in graph.needed)
        wraps = any(graph.sloped[n] and graph.operations[n] in _WRAPPING for n in graph.needed)
        self._lines = Lines(graph)
        switches = find_switches(graph, self._lines)
        graph.mark_reach([pivot_of(graph, switch) for switch in switches])
        for index, switch in enumerate(switches):
            finding = survey(graph, switch, 1 << index)
            if finding.kind != Kind.SMOOTH:
                self._kinks += Kink(switch, finding, 1 << index).parts()
        self._segment = replace(segment, is_rough=has_norm or wraps)
        self.can_round = has_norm or bool(self._kinks)
        if not self.can_round:
            del self._graph, self._lines  # they are as large as the model

    def places_of_kinks(self) -> list[float]:
        lines = (kink.switch.first for kink in self._kinks)
        return [self._graph.samples[line.core] + self._graph.samples[line.offset] for line in lines]

    def exact(self) -> Segment:
        if not self._kinks:
            return self._segment
        return with_kink_rows(self._segment, self._graph, self._lines, self._kinks)

    def rounded(self, width: ca.SX) -> Segment:
        if not self.can_round:
            return self._segment
        return with_bends(self._segment, self._graph, self._kinks, width)


def _may_be_rough(outputs: ca.SX) -> bool:
    """A quick look, which spares a smooth model its graph."""
    function = ca.Function("scan", [AXES], [outputs], {"allow_free": True, "live_variables": False})
    suspects, axes = SWITCHING | _WRAPPING | _ROOTS, set[int]()
    for index in range(function.n_instructions()):
        operation = function.instruction_id(index)
        if operation == ca.OP_INPUT:
            axes.update(function.instruction_output(index))
        elif operation in suspects and axes.isdisjoint(function.instruction_input(index)):
            return True
    return False


def _graph(model: Model, samples: Samples, segment: Segment, outputs: ca.SX) -> Graph:
    rng = np.random.default_rng(0)
    variables = ca.vertcat(segment.u, segment.x, model.given_control, unknowns_of(segment.roots))
    fractions = ca.vertcat(ca.SX(0, 1), *(root.fraction for root in segment.roots))
    parameters, values = samples.scalars()
    point = np.r_[rng.uniform(0.3, 0.9, variables.numel()), values, np.ones(fractions.numel())]
    tables = [Table(p.whole, functools.partial(samples.of, p)) for p in model.arrays if p.whole]
    return Graph(outputs, variables, ca.vertcat(parameters, fractions), point.tolist(), tables)
