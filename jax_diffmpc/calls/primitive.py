"""The primitive of a native call in any mode. autodiff/rules.py has its derivatives."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir, partial_eval

from jax_diffmpc.calls.call import Buffer, Given, NativeCall, leading
from jax_diffmpc.calls.engine import Engine
from jax_diffmpc.calls.lowering import lower
from jax_diffmpc.calls.placement import aligned, result_template
from jax_diffmpc.native import Mode

diffmpc_p = Primitive("diffmpc")
diffmpc_p.multiple_results = True


def native_call(
    engine: Engine,
    mode: Mode,
    primals: Given,
    results: Sequence[Buffer],
    seeds: Given | None = None,
    directions: Given | None = None,
) -> list[jax.Array]:
    groups = primals, seeds or [], directions or []
    of_primals, of_seeds, of_directions = (
        tuple(buffer._replace(summed=()) for buffer, _ in group) for group in groups
    )
    call = NativeCall(mode, of_primals, of_seeds, tuple(results), of_directions)
    return bind(engine, call, *(value for group in groups for _, value in group))


def bind(engine: Engine, call: NativeCall, *operands: Any) -> list[jax.Array]:
    return diffmpc_p.bind(*aligned(operands), engine=engine, call=call) if call.results else []


@diffmpc_p.def_impl
def _evaluate(*operands: Any, engine: Engine, call: NativeCall) -> list[jax.Array]:
    if call not in engine.compiled:
        engine.compiled[call] = jax.jit(functools.partial(bind, engine, call))
    with jax.disable_jit(False):
        return engine.compiled[call](*operands)


@diffmpc_p.def_abstract_eval
def _result_shapes(*operands: Any, engine: Engine, call: NativeCall) -> list[Any]:
    template = result_template(operands)
    batch = template.shape[:-1]
    return [
        template.update(shape=buffer.shape(batch), dtype=buffer.dtype) for buffer in call.results
    ]


def _batch(
    operands: Sequence[Any], axes: Sequence[int | None], *, engine: Engine, call: NativeCall
) -> Any:
    return bind(engine, call, *leading(operands, axes)), [0] * len(call.results)


def _drop_unused_results(used: Sequence[bool], *rest: Any) -> tuple[list[bool], Any]:
    """Most programs read a small part of a solution, and the rest need not be written."""
    equation = rest[-1]  # JAX 0.12 passes the live inputs before it
    call = equation.params["call"]
    if not any(used):
        return [False] * len(equation.invars), None

    def kept(items: Sequence[Any]) -> list[Any]:
        return [item for item, is_used in zip(items, used, strict=True) if is_used]

    smaller = dataclasses.replace(call, results=tuple(kept(call.results)))
    replaced = equation.replace(
        outvars=kept(equation.outvars), params=equation.params | {"call": smaller}
    )
    return [True] * len(equation.invars), replaced


mlir.register_lowering(diffmpc_p, functools.partial(lower, on_cpu=False))
mlir.register_lowering(diffmpc_p, functools.partial(lower, on_cpu=True), platform="cpu")
batching.primitive_batchers[diffmpc_p] = _batch
partial_eval.dce_rules[diffmpc_p] = _drop_unused_results
