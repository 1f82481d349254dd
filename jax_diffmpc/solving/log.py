"""One problem's iteration log."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jax_diffmpc.solving.fault import Fault, Source
from jax_diffmpc.status import Status


class Iteration(NamedTuple):
    """The iterate after one SQP iteration, or at a start, and the step that led to it."""

    number: int
    cost: float
    residual: float  # the largest KKT residual
    infeasibility: float  # the largest violation of the dynamics or a constraint
    step: float  # the share of the QP's step that the line search took
    damping: float  # the multiple of each variable's own curvature added to the Hessian
    exact: bool  # whether the Hessian was exact, rather than Gauss-Newton
    penalty: float  # in the elastic mode, the multiple of their first price that hard rows cost
    factorisations: int


class Log(NamedTuple):
    """What `MPC.log` returns. Print it."""

    iterations: list[Iteration]
    status: Status
    cause: str = ""  # after NOT_FINITE or NOT_SMOOTH, the function or input at fault

    @classmethod
    def from_words(
        cls, words: np.ndarray, status: Status, describe: Callable[[Fault], str]
    ) -> "Log":
        """A line with a negative number holds a `Fault`, and an unused line is NaN."""
        lines = np.array(words).view(np.float64).reshape(-1, len(Iteration._fields))
        kinds = list(Iteration.__annotations__.values())
        iterations = [
            Iteration(*(kind(value) for kind, value in zip(kinds, line, strict=True)))
            for line in lines[lines[:, 0] >= 0]
        ]
        for source, row, stage, is_jump in lines[lines[:, 0] < 0, 1:5].astype(int).tolist():
            if status == (Status.NOT_SMOOTH if is_jump else Status.NOT_FINITE):
                fault = Fault(Source(source), row, stage, bool(is_jump))
                return cls(iterations, status, describe(fault))
        return cls(iterations, status)

    def __repr__(self) -> str:
        lines = [
            "iter            cost  residual  infeas.     step  damping  hessian  penalty  factors"
        ]
        lines += [
            f"{i.number:4} {i.cost:15.8e}  {i.residual:8.1e} {i.infeasibility:8.1e} {i.step:8.2g} "
            f"{i.damping:8.2g}  {'exact' if i.exact else 'GN':7} {i.penalty:8.2g} "
            f"{i.factorisations:8}"
            for i in self.iterations
        ]
        verdict = " ".join(filter(None, [f"{self.status.name}:", self.cause, self.status.message]))
        return "\n".join([*lines, verdict])
