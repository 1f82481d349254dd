"""The solve as a `custom_vjp`. Its backward pass need not be linear, so it can cap a gradient."""

from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jax_diffmpc.autodiff.guards import without_derivative
from jax_diffmpc.autodiff.preparation import Preparation
from jax_diffmpc.autodiff.rules import check_perturbed, field_of, state_buffer
from jax_diffmpc.calls.call import Arrays, Buffer, with_buffers
from jax_diffmpc.calls.engine import Engine
from jax_diffmpc.calls.primitive import native_call
from jax_diffmpc.native import Mode

_NO_SECOND = (
    "A second derivative through max_grad_norm is not available, since a capped gradient is not "
    "the derivative of the solution. Leave max_grad_norm out, or pass the first gradient through "
    "jax.lax.stop_gradient."
)


def solve_in_reverse_mode(
    engine: Engine,
    prepare: Preparation,
    inputs: Arrays,
    guess: Arrays,
    results: Sequence[Buffer],
    shown: Collection[int],
    max_grad_norm: float | None,
) -> tuple[list[jax.Array], Arrays]:
    """The results, and again the inputs with the ports `shown`, which a solution repeats.

    The cap is on the whole gradient in the call's own inputs, so `prepare` is inside the rule.
    """

    def with_shown(outputs: list[jax.Array], inputs: Arrays) -> tuple[list[jax.Array], Arrays]:
        # The choice gives each problem of a vmap its own copy. JAX would hand the whole batch's
        # cotangent of a shared result to every problem.
        either = outputs[0][0] > 0
        return outputs, {port: jnp.where(either, inputs[port], inputs[port]) for port in shown}

    @jax.custom_vjp
    def solve(inputs: Arrays, guess: Arrays) -> tuple[list[jax.Array], Arrays]:
        operands = prepare(inputs) + with_buffers(guess.items())
        return with_shown(native_call(engine, Mode.SOLVE, operands, results), inputs)

    def forward(primals: Any, guess: Any) -> Any:
        inputs = {port: primal.value for port, primal in primals.items()}
        if max_grad_norm is not None:
            inputs = {port: without_derivative(x, _NO_SECOND) for port, x in inputs.items()}
        native, start = prepare(inputs), with_buffers((i, x.value) for i, x in guess.items())
        *outputs, state = native_call(
            engine, Mode.SOLVE, native + start, [*results, state_buffer(engine)]
        )
        # Under jit, JAX remembers one tree structure for all uses of this rule, so which inputs
        # are perturbed travels in the shapes of empty arrays.
        marks = {port: jnp.zeros((0, int(primal.perturbed))) for port, primal in primals.items()}
        return with_shown(outputs, inputs), (inputs, [value for _, value in native], state, marks)

    def backward(saved: Any, cotangents: Sequence[Any]) -> Any:
        (inputs, values, state, marks), (of_results, of_inputs) = saved, cotangents
        moved = {port: inputs[port] for port, mark in marks.items() if mark.shape[1]}
        native = with_buffers(zip(prepare.ports_for(inputs), values, strict=True))
        reached = prepare.ports_for(moved)
        wanted = [b for b, _ in native if b.port in reached and b.dtype != np.uint32]
        check_perturbed(engine, wanted)
        seeds = [
            (buffer, cotangent)
            for buffer, cotangent in zip(results, of_results, strict=True)
            if field_of(engine, buffer).is_output and type(cotangent) is not SymbolicZero
        ]
        gradients = {
            p: c for p, c in of_inputs.items() if p in moved and type(c) is not SymbolicZero
        }

        def native_inputs(moved: Arrays) -> list[jax.Array]:
            return [value for buffer, value in prepare(inputs | moved) if buffer in wanted]

        if seeds and wanted:
            primals = [*native, (state_buffer(engine), state)]
            found = native_call(engine, Mode.REVERSE, primals, wanted, seeds)
            (solved,) = jax.vjp(native_inputs, moved)[1](found)
            gradients = solved | {port: solved[port] + shown for port, shown in gradients.items()}
        if gradients and max_grad_norm is not None:
            gradients = _capped(gradients, max_grad_norm)
        return dict.fromkeys(inputs) | gradients, None

    solve.defvjp(forward, backward, symbolic_zeros=True)
    return solve(inputs, guess)


def _capped(gradients: Arrays, limit: float) -> Arrays:
    entries = jnp.concatenate(list(gradients.values()))
    peak = jnp.maximum(jnp.max(jnp.abs(entries)), np.finfo(entries.dtype).tiny)
    factor = jnp.minimum(1, limit / (peak * jnp.linalg.norm(entries / peak)))  # cannot overflow
    return {index: (factor * value).astype(value.dtype) for index, value in gradients.items()}
