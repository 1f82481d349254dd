"""Evaluates expressions outside any problem, with the code that the solver runs."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from jax_diffmpc.modeling.derived import ArrayDescription, Parameter, describe_array
from jax_diffmpc.modeling.tape import Tape, record
from jax_diffmpc.native import core
from jax_diffmpc.translation import AXES


class Evaluation(NamedTuple):
    """csrc/model/alone.hpp says what these are."""

    tape: Tape
    arrays: Sequence[ArrayDescription]
    inputs: np.ndarray
    outputs: int
    points: int
    may_generate: bool


class NativeFunction:
    """From a column of symbols to one of expressions. Whole arrays keep their defaults."""

    def __init__(self, inputs: ca.SX, outputs: ca.SX, arrays: Sequence[Parameter]) -> None:
        handles = ca.vertcat(ca.SX(0, 1), *(array.symbols for array in arrays))
        self._tape = record({"stage": inputs, "arrays": handles, "axes": AXES}, {"rows": outputs})
        self._arrays, self._size = list(map(describe_array, arrays)), outputs.numel()

    def __call__(self, points: np.ndarray, may_generate: bool = False) -> np.ndarray:
        """Both have a row for each point. `may_generate` allows machine code, as in a solve."""
        inputs = np.ascontiguousarray(points.T, np.float64)
        sizes = self._size, len(points)
        found = core.evaluate(Evaluation(self._tape, self._arrays, inputs, *sizes, may_generate))
        return np.frombuffer(found).reshape(sizes).T
