"""Names, in the user's terms, the place where the solver met a NaN, an infinity or a jump."""

from typing import NamedTuple

import numpy as np

from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.ports import parameter_ports
from jax_diffmpc.modeling.segment import Segment
from jax_diffmpc.native import Field, Smoothing, Source
from jax_diffmpc.translation import flattened


class Fault(NamedTuple):
    """`row` is of the source's native table, and `stage` counts through all phases."""

    source: Source
    row: int
    stage: int
    is_jump: bool = False

    def describe(self, model: Model) -> str:
        if self.source == Source.UNKNOWN:
            if self.is_jump:
                return "Kinks meet here in a way that the solver cannot account for."
            return "The model's values or derivatives overflow when they are combined."
        if self.source == Source.X0:
            return f"{self._first_state(model)} is not finite."
        if self.source == Source.SMOOTHING:
            return f"{Smoothing(self.row).name.lower()} is not finite."
        if self.source == Source.ARRAY:
            return f"{model.arrays[self.row].leaf.name} is not finite."
        if self.source == Source.SHARED:
            return f"{self._parameter(model, Field.SHARED, self.row)} is not finite."

        spans, where, cost, step = model.layout.spans, "", "objective", "dynamics"
        if spans:
            phase, span = next(pair for pair in enumerate(spans) if self.stage <= pair[1].last)
            where = f" at stage {max(self.stage - span.first, 0)}"
            where += f" of phase {phase}" if len(spans) > 1 else ""
            cost = "stage_cost or rate_cost" if span.remembered.size else "stage_cost"
            if self.stage < span.first:
                cost = "initial_cost"
            elif self.stage == span.last:
                cost, step = "terminal_cost", f"transitions[{phase}]"
        match self.source:
            case Source.STAGE:
                what = self._parameter(model, Field.STAGE, self.row * model.stride + self.stage)
            case Source.LIMIT:
                what = f"A bound or weight of {self._constraint(model)}"
            case Source.COST | Source.COST_SLOPE:
                what = cost
            case Source.DYNAMICS | Source.DYNAMICS_SLOPE:
                what = f"{step}, entry {self.row - model.layout.carried},"
            case Source.ROW | Source.ROW_SLOPE:
                what = self._constraint(model)
            case _:
                steps = f"{step} or " if spans else ""
                what = f"The second derivative of {cost}, or of {steps}a constraint,"
        if self.source in (Source.COST_SLOPE, Source.DYNAMICS_SLOPE, Source.ROW_SLOPE):
            what = f"A derivative of {what}"
        text = f"{what} {'has a kink or a jump' if self.is_jump else 'is not finite'}{where}."
        roots = flattened(self._segment(model).roots)
        if (
            not self.is_jump
            and self.source not in (Source.STAGE, Source.LIMIT)
            and any(r.has_start for r in roots)
        ):
            text += " A root may not exist on the branch of its start, or be singular at its start."
        return text

    def _first_state(self, model: Model) -> str:
        if self.row < model.layout.carried:
            return self._parameter(model, Field.X0, self.row)
        span, entry = model.layout.spans[0], self.row - model.layout.carried
        return (
            f"x0[{entry}]" if entry < span.nx else f"u_previous[{span.remembered[entry - span.nx]}]"
        )

    def _segment(self, model: Model) -> Segment:
        return model.segments[np.searchsorted(model.first_stages, self.stage, side="right") - 1]

    def _parameter(self, model: Model, field: Field, place: int) -> str:
        pairs = zip(model.in_tables, parameter_ports(model), strict=True)
        return next(
            p.leaf.name
            for p, port in pairs
            if port.field == field and (place in port.places or place in port.copies[:, 1])
        )

    def _constraint(self, model: Model) -> str:
        segment = self._segment(model)
        names = [f"{rows.name}, entry {entry}," for rows in segment.rows for entry in rows.kept]
        return names[self.row] if self.row < len(names) else "the argument of a kink"
