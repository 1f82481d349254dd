"""Names, in the user's terms, the place where the solver met a NaN, an infinity or a jump."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.ports import SMOOTHING, Field, parameter_ports


class Source(enum.IntEnum):
    """Fault::Source of csrc/nlp/fault.hpp."""

    UNKNOWN = 0
    X0 = enum.auto()
    SMOOTHING = enum.auto()
    ARRAY = enum.auto()
    SHARED = enum.auto()
    STAGE = enum.auto()
    LIMIT = enum.auto()
    COST = enum.auto()
    DYNAMICS = enum.auto()
    ROW = enum.auto()
    COST_SLOPE = enum.auto()
    DYNAMICS_SLOPE = enum.auto()
    ROW_SLOPE = enum.auto()
    CURVATURE = enum.auto()


class Fault(NamedTuple):
    """`row` is of the source's native table, and `stage` counts through all phases."""

    source: Source
    row: int
    stage: int
    is_jump: bool = False

    def describe(self, model: Model, horizons: Sequence[int]) -> str:
        """`horizons` has an entry for each phase, and none for an NLP."""
        if self.source == Source.UNKNOWN:
            if self.is_jump:
                return "Kinks meet here in a way that the solver cannot account for."
            return "The model's values or derivatives overflow when they are combined."
        if self.source == Source.X0:
            return f"x0[{self.row}] is not finite."
        if self.source == Source.SMOOTHING:
            return f"{SMOOTHING[self.row]} is not finite."
        if self.source == Source.ARRAY:
            return f"{model.arrays[self.row].leaf.name} is not finite."
        if self.source == Source.SHARED:
            return f"{self._parameter(model, Field.SHARED, self.row)} is not finite."

        phase, stage = 0, self.stage
        while horizons and stage > horizons[phase]:
            phase, stage = phase + 1, stage - horizons[phase] - 1
        where = f" at stage {stage}" if horizons else ""
        where += f" of phase {phase}" if len(horizons) > 1 else ""
        cost, step = "objective", "dynamics"
        if horizons:
            is_last = stage == horizons[phase]
            cost = "terminal_cost" if is_last else "stage_cost"
            step = f"transitions[{phase}]" if is_last else step
        match self.source:
            case Source.STAGE:
                what = self._parameter(model, Field.STAGE, self.row * model.stride + self.stage)
            case Source.LIMIT:
                what = f"A bound or weight of {self._constraint(model)}"
            case Source.COST | Source.COST_SLOPE:
                what = cost
            case Source.DYNAMICS | Source.DYNAMICS_SLOPE:
                what = f"{step}, entry {self.row},"
            case Source.ROW | Source.ROW_SLOPE:
                what = self._constraint(model)
            case _:
                steps = f"{step} or " if horizons else ""
                what = f"The second derivative of {cost}, or of {steps}a constraint,"
        if self.source in (Source.COST_SLOPE, Source.DYNAMICS_SLOPE, Source.ROW_SLOPE):
            what = f"A derivative of {what}"
        return f"{what} {'has a kink or a jump' if self.is_jump else 'is not finite'}{where}."

    def _parameter(self, model: Model, field: Field, place: int) -> str:
        pairs = zip(model.in_tables, parameter_ports(model), strict=True)
        return next(
            p.leaf.name for p, port in pairs if port.field == field and place in port.places
        )

    def _constraint(self, model: Model) -> str:
        segment = model.segments[np.searchsorted(model.first_stages, self.stage, side="right") - 1]
        names = [
            f"{rows.field}{'' if rows.index is None else f'[{rows.index}]'}, entry {entry},"
            for rows in segment.rows
            for entry in rows.kept
        ]
        return names[self.row] if self.row < len(names) else "the argument of a kink"
