"""The solve as a differentiable function of flat arrays, by either of JAX's custom rules.

A solve that will be differentiated also returns its state: the float64 solution, as 32-bit words.
The derivative starts from that, so it never solves the problem again.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jax_diffmpc.autodiff.call import NativeCall, Slot
from jax_diffmpc.autodiff.primitive import bind
from jax_diffmpc.modeling.ports import SMOOTHING, Field
from jax_diffmpc.native.engine import Engine, Mode

Arrays = Sequence[jax.Array]
Solve = Callable[[Arrays, Arrays], Arrays]


@dataclass(frozen=True)
class Linearisation:
    """The native calls of one solve. Its operands are the inputs and then the guess."""

    engine: Engine
    solve: NativeCall
    state: Slot

    def _field(self, slot: Slot) -> Field:
        return self.engine.ports[slot.port].field

    def plain(self, inputs: Arrays, guess: Arrays) -> Arrays:
        return bind(self.engine, self.solve, *inputs, *guess)

    def with_state(self, inputs: Arrays, guess: Arrays) -> tuple[Arrays, jax.Array]:
        call = replace(self.solve, results=(*self.solve.results, self.state))
        *outputs, state = bind(self.engine, call, *inputs, *guess)
        return outputs, state

    def differentiable_outputs(self) -> list[int]:
        return [i for i, slot in enumerate(self.solve.results) if self._field(slot) <= Field.COST]

    def perturbed_inputs(self, perturbed: Sequence[bool]) -> list[int]:
        indices = [index for index, flag in enumerate(perturbed) if flag]
        for port in (self.engine.ports[self.solve.primals[index].port] for index in indices):
            if port.field == Field.SMOOTHING:
                name = SMOOTHING[port.places]
                raise NotImplementedError(
                    f"A solution is not differentiable with respect to {name}. If it comes from a "
                    f"value that is being differentiated, pass jax.lax.stop_gradient({name})."
                )
        return indices

    def derivative(
        self,
        mode: Mode,
        inputs: Arrays,
        state: jax.Array,
        seeds: dict[int, jax.Array],
        wanted: list[int],
    ) -> dict[int, jax.Array]:
        """Tangents of inputs give those of outputs, or cotangents the other way, by index."""
        source, target = self.solve.primals, self.solve.results
        if mode == Mode.REVERSE:
            source, target = target, source
        call = NativeCall(
            mode,
            primals=(*self.solve.primals[: len(inputs)], self.state),
            seeds=tuple(source[index] for index in seeds),
            results=tuple(target[index] for index in wanted) if seeds else (),
        )
        return dict(
            zip(wanted, bind(self.engine, call, *inputs, state, *seeds.values()), strict=False)
        )


def in_both_modes(calls: Linearisation) -> Solve:
    """The tangent is a linear primitive, whose transpose is the adjoint solve."""
    solve = jax.custom_jvp(calls.plain)

    def rule(primals: tuple[Arrays, Arrays], tangents: tuple[Arrays, Arrays]) -> Any:
        inputs, guess = primals
        given = calls.perturbed_inputs([type(t) is not SymbolicZero for t in tangents[0]])
        outputs, state = calls.with_state(inputs, guess)
        seeds = {index: tangents[0][index] for index in given}
        changes = calls.derivative(
            Mode.FORWARD, inputs, state, seeds, calls.differentiable_outputs()
        )
        return outputs, [
            changes[index] if index in changes else _zero_tangent(output)
            for index, output in enumerate(outputs)
        ]

    solve.defjvp(rule, symbolic_zeros=True)
    return solve


class Prepare(Protocol):
    """From a call's inputs to the native ones. Both are by port."""

    def __call__(self, given: dict[int, jax.Array]) -> dict[int, jax.Array]: ...
    def reached_by(self, given: Collection[int]) -> list[int]: ...


def in_reverse_mode(
    calls: Linearisation, ports: Sequence[int], prepare: Prepare, max_grad_norm: float | None
) -> Solve:
    """The backward pass is free to be nonlinear, so it can cap each problem's gradient.

    That is the gradient in the call's own inputs, which have `ports`, so `prepare` is inside.
    """

    def prepared(values: Arrays) -> list[jax.Array]:
        return list(prepare(dict(zip(ports, values, strict=True))).values())

    solve = jax.custom_vjp(lambda values, guess: calls.plain(prepared(values), guess))

    def forward(inputs: Any, guess: Any) -> Any:
        values = [primal.value for primal in inputs]
        native = prepared(values)
        outputs, state = calls.with_state(native, [primal.value for primal in guess])
        # Under jit, JAX remembers one tree structure for all uses of this rule, so which inputs
        # are perturbed travels in the shapes of empty arrays.
        marks = [jnp.zeros((0, int(primal.perturbed))) for primal in inputs]
        return outputs, (values, native, state, marks)

    def backward(saved: Any, cotangents: Arrays) -> Any:
        values, native, state, marks = saved
        given = dict(zip(ports, values, strict=True))
        moved = {
            port: given[port] for port, mark in zip(ports, marks, strict=True) if mark.shape[1]
        }
        reached, slots = prepare.reached_by(moved), calls.solve.primals[: len(native)]
        wanted = calls.perturbed_inputs([s.port in reached and s.dtype != np.uint32 for s in slots])
        seeds = {
            index: cotangents[index]
            for index in calls.differentiable_outputs()
            if type(cotangents[index]) is not SymbolicZero
        }
        found = calls.derivative(Mode.REVERSE, native, state, seeds, wanted)
        if not found:
            return [None] * len(ports), None

        def native_inputs(moved: dict[int, jax.Array]) -> list[jax.Array]:
            arrays = prepared(list((given | moved).values()))
            return [arrays[index] for index in found]

        (gradients,) = jax.vjp(native_inputs, moved)[1](list(found.values()))
        if max_grad_norm is not None:
            gradients = _capped(gradients, max_grad_norm)
        return [gradients.get(port) for port in ports], None

    solve.defvjp(forward, backward, symbolic_zeros=True)
    return solve


def _zero_tangent(output: jax.Array) -> Any:
    return SymbolicZero(jax.typeof(output).to_tangent_aval())


def _capped(gradients: dict[int, jax.Array], limit: float) -> dict[int, jax.Array]:
    entries = jnp.concatenate(list(gradients.values()))
    peak = jnp.maximum(jnp.max(jnp.abs(entries)), np.finfo(entries.dtype).tiny)
    factor = jnp.minimum(1, limit / (peak * jnp.linalg.norm(entries / peak)))  # cannot overflow
    return {index: (factor * value).astype(value.dtype) for index, value in gradients.items()}
