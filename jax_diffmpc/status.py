"""How a solve can end."""

import enum

from jax_diffmpc.native import core


class Status(enum.IntEnum):
    """The values of `Solution.status`. `Status(int(solution.status)).message` has the remedy."""

    SUCCESS = core.Status.SUCCESS.value
    MAX_ITER = core.Status.MAX_ITER.value
    INFEASIBLE = core.Status.INFEASIBLE.value
    NOT_FINITE = core.Status.NOT_FINITE.value
    NOT_A_MINIMUM = core.Status.NOT_A_MINIMUM.value
    STALLED = core.Status.STALLED.value
    UNBOUNDED = core.Status.UNBOUNDED.value
    INVALID_INPUT = core.Status.INVALID_INPUT.value
    INTERRUPTED = core.Status.INTERRUPTED.value
    NOT_SMOOTH = core.Status.NOT_SMOOTH.value

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.SUCCESS: "The solve succeeded.",
    Status.MAX_ITER: (
        "The iteration limit was reached. Pass a better guess, raise max_iter, or read the "
        "solver's log() to see whether it was making progress."
    ),
    Status.INFEASIBLE: (
        "The constraints cannot all be met near the last iterate. Make those on the state Soft, "
        "lengthen the horizon, or check that no lower bound lies above its upper bound, and that "
        "the rate bounds can reach the controls' bounds from u_previous."
    ),
    Status.NOT_FINITE: (
        "An input, or the model or its derivatives at the start, is NaN or infinite. The solver's "
        "log() says which. Check x0 and the parameters, or pass a guess within the model's domain."
    ),
    Status.NOT_A_MINIMUM: (
        "The solver found a saddle, or a flat point that may be no minimum. "
        "Add a small cost on every control, or pass another guess."
    ),
    Status.STALLED: (
        "No step improved the iterate. Pass a better guess, take more integrator steps, or loosen "
        "tol."
    ),
    Status.UNBOUNDED: (
        "The iterates grew without limit, so the cost probably has no lower bound. Check the sign "
        "of its weights, or add bounds."
    ),
    Status.INVALID_INPUT: (
        "tau_min, kink_width or the weight of a Soft is negative. Keep learned weights positive, "
        "for instance by learning their logarithm."
    ),
    Status.INTERRUPTED: "No solve ends this way: a call in flight finishes despite Ctrl-C.",
    Status.NOT_SMOOTH: (
        "The solver is held up at a kink or a jump of the model, which the log names. "
        "Round kinks with kink_width, such as 1e-2, or a larger one. Write a jump as a steep ramp: "
        "clip(v / 0.01, -1, 1) for sign(v)."
    ),
}


class SolveError(RuntimeError):
    """A solve failed, and `on_failure` is "raise"."""
