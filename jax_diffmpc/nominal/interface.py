"""The two-solver approach: an outside solver finds a solution, which ours polishes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from jax_diffmpc.modeling.model import Model


class Point(NamedTuple):
    """A primal-dual point, as the native tables: `model.stride` columns, one for each stage.

    `z` has the controls from row 0 and the states from row `model.nu`. Column k + 1 of `dynamics`
    multiplies next_state_k - x_{k+1}. `rows` is positive where the upper side is active.
    """

    z: np.ndarray
    dynamics: np.ndarray
    rows: np.ndarray


class Instance(NamedTuple):
    """One problem of a batch, in float64."""

    x0: np.ndarray  # the model's whole first state, whose free entries are a start
    shared: np.ndarray  # the values of model.shared_symbols
    stage: np.ndarray  # those of model.stage_symbols, with a column a stage
    tau: float
    guess: Point  # the caller's, or the cold start


class Nominal(ABC):
    """An outside solver, for the `nominal` option."""

    @abstractmethod
    def prepare(self, problem: object, model: Model) -> Callable[[Instance], Point | None]:
        """A function that solves one instance of `model`, or returns None if it cannot.

        `problem` is the OCP, MultiPhaseOCP or NLP. For calls with `u0`, `model` is the variant
        whose last parameter is that control.
        """


def evaluate(function: ca.Function, *arguments: Any) -> tuple[list[np.ndarray], dict[str, Any]]:
    """The dense results of `function`, and its statistics.

    This makes no CasADi matrix, so a callback's thread may use it while another builds a model.
    """
    buffer, run = function.buffer()
    inputs = [np.array(argument, dtype=np.float64).ravel(order="F") for argument in arguments]
    outputs = [np.zeros(function.nnz_out(index)) for index in range(function.n_out())]
    for index, array in enumerate(inputs):
        buffer.set_arg(index, array.data)
    for index, array in enumerate(outputs):
        buffer.set_res(index, array.data)
    run()
    shaped = [array.reshape(function.size_out(i), order="F") for i, array in enumerate(outputs)]
    return shaped, buffer.stats()
