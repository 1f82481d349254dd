"""Rules for Equinox's primitives, of which Diffrax's loops are made. Equinox is not imported."""

import functools
import inspect
from collections.abc import Sequence
from typing import Any

import casadi as ca
import jax
import numpy as np

from jax_diffmpc.translation.arrays import SymbolicArray, Value, column
from jax_diffmpc.translation.constants import evaluate
from jax_diffmpc.translation.errors import Unsupported, no_rule
from jax_diffmpc.translation.interpreter import JaxOperation, rule, run


@rule("nonbatchable", "nondifferentiable_backward", "nontraceable", constants=True)
def _guard(op: JaxOperation, x: Value) -> Value:
    """These only object to transformations, and JAX has applied all of those by now."""
    return x


@rule("select_if_vmap", constants=True)
def _select_if_vmap(op: JaxOperation, pred: Value, x: Value, y: Value) -> Value:
    """`vmap` would have replaced it with a `select`."""
    return x


@rule("unvmap_all", "unvmap_any", "unvmap_max", constants=True)
def _unvmap(op: JaxOperation, x: Value) -> Value:
    """Reduces every axis. Among booleans, `all` is the least and `any` the greatest."""
    least = op.eqn.primitive.name == "unvmap_all"
    if isinstance(x, np.ndarray):
        reduce: Any = np.max if op.dtype != bool else np.all if least else np.any
        return np.asarray(reduce(x), op.dtype)
    combine = ca.fmax if op.dtype != bool else ca.logic_and if least else ca.logic_or
    return SymbolicArray(functools.reduce(combine, x.values.nonzeros()), ())


@rule("maybe_set", "vprim", constants=True)
def _expand(op: JaxOperation, *args: Value) -> list[Value]:
    """A write to a loop's buffer, or one under `vmap`. It is implemented in jax.numpy."""
    primitive, parameters = op.eqn.primitive, op.eqn.params
    inner = parameters
    while "prim" in inner and inner["prim"].name == "vprim":
        inner = dict(inner["params"])
    if "prim" in inner and inner["prim"].name != "maybe_set":
        # Others may have derivatives that are not those of their implementations.
        constants = [arg for arg in args if isinstance(arg, np.ndarray)]
        if len(constants) < len(args):
            raise no_rule(inner["prim"].name)
        return list(evaluate(op.eqn, constants))
    implementation = functools.partial(primitive.impl, **parameters)
    return run(jax.make_jaxpr(implementation)(*(x.aval for x in op.eqn.invars)), args, op.context)


def checked(op: JaxOperation, which: Value, args: Sequence[Value]) -> list[Value] | None:
    """The results of a `cond` that `error_if` made, or None for any other."""
    passes, *others = op["branches"]
    messages = _messages(others[0]) if len(others) == 1 else None
    if messages is None:
        return None
    if isinstance(which, np.ndarray):
        if which:
            raise _always_fails(messages, args)
    elif op.context.in_solve or op.context.steps is not None:
        raise Unsupported(
            "`equinox.error_if` inside a `custom_root` or `custom_linear_solve`",
            "Check the operands before the call, or the result after it.",
        )
    else:
        op.context.assertions.add(column(which))
    return run(passes, args, op.context)


def _messages(branch: Any) -> Sequence[str] | None:
    """What a branch may say, if it raises Equinox's run-time error."""
    for eqn in branch.jaxpr.eqns:
        if eqn.primitive.name == "pure_callback":
            function: Any = getattr(eqn.params["callback"], "callback_func", None)
            if getattr(function, "__module__", None) == "equinox._errors":
                return inspect.getclosurevars(function).nonlocals.get("msgs", ())
    return None


def _always_fails(messages: Sequence[str], args: Sequence[Value]) -> Unsupported:
    # Of several messages, the branch's first operand chooses one.
    index = args[0] if len(messages) > 1 else np.array(0)
    text = ""
    if isinstance(index, np.ndarray) and index.shape == () and index.dtype.kind == "i":
        text = dict(enumerate(messages)).get(int(index), "")
    return Unsupported(
        "an `equinox.error_if` that fails whatever the arguments are",
        " ".join(text.split()) or "Call the function in JAX to see its message.",
    )
