"""The programs of one model: as it is written, and with its kinks rounded."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jax_diffmpc.kinks.restating import Restatement
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.ports import FIRST_PARAMETER, KINK_WIDTH, TAU, input_ports
from jax_diffmpc.native.engine import CASADI_LOCK
from jax_diffmpc.nominal.guess import nominal_guess
from jax_diffmpc.solving.arguments import GuessPart, as_real, output_type
from jax_diffmpc.solving.log import Log
from jax_diffmpc.solving.options import Options
from jax_diffmpc.solving.preparation import Arrays
from jax_diffmpc.solving.program import Program
from jax_diffmpc.solving.third_order import ThirdOrder


class Variants:
    """`given` says whether calls have u0 and u_previous. `layout_of` gives a model's solution, with
    a port for each array.

    Both programs number their ports alike. The second is built when a call first has a width.
    """

    def __init__(
        self,
        problem: Any,
        given: tuple[bool, bool],
        layout_of: Callable[[Model], Any],
        options: Options,
    ) -> None:
        def model_of(problem: Any) -> Model:
            with CASADI_LOCK:
                return problem._model_for(*given)

        self._layout_of, self._options = layout_of, options
        self._improve_guess, model = None, model_of(problem)
        self._shapes = {
            index: parameter.leaf.default.shape
            for index, parameter in enumerate(model.parameters, FIRST_PARAMETER)
        }
        if options.nominal is not None:
            plain = model_of(problem._unrolled)
            ports = [*input_ports(plain), *jax.tree.leaves(layout_of(plain))]
            solve = options.nominal.prepare(problem._unrolled, plain)
            self._improve_guess = nominal_guess(plain, ports, solve)
        with CASADI_LOCK:
            self._restatement = Restatement(model)
            self._third_order = ThirdOrder(
                self._restatement, lambda: model_of(problem._stated_again())
            )
            self.as_written = self._program(self._restatement.exact, self._third_order.exact)
        self.layout = self.as_written.layout
        index = {port: index for index, port in enumerate(self.as_written.ports)}
        self._guess_parts = {
            name: GuessPart(name, layout, index) for name, layout in vars(self.layout).items()
        }
        self.solve = jax.jit(self._solve)

    def read_guess(self, fields: dict[str, Any]) -> Arrays:
        """From values for some of the solution's fields."""
        guess: Arrays = {}
        for name, given in fields.items():
            if name != "free" or (given is not None and self.layout.free is not None):
                guess |= self._guess_parts[name].read(given)
        return guess

    def _program(self, model: Model, to_third_order: Callable[[], Model]) -> Program:
        program = Program(model, to_third_order, self._layout_of(model), self._options)
        if self._improve_guess is not None:
            program.use_nominal(self._improve_guess)
        return program

    @functools.cached_property
    def rounded(self) -> Program:
        if not self._restatement.can_round:
            return self.as_written
        with CASADI_LOCK:
            return self._program(self._restatement.rounded, self._third_order.rounded)

    def _prepared(self, arrays: Arrays) -> Arrays:
        """Also repeats a per-stage parameter that was given once."""
        arrays = {index: as_real(jnp.asarray(value)) for index, value in arrays.items()}
        return {i: jnp.broadcast_to(x, self._shapes.get(i, x.shape)) for i, x in arrays.items()}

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

    def log(self, inputs: Arrays, guess: Arrays) -> Log:
        inputs, guess = self._prepared(inputs), self._prepared(guess)
        width = inputs.get(KINK_WIDTH, 0)
        is_written = isinstance(width, jax.core.Tracer) or width == 0
        return (self.as_written if is_written else self.rounded).log(inputs, guess)
