"""A whole problem as a chain of segments.

The native code keeps each quantity in a table with a column for every stage. The variables' table
has the controls in its first `nu` rows and the states below. Smaller stages leave rows unused. The
last of those controls are the lifted crossings of kinks, and each segment has its own.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

import casadi as ca
import numpy as np

from jax_diffmpc.modeling.derived import Parameter
from jax_diffmpc.modeling.segment import Cost, Root, Segment, dependence, uses
from jax_diffmpc.problems.parameters import Leaf


class Model:
    """Segments in sequence. The state of stage 0 is given."""

    def __init__(
        self,
        segments: Sequence[Segment],
        parameters: Sequence[Parameter],
        derived: Sequence[Parameter] = (),
        given_control: ca.SX | None = None,
        kink_width: ca.SX | None = None,
    ) -> None:
        self.given_control = ca.SX(0, 1) if given_control is None else given_control
        # A symbol if the model is rounded, zero if it has kinks as written, and otherwise empty.
        self.kink_width = ca.SX(0, 1) if kink_width is None else kink_width
        self.segments = (_without_given_rows(segments[0]), *segments[1:])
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
        return Model(segments, self.parameters, self.derived, self.given_control, kink_width)

    def _symbols(self, per_stage: bool) -> ca.SX:
        chosen = (p.symbols for p in self.in_tables if p.leaf.per_stage == per_stage)
        return ca.vertcat(ca.SX(0, 1), *chosen)

    def movable_rows(self) -> list[np.ndarray]:
        """For each segment, which rows and kinks some control can move at each stage."""
        reached = np.zeros(self.segments[0].x.numel(), dtype=bool)
        result = []
        for segment in self.segments:
            z = ca.vertcat(segment.u, segment.x)
            of_rows = dependence(segment.stacked(lambda rows: rows.value), z)
            if segment.kinks:
                unknowns = ca.vertcat(ca.SX(0, 1), *(root.unknowns for root in segment.roots))
                by_roots = dependence(segment.kinks.values, unknowns).any(axis=1, keepdims=True)
                of_rows = np.vstack([of_rows, dependence(segment.kinks.values, z) | by_roots])
            of_next = dependence(segment.next_state, z) | bool(segment.roots)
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
        first = self.segments[0]
        given = ca.SX.sym("u0", first.u.numel())

        def pin(expression: ca.SX) -> ca.SX:
            return ca.substitute(expression, first.u, given)

        pinned = Segment(
            count=1,
            x=first.x,
            u=ca.SX(0, 1),
            cost=Cost(pin(first.cost.value)),
            next_state=pin(first.next_state),
            roots=tuple(Root(*map(pin, root)) for root in first.roots),
            rows=tuple(replace(r, value=pin(r.value), applies=r.applies[:1]) for r in first.rows),
        )
        later = replace(
            first,
            count=first.count - 1,
            rows=tuple(replace(rows, applies=rows.applies[1:]) for rows in first.rows),
        )
        leaf = Leaf("u0", (given.numel(),), False, np.zeros(given.numel()))
        return Model(
            [pinned, *([later] if later.count else []), *self.segments[1:]],
            [*self.parameters, Parameter(leaf, given)],
            self.derived,
            given,
        )


def _without_given_rows(segment: Segment) -> Segment:
    """Switches off, at stage 0, the hard rows that no control can move: the state is given."""
    if segment.next_state.numel() == 0:
        return segment  # an NLP, where nothing is given

    def trimmed(value: ca.SX, applies: np.ndarray) -> np.ndarray:
        applies = applies.copy()
        applies[0] &= np.array([uses(row, segment.u) for row in value.nonzeros()], dtype=bool)
        return applies

    rows = (r if r.soft else replace(r, applies=trimmed(r.value, r.applies)) for r in segment.rows)
    return replace(segment, rows=tuple(rows))
