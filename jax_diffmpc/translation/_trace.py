"""Traces a function and runs its jaxpr on SX."""

import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import jax
import numpy as np
from jax.extend.core import Literal

from ._arrays import SymbolicArray, Value, column
from ._errors import USE_CASADI, Unsupported, diagnose, locate
from ._interpreter import run


def translate(fn: Callable[..., Any], *args: Any, name: str) -> Any:
    """The result of `fn(*args)`, as a pytree of `SymbolicArray`.

    `SymbolicArray` leaves of `args` are traced as float64 arrays, and other leaves reach `fn` as
    they are. `name` stands for the function in error messages.
    """
    leaves, structure = jax.tree.flatten(args)
    slots = [i for i, leaf in enumerate(leaves) if isinstance(leaf, SymbolicArray)]
    inputs = [leaves[i] for i in slots]
    result_structures = []

    def flat_fn(*tracers: jax.Array) -> list[Any]:
        traced = dict(zip(slots, tracers, strict=True))
        arguments = structure.unflatten([traced.get(i, leaf) for i, leaf in enumerate(leaves)])
        results, result_structure = jax.tree.flatten(fn(*arguments))
        result_structures.append(result_structure)
        if any(isinstance(result, ca.SX | ca.MX | ca.DM) for result in results):
            raise Unsupported("CasADi matrices as results", USE_CASADI)
        return results

    try:
        # JAX's functions are recognised by their `jit` calls, so these have to be recorded.
        with jax.enable_x64(True), jax.disable_jit(False):
            jaxpr = _trace(flat_fn, inputs)
            _refuse_nan_operands(jaxpr)
            outputs = [_symbolic(value) for value in run(jaxpr, inputs)]
    except Unsupported as problem:
        raise problem.explain(name) from problem.__cause__
    return result_structures[0].unflatten(outputs)


def _trace(fn: Callable[..., Any], inputs: list[SymbolicArray]) -> Any:
    try:
        return jax.make_jaxpr(fn)(*(jax.ShapeDtypeStruct(x.shape, np.float64) for x in inputs))
    except Unsupported:
        raise
    except Exception as error:
        if problem := diagnose(error):
            raise problem from error
        raise


def _nan_constant() -> Unsupported:
    return Unsupported(
        "a constant NaN",
        f"`float` and `math` functions turn a CasADi symbol into NaN. {USE_CASADI}",
    )


def _refuse_nan_operands(jaxpr: Any) -> None:
    """NaN is a fair fill value for `where`, but arithmetic on it can only be an accident."""
    for eqn in jaxpr.eqns:
        if eqn.primitive.name in ("add", "sub", "mul", "div", "pow"):
            scalars = [a.val for a in eqn.invars if isinstance(a, Literal) and a.aval.shape == ()]
            if any(np.isnan(scalar) for scalar in scalars):
                problem = _nan_constant()
                problem.location = locate(eqn)
                raise problem


def _symbolic(value: Value) -> SymbolicArray:
    if isinstance(value, np.ndarray) and value.dtype.kind == "c":
        raise Unsupported("complex numbers", "Return real arrays.")
    values = column(value)
    entries = values.nonzeros() if value.size else []
    if any(entry.is_constant() and math.isnan(float(entry)) for entry in entries):
        raise _nan_constant()
    return SymbolicArray(values, tuple(value.shape))
