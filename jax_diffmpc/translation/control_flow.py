"""Rules for calls, branches and loops. Calls are inlined and loops unrolled."""

from collections.abc import Sequence

import numpy as np

from jax_diffmpc.translation.arrays import SymbolicArray, Value, column, stack
from jax_diffmpc.translation.elementwise import select
from jax_diffmpc.translation.equinox import checked
from jax_diffmpc.translation.errors import Unsupported
from jax_diffmpc.translation.interpreter import JaxOperation, rule, run
from jax_diffmpc.translation.remedies import Cause
from jax_diffmpc.translation.replacements import replacement
from jax_diffmpc.translation.store import slice_of

_MOST_ITERATIONS = 10_000


@rule("jit", "remat2", "closed_call", "eval_jaxpr", constants=True)
def _call(op: JaxOperation, *args: Value) -> Value | list[Value]:
    jaxpr = op.eqn.params.get("jaxpr") or op["call_jaxpr"]
    return replacement(op, jaxpr, args) or run(jaxpr, args, op.context)


@rule("debug_print", constants=True)
def _debug_print(op: JaxOperation, *args: Value) -> list[Value]:
    return []


@rule("platform_index", constants=True)
def _platform_index(op: JaxOperation) -> Value:
    matches = (i for i, names in enumerate(op["platforms"]) if names is None or "cpu" in names)
    return np.array(next(matches), op.dtype)


@rule("cond", constants=True)
def _cond(op: JaxOperation, which: Value, *args: Value) -> list[Value]:
    if (passed := checked(op, which, args)) is not None:
        return passed
    if isinstance(which, np.ndarray):
        return run(op["branches"][int(which)], args, op.context)
    results = []
    for index, branch in enumerate(op["branches"]):
        with op.context.assertions.in_branch(which.values, index):
            results.append(run(branch, args, op.context))
    return [
        SymbolicArray(select(which.values, *map(column, cases)), cases[0].shape)
        if cases[0].size
        else cases[0]
        for cases in zip(*results, strict=True)
    ]


def _scan_operands(op: JaxOperation, args: Sequence[Value]) -> list[list[Value]]:
    """The constants, the carry and the scanned arrays."""
    if "ft_in" in op.eqn.params:  # Newer versions of JAX give a tree in place of two counts.
        return [list(group) for group in op["ft_in"].update(args).unpack()]
    first, second = op["num_consts"], op["num_consts"] + op["num_carry"]
    return [list(args[:first]), list(args[first:second]), list(args[second:])]


@rule("scan", constants=True)
def _scan(op: JaxOperation, *args: Value) -> list[Value]:
    consts, carry, xs = _scan_operands(op, args)
    if op["length"] == 0:
        return carry + [np.zeros(out.shape, out.dtype) for out in op.outputs[len(carry) :]]
    step = -1 if op["reverse"] else 1
    ys = []
    for i in op.context.budget.paced(range(op["length"])[::step]):
        slices = [slice_of(x, i) for x in xs]
        results = run(op["jaxpr"], consts + carry + slices, op.context)
        carry = results[: len(carry)]
        ys.append(results[len(carry) :])
    return carry + [stack(values) for values in zip(*ys[::step], strict=True)]


@rule("while", constants=True)
def _while(op: JaxOperation, *args: Value) -> list[Value]:
    first, second = op["cond_nconsts"], op["cond_nconsts"] + op["body_nconsts"]
    carry = list(args[second:])
    for _ in range(_MOST_ITERATIONS):
        (go_on,) = run(op["cond_jaxpr"], [*args[:first], *carry], op.context)
        if isinstance(go_on, SymbolicArray):
            raise _refusal("whose length depends on a traced value")
        if not go_on.any():
            return carry
        if not go_on.all():
            raise _refusal("whose length varies under `vmap`")
        carry = run(op["body_jaxpr"], [*args[first:second], *carry], op.context)
    raise Unsupported(
        f"a `while_loop` of {_MOST_ITERATIONS} steps or more",
        "Loops are unrolled, so take fewer steps.",
    )


def _refusal(which: str) -> Unsupported:
    remedy = "Use `lax.scan`, or `lax.fori_loop` with constant bounds, for a fixed number of steps."
    return Unsupported(f"a `while_loop` {which}", remedy, Cause.LOOP)
