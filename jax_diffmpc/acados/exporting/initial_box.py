"""acados's bounds on the first state: equalities for the given entries, and boxes for others."""

from typing import NamedTuple

import numpy as np

from jax_diffmpc.acados.exporting.layout import bare_rows
from jax_diffmpc.modeling.segment import Segment


class InitialBox(NamedTuple):
    """For each entry of `idxbx_0`, our rows that bound it. One that is given has none."""

    entries: dict[int, list[int]]

    @property
    def rows(self) -> list[int]:
        return [row for rows in self.entries.values() for row in rows]

    def bounds(self, lower: np.ndarray, upper: np.ndarray, x0: np.ndarray) -> np.ndarray:
        """`lbx_0` and `ubx_0`, for the bounds of all the rows of stage 0."""
        pairs = [
            (lower[rows].max(), upper[rows].min()) if rows else (x0[entry], x0[entry])
            for entry, rows in self.entries.items()
        ]
        return np.reshape(pairs, (-1, 2)).T

    def holders(self, lower: np.ndarray, upper: np.ndarray, multipliers: np.ndarray) -> list[int]:
        """The row that each of the box's multipliers belongs to, or -1 for a given entry."""
        return [
            rows[np.argmin(upper[rows] if multiplier > 0 else -lower[rows])] if rows else -1
            for rows, multiplier in zip(self.entries.values(), multipliers, strict=True)
        ]


def initial_box(
    running: Segment, free_x0: np.ndarray, live: np.ndarray, lower: np.ndarray
) -> InitialBox:
    """`live` and `lower` have an entry for each row of stage 0."""
    bounded = bare_rows(running, running.x, live & ~running.soft)
    entries = {
        entry: bounded[entry] if is_free else []
        for entry, is_free in enumerate(free_x0)
        if entry in bounded or not is_free
    }
    if len(entries) == free_x0.size:
        # With all states in the box, acados starts at its lower side, which must then be finite.
        for entry, rows in entries.items():
            if rows and np.isinf(lower[rows]).all():
                return InitialBox({key: own for key, own in entries.items() if key != entry})
    return InitialBox(entries)
