"""`MPC` and `NLPSolver`: a problem with its options, as a pure JAX function."""

import functools
import re
from dataclasses import dataclass, fields, replace
from typing import Any

import jax
import jax.numpy as jnp

from jax_diffmpc.checks import describe
from jax_diffmpc.modeling.ports import FIRST_PARAMETER, KINK_WIDTH, TAU, U_PREVIOUS, X0
from jax_diffmpc.modeling.results import nlp_solution_ports, solution_ports
from jax_diffmpc.native.engine import check_size
from jax_diffmpc.ocp import NLP, OCP, MultiPhaseOCP
from jax_diffmpc.solution import NLPSolution, Solution
from jax_diffmpc.solving.arguments import (
    as_array,
    as_parameter,
    as_smoothing,
)
from jax_diffmpc.solving.log import Log
from jax_diffmpc.solving.options import Options
from jax_diffmpc.solving.preparation import Arrays
from jax_diffmpc.solving.variants import Variants
from jax_diffmpc.status import SolveError
from jax_diffmpc.version import stamped


@dataclass(frozen=True, eq=False)
class _Solver(Options):
    def _inputs(self, problem: Any, params: Any, tau_min: Any, kink_width: Any) -> Arrays:
        inputs = {TAU: as_smoothing("tau_min", tau_min)}
        if not isinstance(kink_width, int | float) or kink_width != 0:
            inputs[KINK_WIDTH] = as_smoothing("kink_width", kink_width)
        pairs = zip(problem._model.parameters, problem._match(params), strict=True)
        for index, (parameter, value) in enumerate(pairs, FIRST_PARAMETER):
            if value is not None:
                inputs[index] = as_parameter(parameter.leaf, value)
        return inputs

    def _run(self, variant: Variants, inputs: Arrays, guess: Arrays) -> Any:
        if self.on_failure != "raise":
            return variant.solve(inputs, guess)
        try:
            return jax.block_until_ready(variant.solve(inputs, guess))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if failure := _FAILURE.search(str(error)):
                raise SolveError(failure.group()) from None
            raise

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = {field.name: getattr(self, field.name) for field in fields(self)}
        return stamped(type(self), **arguments)


_FAILURE = re.compile(r"(The solve|\d+ of \d+ solves) failed.*")


@dataclass(frozen=True, eq=False)
class MPC(_Solver):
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
        self._check_options()
        check_size(self.ocp._model)
        # Otherwise only a call shows whether the solver needs to take u_previous.
        if not self.ocp._phases[0].rates:
            self._variants()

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
        solution = self._run(*self._arguments(*arguments))
        if u0 is None:
            return solution
        first, *later = jax.tree.leaves(solution.u)
        given = jnp.asarray(u0, first.dtype)
        first = first.at[0].set(jnp.where(jnp.isfinite(given), given, 0))
        return replace(solution, u=(first, *later) if type(solution.u) is tuple else first)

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
        solver = replace(self, on_failure="nan") if self.on_failure == "raise" else self
        arguments = x0, params, guess, tau_min, u0, kink_width, u_previous
        variant, inputs, start = solver._arguments(*arguments)
        return variant.log(inputs, start)

    @functools.cached_property
    def _built(self) -> dict[tuple[bool, bool], Variants]:
        return {}

    def _variants(self, has_u0: bool = False, has_u_previous: bool = False) -> Variants:
        if (key := (has_u0, has_u_previous)) not in self._built:
            layout = functools.partial(solution_ports, is_phased=not isinstance(self.ocp, OCP))
            self._built.setdefault(key, Variants(self.ocp, key, layout, self))
        return self._built[key]

    def _arguments(
        self,
        x0: Any,
        params: Any,
        guess: Any,
        tau_min: Any,
        u0: Any,
        kink_width: Any,
        u_previous: Any,
    ) -> tuple[Variants, Arrays, Arrays]:
        first = self.ocp._model.layout.spans[0]
        inputs = {X0: as_array("x0", x0, (first.nx,))}
        inputs |= self._inputs(self.ocp, params, tau_min, kink_width)
        if u0 is not None:
            inputs[FIRST_PARAMETER + len(self.ocp._model.parameters)] = as_array(
                "u0", u0, (first.nu,)
            )
        if u_previous is not None:
            if not self.ocp._phases[0].rates:
                raise ValueError(
                    "u_previous is for rate_cost and rate_bounds, but stage 0 has neither."
                )
            inputs[U_PREVIOUS] = as_array("u_previous", u_previous, (first.nu,))
        variant = self._variants(u0 is not None, u_previous is not None)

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
        return variant, inputs, variant.read_guess(parts)


@dataclass(frozen=True, eq=False)
class NLPSolver(_Solver):
    """Solves an `NLP`, with the options of `MPC`: `solver(params)` is an `NLPSolution`."""

    nlp: NLP

    def __post_init__(self) -> None:
        if not isinstance(self.nlp, NLP):
            raise TypeError(f"nlp must be an NLP, but got {describe(self.nlp)}.")
        self._check_options()
        check_size(self.nlp._model)
        _ = self._variants

    def __call__(
        self, params: Any = None, *, guess: Any = None, tau_min: Any = 0.0, kink_width: Any = 0.0
    ) -> NLPSolution:
        """`guess` is an earlier solution or an array. Without it, z starts at 0."""
        return self._run(*self._arguments(params, guess, tau_min, kink_width))

    def log(
        self, params: Any = None, *, guess: Any = None, tau_min: Any = 0.0, kink_width: Any = 0.0
    ) -> Log:
        """Solves as a call would, and returns the iteration log, to be printed."""
        solver = replace(self, on_failure="nan") if self.on_failure == "raise" else self
        variant, inputs, start = solver._arguments(params, guess, tau_min, kink_width)
        return variant.log(inputs, start)

    @functools.cached_property
    def _variants(self) -> Variants:
        return Variants(self.nlp, (False, False), nlp_solution_ports, self)

    def _arguments(
        self, params: Any, guess: Any, tau_min: Any, kink_width: Any
    ) -> tuple[Variants, Arrays, Arrays]:
        parts = {} if guess is None else {"z": guess}
        if isinstance(guess, NLPSolution):
            parts = {"z": guess.z, "free": guess.free, "multipliers": guess.multipliers}
        inputs = self._inputs(self.nlp, params, tau_min, kink_width)
        return self._variants, inputs, self._variants.read_guess(parts)
