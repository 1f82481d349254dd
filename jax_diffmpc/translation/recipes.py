"""How a value that depends on parameters alone comes from them, so that JAX can compute it."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Computation:
    """`fn` takes the operands' values, and returns a list."""

    fn: Callable[..., Sequence[Any]]
    operands: tuple["Origin | np.ndarray", ...]

    @functools.cached_property
    def origins(self) -> list["Origin"]:
        return [operand for operand in self.operands if isinstance(operand, Origin)]


@dataclass(frozen=True, eq=False)
class Origin:
    """The result `index` of a computation, or without one the only leaf itself."""

    leaves: frozenset[Hashable]
    per_stage: bool
    computation: Computation | None = None
    index: int = 0
    stopped: frozenset[Hashable] = frozenset()  # the leaves that pass through a stop_gradient


def results_of(
    fn: Callable[..., Sequence[Any]],
    operands: Sequence[Origin | np.ndarray],
    count: int,
    stops: bool,
) -> list[Origin]:
    computation = Computation(fn, tuple(operands))
    leaves = frozenset().union(*(origin.leaves for origin in computation.origins))
    per_stage = any(origin.per_stage for origin in computation.origins)
    stopped = (
        leaves if stops else frozenset().union(*(origin.stopped for origin in computation.origins))
    )
    return [Origin(leaves, per_stage, computation, index, stopped) for index in range(count)]


def compute(origins: Sequence[Origin], leaves: Mapping[Any, Any]) -> list[Any]:
    """Their values for one stage. The types are those of the trace, so x64 must be on."""
    done: dict[Computation, Sequence[Any]] = {}

    def value(operand: Origin | np.ndarray) -> Any:
        if not isinstance(operand, Origin):
            return operand
        if operand.computation is None:
            return leaves[next(iter(operand.leaves))]
        return done[operand.computation][operand.index]

    pending = [origin.computation for origin in origins if origin.computation]
    while pending:  # an unrolled loop is too deep for recursion
        computation = pending[-1]
        if missing := [
            o.computation
            for o in computation.origins
            if o.computation and o.computation not in done
        ]:
            pending += missing
        elif pending.pop() not in done:
            done[computation] = computation.fn(*map(value, computation.operands))
    return [value(origin) for origin in origins]
