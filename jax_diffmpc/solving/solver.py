"""`MPC` and `NLPSolver`: a problem with its options, as a pure JAX function."""

import functools
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any

import jax

from jax_diffmpc.calls.call import Arrays
from jax_diffmpc.calls.engine import check_size
from jax_diffmpc.problems.nlp import NLP
from jax_diffmpc.problems.ocp import OCP
from jax_diffmpc.problems.phases import MultiPhaseOCP
from jax_diffmpc.problems.problem import Problem, statement_of
from jax_diffmpc.solution import NLPSolution, Solution
from jax_diffmpc.solving.arguments import read_inputs
from jax_diffmpc.solving.function import SolveFunction
from jax_diffmpc.solving.log import Log
from jax_diffmpc.solving.options import Options
from jax_diffmpc.status import SolveError
from jax_diffmpc.validation import describe
from jax_diffmpc.version import stamped

_FAILURE = re.compile(r"(The solve|\d+ of \d+ solves) failed.*")


@dataclass(frozen=True, eq=False)
class _WithProblem(Options, ABC):
    """What `MPC` and `NLPSolver` share."""

    @property
    @abstractmethod
    def _problem(self) -> Problem: ...

    @functools.cached_property
    def _functions(self) -> dict[tuple[bool, bool], SolveFunction]:
        return {}

    def _set_up(self) -> None:
        self._check_options()
        statement = statement_of(self._problem)
        check_size(statement.model)
        # Otherwise only a call shows whether the solver needs to take u_previous.
        if not any(phase.rates for phase in statement.phases[:1]):
            solve_function(self)

    def _run(self, function: SolveFunction, inputs: Arrays, guess: Arrays) -> Any:
        if self.on_failure != "raise":
            return function.solve(inputs, guess)
        try:
            return jax.block_until_ready(function.solve(inputs, guess))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if failure := _FAILURE.search(str(error)):
                raise SolveError(failure.group()) from None
            raise

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = {field.name: getattr(self, field.name) for field in fields(self)}
        return stamped(type(self), **arguments)


def solve_function(
    solver: _WithProblem, has_u0: bool = False, has_u_previous: bool = False
) -> SolveFunction:
    """The function behind such calls of an `MPC` or an `NLPSolver`."""
    if (key := (has_u0, has_u_previous)) not in solver._functions:
        solver._functions.setdefault(key, SolveFunction(solver._problem, solver, *key))
    return solver._functions[key]


@dataclass(frozen=True, eq=False)
class MPC(_WithProblem):
    """Solves an optimal control problem: `mpc(x0, params)` is a `Solution`.

    The call is a pure function, for use under `jit`, `vmap`, `grad`, `jvp` and `scan`. The options
    are keyword-only, and docs/api.md explains them.
    """

    ocp: OCP | MultiPhaseOCP

    def __post_init__(self) -> None:
        if not isinstance(self.ocp, OCP | MultiPhaseOCP):
            hint = " An NLP needs an NLPSolver." if isinstance(self.ocp, NLP) else ""
            raise TypeError(
                f"ocp must be an OCP or a MultiPhaseOCP, but got {describe(self.ocp)}.{hint}"
            )
        self._set_up()

    @property
    def _problem(self) -> Problem:
        return self.ocp

    def __call__(
        self,
        x0: Any,
        params: Any = None,
        *,
        guess: Any = None,
        tau_min: Any = 0.0,
        u0: Any = None,
        kink_width: Any = 0.0,
        u_previous: Any = None,
    ) -> Solution:
        """Solves from the state `x0`.

        `params` has the structure of the problem's; what it leaves out keeps its default. `guess`
        is an earlier `Solution` or a pair `(x, u)`. `tau_min` smooths the inequalities. `u0` pins
        the first control, so that `cost` is the action value. `kink_width` rounds kinks.
        `u_previous` is the control before stage 0, which then has rate terms too.
        """
        arguments = x0, params, guess, tau_min, u0, kink_width, u_previous
        return self._run(*self._arguments(*arguments))

    def log(
        self,
        x0: Any,
        params: Any = None,
        *,
        guess: Any = None,
        tau_min: Any = 0.0,
        u0: Any = None,
        kink_width: Any = 0.0,
        u_previous: Any = None,
    ) -> Log:
        """Solves one problem as a call would, and returns the iteration log, to be printed."""
        arguments = x0, params, guess, tau_min, u0, kink_width, u_previous
        return SolveFunction.log(*self._arguments(*arguments))

    def _arguments(
        self,
        x0: Any,
        params: Any,
        guess: Any,
        tau_min: Any,
        u0: Any,
        kink_width: Any,
        u_previous: Any,
    ) -> tuple[SolveFunction, Arrays, Arrays]:
        inputs = read_inputs(
            statement_of(self.ocp), params, tau_min, kink_width, x0, u0, u_previous
        )
        function = solve_function(self, u0 is not None, u_previous is not None)
        if isinstance(guess, Solution):
            parts = {name: getattr(guess, name) for name in ("x", "u", "free", "multipliers")}
        elif isinstance(guess, tuple | list) and len(guess) == 2:
            parts = {"x": guess[0], "u": guess[1]}
        elif guess is None:
            parts = {}
        else:
            raise TypeError(
                f"guess must be a Solution or a pair (x, u), but got {describe(guess)}."
            )
        return function, inputs, function.read_guess(parts)


@dataclass(frozen=True, eq=False)
class NLPSolver(_WithProblem):
    """Solves an `NLP`, with the options of `MPC`: `solver(params)` is an `NLPSolution`."""

    nlp: NLP

    def __post_init__(self) -> None:
        if not isinstance(self.nlp, NLP):
            raise TypeError(f"nlp must be an NLP, but got {describe(self.nlp)}.")
        self._set_up()

    @property
    def _problem(self) -> Problem:
        return self.nlp

    def __call__(
        self, params: Any = None, *, guess: Any = None, tau_min: Any = 0.0, kink_width: Any = 0.0
    ) -> NLPSolution:
        """`guess` is an earlier solution or an array. Without it, z starts at 0."""
        return self._run(*self._arguments(params, guess, tau_min, kink_width))

    def log(
        self, params: Any = None, *, guess: Any = None, tau_min: Any = 0.0, kink_width: Any = 0.0
    ) -> Log:
        """Solves as a call would, and returns the iteration log, to be printed."""
        return SolveFunction.log(*self._arguments(params, guess, tau_min, kink_width))

    def _arguments(
        self, params: Any, guess: Any, tau_min: Any, kink_width: Any
    ) -> tuple[SolveFunction, Arrays, Arrays]:
        parts = {} if guess is None else {"z": guess}
        if isinstance(guess, NLPSolution):
            parts = {"z": guess.z, "free": guess.free, "multipliers": guess.multipliers}
        inputs = read_inputs(statement_of(self.nlp), params, tau_min, kink_width)
        function = solve_function(self)
        return function, inputs, function.read_guess(parts)
