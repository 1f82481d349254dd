"""One problem's iteration log."""

from typing import NamedTuple

import numpy as np

from jax_diffmpc.calls.call import Buffer
from jax_diffmpc.calls.engine import Engine
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.native import Field, Source, core
from jax_diffmpc.solving.fault import Fault
from jax_diffmpc.status import Status

_LINE = np.dtype(core.LOG_LINE)
# Two runs of `max_iter`, and room for the starts of all the runs.
_SPARE_LINES, _MOST_LINES = 64, 100_000


class Iteration(NamedTuple):
    """The iterate after one SQP iteration, or at a start, and the step that led to it."""

    number: int
    cost: float
    residual: float  # the largest KKT residual
    infeasibility: float  # the largest violation of the dynamics or a constraint
    step: float  # the share of the QP's step that the line search took
    damping: float  # the multiple of each variable's own curvature added to the Hessian
    exact: bool  # whether the Hessian was exact, rather than Gauss-Newton
    penalty: float  # in the elastic mode, the multiple of their first l1 weight that hard rows cost
    factorisations: int


class Log(NamedTuple):
    """What `MPC.log` returns. Print it."""

    iterations: list[Iteration]
    status: Status
    cause: str = ""  # after NOT_FINITE or NOT_SMOOTH, the function or input at fault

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


def log_buffer(engine: Engine, max_iter: int) -> Buffer:
    lines, word = min(2 * max_iter + _SPARE_LINES, _MOST_LINES), np.dtype(np.uint32)
    return Buffer(engine.port_of(Field.LOG), lines * _LINE.itemsize // word.itemsize, word)


def read_log(code: int, words: np.ndarray, model: Model) -> Log:
    """A line with a negative number holds a `Fault`, and an unused line is NaN."""
    status, lines = Status(code), np.array(words).view(_LINE)
    iterations = [
        Iteration(**{name: kind(line[name]) for name, kind in Iteration.__annotations__.items()})
        for line in lines[lines["number"] >= 0]
    ]
    for line in lines[lines["number"] < 0]:
        source, is_jump = Source(int(line["source"])), bool(line["is_jump"])
        if status == (Status.NOT_SMOOTH if is_jump else Status.NOT_FINITE):
            fault = Fault(source, int(line["row"]), int(line["stage"]), is_jump)
            return Log(iterations, status, fault.describe(model))
    return Log(iterations, status)
