"""A problem with its options, as a JAX function from arrays to a solution's pytree."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_diffmpc.autodiff.preparation import Preparation
from jax_diffmpc.autodiff.reverse_only import solve_in_reverse_mode
from jax_diffmpc.calls.call import Arrays, Buffer, with_buffers
from jax_diffmpc.calls.engine import CASADI_LOCK, Engine
from jax_diffmpc.calls.placement import aligned
from jax_diffmpc.calls.primitive import native_call
from jax_diffmpc.kinks.restating import Restatement
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.ports import (
    FIRST_PARAMETER,
    KINK_WIDTH,
    TAU,
    Port,
    extra_ports,
    input_ports,
)
from jax_diffmpc.modeling.results import solution_ports
from jax_diffmpc.native import Field, Mode
from jax_diffmpc.nominal.guess import nominal_guess
from jax_diffmpc.problems.problem import Problem, stated_again, statement_of, unrolled
from jax_diffmpc.solution import Solution
from jax_diffmpc.solving.arguments import GuessPart, as_real, output_type
from jax_diffmpc.solving.log import Log, log_buffer, read_log
from jax_diffmpc.solving.options import Options, native_settings
from jax_diffmpc.solving.third_order import ThirdOrder


class SolveFunction:
    """For the calls that do, or do not, have u0 and u_previous.

    A model with kinks has two engines, which number their ports alike. That of the rounded model is
    built when a call first has a width.
    """

    def __init__(
        self, problem: Problem, options: Options, has_u0: bool = False, has_u_previous: bool = False
    ) -> None:
        def model_of(problem: Problem) -> Model:
            return statement_of(problem).model_for(has_u0, has_u_previous)

        self._settings, self._transport = native_settings(options), options.transport
        self._autodiff, self._max_grad_norm = options.autodiff, options.max_grad_norm
        self._is_phased = statement_of(problem).is_phased
        self._improve_guess: Callable[[Arrays, Arrays], Arrays] | None = None
        with CASADI_LOCK:
            self._restatement = Restatement(model_of(problem))
            model = self._restatement.exact
            if options.nominal is not None:
                plain = model_of(unrolled(problem))
                ports = [*input_ports(plain), *jax.tree.leaves(self._layout_of(plain))]
                solve = options.nominal.prepare(unrolled(problem), plain)
                self._improve_guess = nominal_guess(plain, ports, solve)
        self._third_order = ThirdOrder(self._restatement, lambda: model_of(stated_again(problem)))

        self._layout = self._layout_of(model)
        outputs, self._structure = jax.tree.flatten(self._layout)
        self._outputs = dict(enumerate(outputs, len(input_ports(model))))
        self._prepare = Preparation(model, max(self._outputs) + 1)
        self.as_written = self._engine(model, self._third_order.exact)

        index = {port: index for index, port in self._outputs.items()}
        parts = vars(self._layout).items()
        self._guess_parts = {name: GuessPart(name, layout, index) for name, layout in parts}
        declared = enumerate(model.parameters, FIRST_PARAMETER)
        self._shapes = {index: parameter.leaf.default.shape for index, parameter in declared}
        self._u0 = max(self._shapes) if has_u0 else -1  # the last parameter's port
        self.solve = jax.jit(self._solve)

    @functools.cached_property
    def rounded(self) -> Engine:
        if not self._restatement.can_round:
            return self.as_written
        with CASADI_LOCK:
            return self._engine(self._restatement.rounded, self._third_order.rounded)

    def _layout_of(self, model: Model) -> Any:
        return solution_ports(model, self._is_phased)

    def _engine(self, model: Model, to_third_order: Callable[[], Model]) -> Engine:
        outputs: list[Port] = jax.tree.leaves(self._layout_of(model))
        ports = [*input_ports(model), *outputs, *self._prepare.ports, *extra_ports()]
        return Engine(model, to_third_order, ports, self._settings, self._transport)

    def read_guess(self, fields: dict[str, Any]) -> Arrays:
        """From values for some of the solution's fields."""
        guess: Arrays = {}
        for name, given in fields.items():
            if name != "free" or (given is not None and self._layout.free is not None):
                guess |= self._guess_parts[name].read(given)
        return guess

    def log(self, inputs: Arrays, guess: Arrays) -> Log:
        width = inputs.get(KINK_WIDTH, 0)
        is_written = isinstance(width, jax.core.Tracer) or width == 0
        engine = self.as_written if is_written else self.rounded
        model = self._restatement.exact if engine is self.as_written else self._restatement.rounded
        inputs, guess = self._operands(inputs, guess)
        status = Buffer(engine.port_of(Field.STATUS), 1, np.dtype(np.int32))
        results = [status, log_buffer(engine, self._settings.max_iter)]
        operands = self._prepare(inputs) + with_buffers(guess.items())
        code, words = native_call(engine, Mode.SOLVE, operands, results)
        if isinstance(code, jax.core.Tracer):
            raise TypeError(
                "log() shows one problem's solve, so call it outside jit, grad and vmap."
            )
        return read_log(int(code[0]), np.asarray(words), model)

    def _solve(self, inputs: Arrays, guess: Arrays) -> Any:
        """A missing input keeps its default."""
        typed = [as_real(x) for index, x in inputs.items() if index not in (TAU, KINK_WIDTH)]
        solve = functools.partial(
            self._solve_on, *self._operands(inputs, guess), output_type(typed)
        )
        if KINK_WIDTH not in inputs or self.rounded is self.as_written:
            return solve(self.as_written)
        return jax.lax.cond(
            inputs[KINK_WIDTH] == 0, lambda: solve(self.as_written), lambda: solve(self.rounded)
        )

    def _operands(self, inputs: Arrays, guess: Arrays) -> tuple[Arrays, Arrays]:
        """Flat, and none empty. A per-stage parameter that was given once is repeated."""
        inputs, guess = ({i: as_real(x) for i, x in part.items()} for part in (inputs, guess))
        inputs = {i: jnp.broadcast_to(x, self._shapes.get(i, x.shape)) for i, x in inputs.items()}
        guess = jax.lax.stop_gradient(guess)
        if self._improve_guess is not None:
            guess = self._improve_guess(jax.lax.stop_gradient(inputs), guess)
        inputs = {index: value.ravel() for index, value in inputs.items() if value.size}
        guess = {i: value.ravel() for i, value in guess.items() if not self._outputs[i].is_zero}
        # Outside the differentiation rules, so that JAX sums a shared input's gradient itself.
        placed = iter(aligned([*inputs.values(), *guess.values()]))
        return {i: next(placed) for i in inputs}, {i: next(placed) for i in guess}

    def _solve_on(self, inputs: Arrays, guess: Arrays, dtype: np.dtype[Any], engine: Engine) -> Any:
        results = [
            Buffer(index, port.places.size, np.dtype(np.int32) if port.field.is_count else dtype)
            for index, port in self._outputs.items()
            if not port.is_zero
        ]
        shown = {port: value for port, value in inputs.items() if port == self._u0}
        if self._autodiff == "both":
            operands = self._prepare(inputs) + with_buffers(guess.items())
            values = native_call(engine, Mode.SOLVE, operands, results)
        else:
            values, shown = solve_in_reverse_mode(
                engine, self._prepare, inputs, guess, results, list(shown), self._max_grad_norm
            )
        found = {result.port: value for result, value in zip(results, values, strict=True)}
        for has_slopes in self._prepare.have_slopes(inputs):
            found[engine.port_of(Field.DIFFERENTIABLE)] *= has_slopes
        # The zeros get the others' mesh and varying axes, or a solution could not be a carry.
        zero = aligned([jnp.zeros(1, dtype), values[0]])[0].reshape(())
        arrays = [
            found[i].reshape(port.places.shape)
            if i in found
            else jnp.broadcast_to(zero, port.places.shape)
            for i, port in self._outputs.items()
        ]
        solution = jax.tree.unflatten(self._structure, arrays)
        return _with_first_control(solution, shown[self._u0]) if shown else solution


def _with_first_control(solution: Solution, u0: jax.Array) -> Solution:
    """The native problem has that control as a parameter."""
    first, *later = jax.tree.leaves(solution.u)
    first = first.at[0].set(jnp.where(jnp.isfinite(u0), u0, 0).astype(first.dtype))
    return replace(solution, u=(first, *later) if type(solution.u) is tuple else first)
