"""The rule for `dm.root`, whose results become unknowns that the solver finds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import casadi as ca

from jax_diffmpc.translation.arrays import SymbolicArray, Value, column, stack
from jax_diffmpc.translation.errors import Unsupported
from jax_diffmpc.translation.interpreter import JaxOperation, rule, run
from jax_diffmpc.translation.maths import Ties
from jax_diffmpc.translation.store import slice_of
from jax_diffmpc.translation.unknowns import ROOTS


@rule("root")
def _root(op: JaxOperation, *args: Value) -> Value:
    roots, context = ROOTS.get(), replace(op.context, ties=Ties.JAX)
    # On parameters alone, this leaves it to JAX, which finds it once for all stages.
    if roots is None or context.in_parameters:
        raise Unsupported("`root` outside a problem", "Call it in one of a problem's functions.")
    if context.in_solve or context.steps is not None:
        raise Unsupported(
            "`root` inside a `custom_root` or a `custom_linear_solve`",
            "Write both as `root`, which may be nested.",
        )

    def solve(operands: Sequence[Value], batched: Sequence[Any]) -> Value:
        start, *others = operands
        if batched:
            pairs = list(zip(operands, batched[0], strict=True))
            slices = (
                [slice_of(x, index) if has_axis else x for x, has_axis in pairs]
                for index in range(start.shape[0])
            )
            return stack([solve(one, batched[1:]) for one in slices])

        def residual(z: ca.SX) -> ca.SX:
            return column(run(op["jaxpr"], [SymbolicArray(z, start.shape), *others], context)[0])

        return SymbolicArray(roots.add_branch(residual, column(start)), start.shape)

    return solve(args, op["batched"])
