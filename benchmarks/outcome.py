"""What a solver made of a batch."""

from typing import NamedTuple

import numpy as np


class Outcome(NamedTuple):
    """Each field has an entry a problem."""

    success: np.ndarray
    cost: np.ndarray
    u0: np.ndarray
    iterations: np.ndarray

    @classmethod
    def collect(cls, rows: list[tuple[bool, float, np.ndarray, int]]) -> "Outcome":
        return cls(*map(np.array, zip(*rows, strict=True)))
