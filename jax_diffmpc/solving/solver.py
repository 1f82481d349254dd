"""`MPC` and `NLPSolver`: a problem with its options, as a pure JAX function."""

import functools
import re
from dataclasses import dataclass, fields, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_diffmpc.checks import describe
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.ports import (
    FIRST_PARAMETER,
    KINK_WIDTH,
    TAU,
    X0,
    Field,
    Port,
    nlp_ports,
    phase_ports,
)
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


def _scalar_ports() -> dict[str, Any]:
    names = ("cost", "status", "iterations", "residual")
    ports = {name: Port(Field[name.upper()], np.array(0)) for name in names}
    return ports | {"_differentiable": Port(Field.DIFFERENTIABLE, np.array(0))}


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
        _ = self._free

    def __call__(
        self,
        x0: Any,
        params: Any = None,
        *,
        guess: Any = None,
        tau_min: Any = 0.0,
        u0: Any = None,
        kink_width: Any = 0.0,
    ) -> Solution:
        """Solves from the state `x0`.

        `params` has the structure of the problem's; what it leaves out keeps its default. `guess`
        is an earlier `Solution` or a pair `(x, u)`. `tau_min` smooths the inequalities. `u0` pins
        the first control, so that `cost` is the action value. `kink_width` rounds kinks.
        """
        variant, inputs, start = self._arguments(x0, params, guess, tau_min, u0, kink_width)
        solution = self._run(variant, inputs, start)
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
    ) -> Log:
        """Solves one problem as a call would, and returns the iteration log, to be printed."""
        solver = replace(self, on_failure="nan") if self.on_failure == "raise" else self
        horizons = [phase.horizon for phase in self._phases]
        variant, inputs, start = solver._arguments(x0, params, guess, tau_min, u0, kink_width)
        return variant.log(inputs, start, horizons)

    @property
    def _phases(self) -> tuple[OCP, ...]:
        return (self.ocp,) if isinstance(self.ocp, OCP) else tuple(self.ocp.phases)

    @functools.cached_property
    def _free(self) -> Variants:
        return Variants(self.ocp, False, self._layout, self)

    @functools.cached_property
    def _pinned(self) -> Variants:
        return Variants(self.ocp, True, self._layout, self)

    def _layout(self, model: Model) -> Solution:
        phases, first = [], 0
        for phase in self._phases:
            phases.append(phase_ports(model, first, phase.horizon, phase.nx, phase.nu))
            first += phase.horizon + 1
        by_field = {name: tuple(phase[name] for phase in phases) for name in phases[0]}
        ports = phases[0] if isinstance(self.ocp, OCP) else by_field
        return Solution(**ports, **_scalar_ports())

    def _arguments(
        self, x0: Any, params: Any, guess: Any, tau_min: Any, u0: Any, kink_width: Any
    ) -> tuple[Variants, Arrays, Arrays]:
        first = self._phases[0]
        inputs = {X0: as_array("x0", x0, (first.nx,))}
        inputs |= self._inputs(self.ocp, params, tau_min, kink_width)
        if u0 is not None:
            inputs[FIRST_PARAMETER + len(self.ocp._model.parameters)] = as_array(
                "u0", u0, (first.nu,)
            )
        variant = self._free if u0 is None else self._pinned

        if isinstance(guess, Solution):
            parts = {name: getattr(guess, name) for name in ("x", "u", "multipliers")}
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
        _ = self._free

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
        return variant.log(inputs, start, [])

    @functools.cached_property
    def _free(self) -> Variants:
        return Variants(self.nlp, False, self._layout, self)

    def _layout(self, model: Model) -> NLPSolution:
        return NLPSolution(**nlp_ports(model), **_scalar_ports())

    def _arguments(
        self, params: Any, guess: Any, tau_min: Any, kink_width: Any
    ) -> tuple[Variants, Arrays, Arrays]:
        parts = {} if guess is None else {"z": guess}
        if isinstance(guess, NLPSolution):
            parts = {"z": guess.z, "multipliers": guess.multipliers}
        inputs = self._inputs(self.nlp, params, tau_min, kink_width)
        variant = self._free
        return variant, inputs, variant.read_guess(parts)
