"""A whole problem as a chain of segments.

The native code keeps each quantity in a table with a column for every stage. The variables' table
has the controls in its first `nu` rows and the states below. Smaller stages leave rows unused. The
last of those controls are the lifted crossings of kinks, and each segment has its own.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import casadi as ca
import numpy as np

from jax_diffmpc.modeling.derived import Parameter
from jax_diffmpc.modeling.segment import Cost, Rows, Segment, dependence
from jax_diffmpc.terms.parameters import Leaf, Parameters


class Span(NamedTuple):
    """Where a phase lies. Its stage 0 is the model's stage `first`, after any opening stage."""

    first: int
    horizon: int
    nx: int
    nu: int
    has_opening: bool
    remembered: np.ndarray  # the controls whose previous values are states
    free_x0: np.ndarray

    @property
    def last(self) -> int:
        return self.first + self.horizon


class StatedLayout(NamedTuple):
    """How a model's stages and states relate to those that were stated. See chain.py."""

    spans: tuple[Span, ...]  # an NLP has none
    params: tuple[Parameters, ...]  # of each phase, or of the NLP
    is_free: np.ndarray  # for each state of stage 0

    @property
    def free(self) -> list[Leaf]:
        return [leaf for params in self.params for leaf in params.leaves if leaf.free]

    @property
    def carried(self) -> int:
        return sum(leaf.size for leaf in self.free)

    def rows_of(self, leaf: Leaf) -> np.ndarray:
        """The states that are a Free leaf, in its shape."""
        before = sum(other.size for other in self.free[: self.free.index(leaf)])
        return before + np.arange(leaf.size).reshape(leaf.shape)

    def default_x0(self) -> np.ndarray:
        starts = np.concatenate([np.zeros(0), *(leaf.default.ravel() for leaf in self.free)])
        return np.pad(starts, (0, self.is_free.size - starts.size))


class Model:
    """Segments in sequence. The state of stage 0 is given, but for the entries that are free."""

    def __init__(
        self,
        segments: Sequence[Segment],
        parameters: Sequence[Parameter],
        derived: Sequence[Parameter] = (),
        given_control: ca.SX | None = None,
        kink_width: ca.SX | None = None,
        *,
        layout: StatedLayout,
    ) -> None:
        self.layout = layout
        self.given_control = ca.SX(0, 1) if given_control is None else given_control
        # A symbol if the model is rounded, zero if it has kinks as written, and otherwise empty.
        self.kink_width = ca.SX(0, 1) if kink_width is None else kink_width
        self._start = start = self.layout.spans[0].first if self.layout.spans else 0
        trimmed = _without_given_rows(segments[start], self.layout)
        self.segments = (*segments[:start], trimmed, *segments[start + 1 :])
        self.parameters = tuple(parameters)
        self.prepared = tuple(p for p in derived if not p.whole)
        self.arrays = tuple(p for p in derived if p.whole)
        self.array_symbols = ca.vertcat(ca.SX(0, 1), *(p.symbols for p in self.arrays))
        *self.first_stages, self.stages = accumulate((s.count for s in segments), initial=0)
        # Rows of more than one column start on a cache line.
        self.stride = 1 if self.stages == 1 else -(-self.stages // 8) * 8
        self.nx = max(segment.x.numel() for segment in segments)
        controls = max(segment.u.numel() for segment in segments)
        *self.first_crossings, self.nu = accumulate((s.lifted for s in segments), initial=controls)
        self.rows = max(segment.row_count for segment in segments)
        self.shared_symbols = self._symbols(per_stage=False)
        self.stage_symbols = self._symbols(per_stage=True)

    @property
    def derived(self) -> tuple[Parameter, ...]:
        return self.prepared + self.arrays

    @property
    def in_tables(self) -> tuple[Parameter, ...]:
        """The parameters whose entries lie in the shared and the per-stage table, in order."""
        return self.parameters + self.prepared

    def restated(self, segments: Sequence[Segment], kink_width: ca.SX | None) -> "Model":
        return Model(
            segments,
            self.parameters,
            self.derived,
            self.given_control,
            kink_width,
            layout=self.layout,
        )

    def _symbols(self, per_stage: bool) -> ca.SX:
        chosen = (p.symbols for p in self.in_tables if p.leaf.per_stage == per_stage)
        return ca.vertcat(ca.SX(0, 1), *chosen)

    def movable_rows(self) -> list[np.ndarray]:
        """For each segment, which rows and kinks the solver can move at each stage."""
        reached = self.layout.is_free
        result = []
        for segment in self.segments:
            z = ca.vertcat(segment.u, segment.x)
            kinks = segment.kinks.values if segment.kinks else ca.SX(0, 1)
            rows = ca.vertcat(segment.stacked(lambda rows: rows.value), kinks)
            of_rows, of_next = (
                dependence(segment.with_sources(column), z) for column in (rows, segment.next_state)
            )
            movable = np.zeros((segment.count, len(of_rows)), dtype=bool)
            for stage in range(segment.count):
                free = np.concatenate([np.ones(segment.u.numel(), dtype=bool), reached])
                movable[stage], before, reached = of_rows @ free, reached, of_next @ free
                if np.array_equal(before, reached):
                    movable[stage:] = movable[stage]
                    break
            result.append(movable)
        return result

    def with_first_control_given(self) -> "Model":
        """The model whose last parameter is the control of stage 0."""
        first = self.segments[self._start]
        given = ca.SX.sym("u0", first.u.numel())
        # Only a free state leaves the first stage anything to choose.
        cost = first.cost if self.layout.is_free.any() else Cost(first.cost.value)
        pinned = replace(first, cost=cost).substituted(first.u, given)
        rows = tuple(replace(rows, applies=rows.applies[:1]) for rows in pinned.rows)
        pinned = replace(pinned, count=1, u=ca.SX(0, 1), rows=rows)
        later = replace(
            first,
            count=first.count - 1,
            rows=tuple(replace(rows, applies=rows.applies[1:]) for rows in first.rows),
        )
        leaf = Leaf("u0", (given.numel(),), False, np.zeros(given.numel()))
        segments = list(self.segments)
        segments[self._start : self._start + 1] = [pinned, later] if later.count else [pinned]
        parameters = [*self.parameters, Parameter(leaf, given)]
        return Model(segments, parameters, self.derived, given, layout=self.layout)


def _without_given_rows(segment: Segment, layout: StatedLayout) -> Segment:
    """Switches off, at stage 0, the hard rows that the solver cannot move: the state is given."""
    if segment.next_state.numel() == 0:
        return segment  # an NLP, where nothing is given
    # A given state is not bounded, even by a Free parameter.
    of_stated = layout.is_free & (np.arange(layout.is_free.size) >= layout.carried)

    def trimmed(rows: Rows) -> Rows:
        is_free = of_stated if rows.field == "x_bounds" else layout.is_free
        applies = rows.applies.copy()
        applies[0] &= segment.can_move(rows.value, is_free)
        return replace(rows, applies=applies)

    return replace(segment, rows=tuple(r if r.soft else trimmed(r) for r in segment.rows))
