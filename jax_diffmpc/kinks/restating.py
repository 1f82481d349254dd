"""A model as the solver gets it: with rows for its kinks, or with the kinks rounded."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter
from typing import Any

import casadi as ca
import numpy as np

from jax_diffmpc.kinks.arithmetic import Read, SampledArray
from jax_diffmpc.kinks.exact import with_kink_rows
from jax_diffmpc.kinks.graph import Graph
from jax_diffmpc.kinks.norms import norm_terms
from jax_diffmpc.kinks.pieces import Kink
from jax_diffmpc.kinks.rounded import with_bends
from jax_diffmpc.kinks.samples import Samples
from jax_diffmpc.kinks.survey import Smoothness, pivot_of, survey
from jax_diffmpc.kinks.switches import SWITCHING, Lines, find_switches
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.segment import Segment
from jax_diffmpc.translation import AXES, unknowns_of

_WRAPPING = frozenset((ca.OP_FMOD, ca.OP_REMAINDER, ca.OP_ATAN2, ca.OP_COPYSIGN))
_ROOTS = frozenset((ca.OP_SQRT, ca.OP_HYPOT, ca.OP_POW, ca.OP_CONSTPOW))
# Two translations of a function agree to this share.
_ROUNDING = 1e-9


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

    def has_functions_of(self, other: "Restatement") -> bool:
        """Whether two statements have the same operations on the same numbers."""
        pairs = itertools.zip_longest(self.numbers(), other.numbers(), fillvalue=())
        return all(np.array_equal(ours, theirs, equal_nan=True) for ours, theirs in pairs)

    def has_tables_of(self, other: "Restatement") -> bool:
        """Whether the native tables of two statements have their rows for the same things."""
        ours, theirs = self.table_samples(), other.table_samples()
        return ours.shape == theirs.shape and np.allclose(ours, theirs, _ROUNDING, 0, True)

    def table_samples(self) -> np.ndarray:
        """Those of the parameters, and of the kinks that may get a row."""
        of_rows = (look.places_of_rows() for look in self._looks)
        return np.concatenate([*self._parameters(), *of_rows])

    def _parameters(self) -> list[np.ndarray]:
        return [self._samples.scalars()[1], *map(self._samples.of, self.stated.arrays)]

    def numbers(self) -> Iterator[Any]:
        """Every node has its sample, even in a branch that is not taken."""
        yield from self._parameters()
        for segment in self.stated.segments:
            limits = [segment.stacked(attrgetter(name)) for name in ("lower", "upper", "l1", "l2")]
            columns = ca.vertcat(*segment.expressions(), *limits)
            graph = _graph(self.stated, self._samples, segment, columns)
            yield from (graph.samples, graph.outputs, list(itertools.chain(*graph.operands)))
            yield [-1 if isinstance(code, Read) else code for code in graph.operations]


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
            if finding.smoothness != Smoothness.SMOOTH:
                self._kinks += Kink(switch, finding, 1 << index).parts()
        self._segment = replace(segment, is_rough=has_norm or wraps)
        self.can_round = has_norm or bool(self._kinks)
        if not self.can_round:
            del self._graph, self._lines  # they are as large as the model

    def places_of_rows(self) -> list[float]:
        """The sample of each kink that may get a row."""
        lines = (kink.switch.first for kink in self._kinks if kink.is_plain)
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
    tables = [
        SampledArray(p.whole, functools.partial(samples.of, p)) for p in model.arrays if p.whole
    ]
    return Graph(outputs, variables, ca.vertcat(parameters, fractions), point.tolist(), tables)
