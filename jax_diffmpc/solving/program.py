"""A model and its engine as a JAX function from named arrays to a solution's pytree."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_diffmpc.autodiff.call import NativeCall, Slot
from jax_diffmpc.autodiff.placement import aligned
from jax_diffmpc.autodiff.primitive import bind
from jax_diffmpc.autodiff.reverse_only import in_reverse_mode
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.ports import Field, Port, input_ports
from jax_diffmpc.native.engine import Engine, Mode
from jax_diffmpc.solving.fault import Fault
from jax_diffmpc.solving.log import Iteration, Log
from jax_diffmpc.solving.options import Options
from jax_diffmpc.solving.preparation import Arrays, Preparation
from jax_diffmpc.status import Status

_WORDS = np.dtype(np.uint32)


class Program:
    """`layout` is the solution with a `Port` for each of its arrays."""

    def __init__(
        self, model: Model, to_third_order: Callable[[], Model], layout: Any, options: Options
    ) -> None:
        self.layout, self._model = layout, model
        outputs, self._structure = jax.tree.flatten(layout)
        inputs = input_ports(model)
        extras = [Port(field, np.zeros(0)) for field in (Field.STATE, Field.LOG)]
        extras.append(Port(Field.LINK, np.array([-1])))
        self._prepare = Preparation(model, len(inputs) + len(outputs))
        self.ports = [*inputs, *outputs, *self._prepare.ports, *extras]
        self.outputs = range(len(inputs), len(inputs) + len(outputs))
        self.engine = Engine(
            model, to_third_order, self.ports, options._native_settings(), options.transport
        )
        self._autodiff, self._max_grad_norm = options.autodiff, options.max_grad_norm
        self._log_lines = min(2 * options.max_iter + 64, 100_000)
        self._improve_guess: Callable[[Arrays, Arrays], Arrays] | None = None

    def use_nominal(self, improve_guess: Callable[[Arrays, Arrays], Arrays]) -> None:
        self._improve_guess = improve_guess

    def solve(self, inputs: Arrays, guess: Arrays, dtype: np.dtype[Any]) -> Any:
        """A missing input keeps its default. The outputs have the type `dtype`."""
        # Some outputs are zero whatever happens, such as the multipliers of absent bounds.
        wanted = [index for index in self.outputs if (self.ports[index].places >= 0).any()]
        call, given, start = self._call(inputs, guess, [self._result(i, dtype) for i in wanted])
        if self._autodiff == "both":
            results = bind(self.engine, call, *self._prepare(given).values(), *start)
        else:
            solve = in_reverse_mode(
                self.engine, call, list(given), self._prepare, self._max_grad_norm
            )
            results = solve(list(given.values()), start)
        found = dict(zip(wanted, results, strict=True))
        for has_slopes in self._prepare.have_slopes(given):
            found[self.ports.index(self.layout._differentiable)] *= has_slopes
        shapes = {index: self.ports[index].places.shape for index in self.outputs}
        # The zeros get the others' mesh and varying axes, or a solution could not be a carry.
        zero = aligned([jnp.zeros(1, dtype), found[wanted[0]]])[0].reshape(())
        arrays = [
            found[index].reshape(shape) if index in found else jnp.broadcast_to(zero, shape)
            for index, shape in shapes.items()
        ]
        return jax.tree.unflatten(self._structure, arrays)

    def log(self, inputs: Arrays, guess: Arrays) -> Log:
        status = self._result(self.ports.index(self.layout.status), _WORDS)
        lines = Slot(
            self.engine.port_of(Field.LOG), 2 * len(Iteration._fields) * self._log_lines, _WORDS
        )
        call, given, start = self._call(inputs, guess, [status, lines])
        code, words = bind(self.engine, call, *self._prepare(given).values(), *start)
        if isinstance(code, jax.core.Tracer):
            raise TypeError(
                "log() shows one problem's solve, so call it outside jit, grad and vmap."
            )
        describe = functools.partial(Fault.describe, model=self._model)
        return Log.from_words(np.asarray(words), Status(int(code[0])), describe)

    def _result(self, index: int, dtype: np.dtype[Any]) -> Slot:
        port = self.ports[index]
        counts = port.field in (Field.STATUS, Field.ITERATIONS, Field.DIFFERENTIABLE)
        return Slot(index, port.places.size, np.dtype(np.int32) if counts else dtype)

    def _call(
        self, inputs: Arrays, guess: Arrays, results: Sequence[Slot]
    ) -> tuple[NativeCall, Arrays, list[jax.Array]]:
        guess = jax.lax.stop_gradient(guess)
        if self._improve_guess is not None:
            guess = self._improve_guess(jax.lax.stop_gradient(inputs), guess)
        inputs = {index: value.ravel() for index, value in inputs.items() if value.size}
        guess = {
            i: value.ravel() for i, value in guess.items() if (self.ports[i].places >= 0).any()
        }
        slots = self._prepare.slots(inputs) + tuple(
            Slot(i, x.size, x.dtype) for i, x in guess.items()
        )
        call = NativeCall(Mode.SOLVE, slots, (), tuple(results))
        # Outside the differentiation rules, so that JAX sums a shared input's gradient itself.
        operands = aligned([*inputs.values(), *guess.values()])
        return call, dict(zip(inputs, operands, strict=False)), operands[len(inputs) :]
