"""An optimal control problem of several phases."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import casadi as ca

from jax_diffmpc.modeling.chain import chained
from jax_diffmpc.modeling.functions import Scope
from jax_diffmpc.problems.ocp import OCP
from jax_diffmpc.problems.problem import (
    Problem,
    Statement,
    stated_again,
    statement_of,
)
from jax_diffmpc.validation import check_callable, describe


@dataclass(frozen=True, eq=False)
class MultiPhaseOCP(Problem):
    """`OCP`s in sequence, each with its own functions and dimensions.

    `transitions[i](x, p)` maps the last state of phase i to the first state of phase i + 1. It is
    written in phase i's language and sees its parameters; None is the identity. Every phase's
    terminal cost and constraints apply to its own last state. A call's `params`, and each of the
    solution's `x`, `u`, `free`, `multipliers` and `slacks`, is a tuple with an entry a phase.
    """

    phases: Sequence[OCP]
    transitions: Sequence[Callable[..., Any] | None] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        phases = self.phases
        if not isinstance(phases, Sequence) or not phases or {type(p) for p in phases} != {OCP}:
            raise TypeError(
                f"phases must be a list of one or more OCPs, but got {describe(phases)}."
            )
        transitions = [None] * (len(phases) - 1) if self.transitions is None else self.transitions
        if not isinstance(transitions, Sequence) or len(transitions) != len(phases) - 1:
            raise ValueError(
                f"transitions must be a list with {len(phases) - 1} entries, one between each two "
                f"phases, but got {describe(transitions)}."
            )
        self._set(phases=tuple(phases), transitions=tuple(transitions))

        linked, stated = [], []
        for index, ocp in enumerate(phases):
            if any(ocp is earlier for earlier in phases[:index]):
                ocp = stated_again(ocp)  # a phase used twice needs symbols of its own
            own = statement_of(ocp)
            (scope,), (functions,), (phase,) = own.scopes, own.functions, own.phases
            if index < len(transitions):
                state = _transition(
                    scope, index, transitions[index], phase.last.x, phases[index + 1]
                )
                phase = phase._replace(last=replace(phase.last, next_state=state))
                if transitions[index] is not None:
                    functions += (scope.functions[f"transitions[{index}]"],)
            linked.append(phase)
            stated.append(functions)
        model, scopes = chained(linked, has_u_previous=False), tuple(p.scope for p in linked)
        self._set(_statement=Statement(model, scopes, tuple(stated), tuple(linked), is_phased=True))

    def _stated_again(self) -> Self:
        return replace(self, phases=[stated_again(phase) for phase in self.phases])

    @property
    def params(self) -> tuple[Any, ...]:
        return tuple(phase.params for phase in self.phases)


def _transition(scope: Scope, index: int, transition: Any, x: ca.SX, following: OCP) -> ca.SX:
    name = f"transitions[{index}]"
    if transition is not None:
        check_callable(name, transition, "(x, p)")
        return scope.vector(transition, name, x, size=following.nx)
    if x.numel() != following.nx:
        raise ValueError(
            f"{name} must be a function, since nx changes from {x.numel()} to {following.nx}."
        )
    return x
