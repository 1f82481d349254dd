"""One problem's iteration log."""

from typing import NamedTuple

import numpy as np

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
    penalty: float  # the l1 weight on the hard constraints in the elastic mode, or 0
    factorisations: int


class Log(NamedTuple):
    """What `MPC.log` returns. Print it."""

    iterations: list[Iteration]
    status: Status

    @classmethod
    def from_words(cls, words: np.ndarray, status: Status) -> "Log":
        lines = np.array(words).view(np.float64).reshape(-1, len(Iteration._fields))
        kinds = list(Iteration.__annotations__.values())
        iterations = [
            Iteration(*(kind(value) for kind, value in zip(kinds, line, strict=True)))
            for line in lines[~np.isnan(lines[:, 0])]
        ]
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
        return "\n".join([*lines, f"{self.status.name}: {self.status.message}"])
