"""Constraints and structured costs."""

import math
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from jax_diffmpc.validation import check_callable, describe

# A scalar, a vector, or a function of the parameters that returns one.
Coefficient = Any


@dataclass(frozen=True, eq=False)
class Soft:
    """Lets a constraint be violated by `s >= 0`, at the cost `l1 * s + l2 * s**2 / 2`.

    Each weight is a scalar, a vector with an entry a row, or a function of `p`.
    """

    l1: Coefficient = 0.0
    l2: Coefficient = 0.0


@dataclass(frozen=True, eq=False)
class Constraint:
    """`lower <= fn(x, u, p) <= upper`, at every stage before the last or at those in `stages`.

    A terminal constraint's function takes `(x, p)`, and an `NLP`'s takes `(z, p)`. Each bound is
    a scalar, a vector or a function of `p`. Equal bounds state an equality.
    """

    fn: Callable[..., Any]
    lower: Coefficient = -math.inf
    upper: Coefficient = math.inf
    _: KW_ONLY
    stages: Iterable[int] | None = None
    soft: Soft | None = None

    def __post_init__(self) -> None:
        check_callable("Constraint's fn", self.fn, "(x, u, p)")
        if self.soft is not None and not isinstance(self.soft, Soft):
            raise TypeError(f"soft must be a Soft(l1, l2) or None, but got {describe(self.soft)}.")
        if self.stages is not None:
            if not isinstance(self.stages, Iterable):
                raise TypeError(
                    f"stages must be a sequence of stage numbers, but got {describe(self.stages)}."
                )
            object.__setattr__(self, "stages", tuple(self.stages))


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The cost `r' W r / 2`, where `r = residual(x, u, p)`, or `residual(x, p)` at the end.

    `weight` is a scalar, a diagonal, a matrix, or a function of `p`. The default is the identity.
    """

    residual: Callable[..., Any]
    weight: Coefficient = None

    def __post_init__(self) -> None:
        check_callable("LeastSquares's residual", self.residual, "(x, u, p)")


@dataclass(frozen=True, eq=False)
class Integral:
    """A `stage_cost`: the integral of `running(x, u, p)` over the stage's time.

    It follows the rule of the integrator that is the `dynamics`. `running` may be a `LeastSquares`.
    """

    running: Callable[..., Any] | LeastSquares

    def __post_init__(self) -> None:
        if not isinstance(self.running, LeastSquares):
            check_callable("Integral's running", self.running, "(x, u, p)")
