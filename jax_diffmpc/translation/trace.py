"""Traces a function and runs its jaxpr on SX."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import jax
import numpy as np

from jax_diffmpc.translation.arrays import SymbolicArray, Value, column
from jax_diffmpc.translation.errors import USE_CASADI, Unsupported, diagnose
from jax_diffmpc.translation.interpreter import Context, run
from jax_diffmpc.translation.nan_check import refuse_nan_results
from jax_diffmpc.translation.order import EXTRA_ORDERS
from jax_diffmpc.translation.stops import Stops
from jax_diffmpc.translation.unknowns import ROOTS, Roots, columns_of, unknowns_of


def translate(
    fn: Callable[..., Any],
    *args: Any,
    name: str,
    variables: Sequence[ca.SX] | None = None,
    order: int = 2,
) -> Any:
    """The result of `fn(*args)`, as a pytree of `SymbolicArray`.

    `SymbolicArray` leaves of `args` are traced as float64 arrays, and other leaves reach `fn` as
    they are. `name` stands for the function in error messages. `stop_gradient` must not change
    a derivative in `variables`, by default all the symbols. Derivatives up to `order` are exact.
    """
    leaves, structure = jax.tree.flatten(args)
    slots = [i for i, leaf in enumerate(leaves) if isinstance(leaf, SymbolicArray)]
    inputs = [leaves[i] for i in slots]
    result_structures = []

    def flat_fn(*tracers: jax.Array) -> list[Any]:
        traced = dict(zip(slots, tracers, strict=True))
        arguments = jax.tree.unflatten(structure, [traced.get(i, x) for i, x in enumerate(leaves)])
        results, result_structure = jax.tree.flatten(fn(*arguments))
        result_structures.append(result_structure)
        if any(isinstance(result, ca.SX | ca.MX | ca.DM) for result in results):
            raise Unsupported("CasADi matrices as results", USE_CASADI)
        return results

    roots = ROOTS.get()
    known = len(roots or ())
    try:
        # JAX's functions are recognised by their `jit` calls, so these have to be recorded.
        with (
            jax.enable_x64(True),
            jax.disable_jit(False),
            contextlib.nullcontext() if roots is None else roots.in_use(in_casadi=False),
        ):
            jaxpr = _trace(flat_fn, inputs)
            refuse_nan_results(jaxpr)
            context = Context(order=order + EXTRA_ORDERS.get())
            results = run(jaxpr, inputs, context)
        if variables is None:
            variables = [x.values for x in inputs]
        columns = [context.assertions.enforce(_real_column(y)) for y in results]
        if roots is None or len(roots) == known:
            columns = context.stops.settle(columns, variables)
        else:
            columns = _settle_with_roots(context.stops, columns, variables, roots, known)
    except Unsupported as problem:
        raise problem.explain(name) from problem.__cause__
    outputs = [SymbolicArray(c, tuple(y.shape)) for c, y in zip(columns, results, strict=True)]
    return jax.tree.unflatten(result_structures[0], outputs)


def _settle_with_roots(
    stops: Stops, results: list[ca.SX], variables: Sequence[ca.SX], roots: Roots, known: int
) -> list[ca.SX]:
    """A root's residual counts as a result. No derivative passes through its start."""
    own = columns_of(roots.since(known))
    variables = [*variables, unknowns_of(roots.since(known))]
    settled = stops.settle([*results, *own[::2]], variables)
    own[::2], own[1::2] = settled[len(results) :], stops.dropped(own[1::2])
    roots.rebuild_since(known, own)
    return settled[: len(results)]


def _trace(fn: Callable[..., Any], inputs: list[SymbolicArray]) -> Any:
    try:
        return jax.make_jaxpr(fn)(*(jax.ShapeDtypeStruct(x.shape, np.float64) for x in inputs))
    except Unsupported:
        raise
    except Exception as error:
        if problem := diagnose(error):
            raise problem from error
        raise


def _real_column(value: Value) -> ca.SX:
    if isinstance(value, np.ndarray) and value.dtype.kind == "c":
        raise Unsupported("complex numbers", "Return real arrays.")
    return column(value)
