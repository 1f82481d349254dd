"""The solve as a `custom_vjp`. Its backward pass need not be linear, so it can cap a gradient."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jax_diffmpc.autodiff.call import NativeCall
from jax_diffmpc.autodiff.guards import without_derivative
from jax_diffmpc.autodiff.primitive import bind
from jax_diffmpc.autodiff.rules import check_perturbed, derivative, field_of, state_slot
from jax_diffmpc.native.engine import Engine, Mode

Arrays = Sequence[jax.Array]

_NO_SECOND = (
    "A second derivative through max_grad_norm is not available, since a capped gradient is not "
    "the derivative of the solution. Leave max_grad_norm out, or pass the first gradient through "
    "jax.lax.stop_gradient."
)


class Prepare(Protocol):
    """From a call's inputs to the native ones. Both are by port."""

    def __call__(self, given: dict[int, jax.Array]) -> dict[int, jax.Array]: ...
    def reached_by(self, given: Collection[int]) -> list[int]: ...


def in_reverse_mode(
    engine: Engine,
    call: NativeCall,
    ports: Sequence[int],
    prepare: Prepare,
    max_grad_norm: float | None,
) -> Callable[[Arrays, Arrays], list[jax.Array]]:
    """The solve `call` as a function of a call's own inputs, which have `ports`, and the guess.

    The cap is on the gradient in those inputs, so `prepare` is inside.
    """
    with_state = replace(call, results=(*call.results, state_slot(engine)))

    def prepared(values: Arrays) -> list[jax.Array]:
        return list(prepare(dict(zip(ports, values, strict=True))).values())

    solve = jax.custom_vjp(lambda values, guess: bind(engine, call, *prepared(values), *guess))

    def forward(inputs: Any, guess: Any) -> Any:
        values = [primal.value for primal in inputs]
        if max_grad_norm is not None:
            values = [without_derivative(value, _NO_SECOND) for value in values]
        native = prepared(values)
        *outputs, state = bind(engine, with_state, *native, *(primal.value for primal in guess))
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
        reached, slots = prepare.reached_by(moved), call.primals[: len(native)]
        wanted = [k for k, s in enumerate(slots) if s.port in reached and s.dtype != np.uint32]
        results = [slots[index] for index in wanted]
        check_perturbed(engine, results)
        seeds = [
            (slot, cotangent)
            for slot, cotangent in zip(call.results, cotangents, strict=True)
            if field_of(engine, slot).is_output and type(cotangent) is not SymbolicZero
        ]
        if not seeds or not wanted:
            return [None] * len(ports), None
        primals = [*zip(slots, native, strict=True), (state_slot(engine), state)]

        def native_inputs(moved: dict[int, jax.Array]) -> list[jax.Array]:
            arrays = prepared(list((given | moved).values()))
            return [arrays[index] for index in wanted]

        found = derivative(engine, Mode.REVERSE, primals, seeds, results)
        (gradients,) = jax.vjp(native_inputs, moved)[1](found)
        if max_grad_norm is not None:
            gradients = _capped(gradients, max_grad_norm)
        return [gradients.get(port) for port in ports], None

    solve.defvjp(forward, backward, symbolic_zeros=True)
    return solve


def _capped(gradients: dict[int, jax.Array], limit: float) -> dict[int, jax.Array]:
    entries = jnp.concatenate(list(gradients.values()))
    peak = jnp.maximum(jnp.max(jnp.abs(entries)), np.finfo(entries.dtype).tiny)
    factor = jnp.minimum(1, limit / (peak * jnp.linalg.norm(entries / peak)))  # cannot overflow
    return {index: (factor * value).astype(value.dtype) for index, value in gradients.items()}
