"""The programs of one model: as it is written, and with its kinks rounded."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jax_diffmpc.kinks.restating import Restatement
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.ports import input_ports
from jax_diffmpc.native.engine import CASADI_LOCK
from jax_diffmpc.nominal.guess import nominal_guess
from jax_diffmpc.solving.arguments import as_real, output_type
from jax_diffmpc.solving.log import Log
from jax_diffmpc.solving.options import Options
from jax_diffmpc.solving.program import Arrays, Program

X0, TAU, KINK_WIDTH, FIRST_PARAMETER = range(4)  # a Program's input ports


class Variants:
    """`layout_of` gives a model's solution, with a port for each array.

    Both programs number their ports alike. The second is built when a call first has a width.
    """

    def __init__(
        self, problem: Any, model: Model, layout_of: Callable[[Model], Any], options: Options
    ) -> None:
        self._layout_of, self._options = layout_of, options
        self._improve_guess = None
        if options.nominal is not None:
            ports = [*input_ports(model), *jax.tree.leaves(layout_of(model))]
            self._improve_guess = nominal_guess(
                model, ports, options.nominal.prepare(problem, model)
            )
        with CASADI_LOCK:
            self._restatement = Restatement(model)
            self.as_written = self._program(self._restatement.exact())
        self.layout = self.as_written.layout
        self.index = {port: index for index, port in enumerate(self.as_written.ports)}
        self.solve = jax.jit(self._solve)

    def _program(self, model: Model) -> Program:
        program = Program(model, self._layout_of(model), self._options)
        if self._improve_guess is not None:
            program.use_nominal(self._improve_guess)
        return program

    @functools.cached_property
    def rounded(self) -> Program:
        if not self._restatement.can_round:
            return self.as_written
        with CASADI_LOCK:
            return self._program(self._restatement.rounded())

    def _prepared(self, arrays: Arrays) -> Arrays:
        """Also repeats a per-stage parameter that was given once."""
        ports = self.as_written.ports
        return {
            index: jnp.broadcast_to(as_real(jnp.asarray(value)), ports[index].places.shape)
            for index, value in arrays.items()
        }

    def _solve(self, inputs: Arrays, guess: Arrays) -> Any:
        dtype = output_type([v for index, v in inputs.items() if index not in (TAU, KINK_WIDTH)])
        inputs, guess = self._prepared(inputs), self._prepared(guess)
        if KINK_WIDTH not in inputs or self.rounded is self.as_written:
            return self.as_written.solve(inputs, guess, dtype)
        return jax.lax.cond(
            inputs[KINK_WIDTH] == 0,
            lambda: self.as_written.solve(inputs, guess, dtype),
            lambda: self.rounded.solve(inputs, guess, dtype),
        )

    def log(self, inputs: Arrays, guess: Arrays, horizons: Sequence[int]) -> Log:
        inputs, guess = self._prepared(inputs), self._prepared(guess)
        width = inputs.get(KINK_WIDTH, 0)
        is_written = isinstance(width, jax.core.Tracer) or width == 0
        return (self.as_written if is_written else self.rounded).log(inputs, guess, horizons)
