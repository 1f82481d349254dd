"""The rule for `custom_linear_solve`, whose derivatives are those of the system's solution."""

from dataclasses import replace

from jax_diffmpc.translation.arrays import SymbolicArray, Value, joined, unjoined
from jax_diffmpc.translation.expansion import as_linear_map, is_real
from jax_diffmpc.translation.interpreter import JaxOperation, jax_function, rule, run
from jax_diffmpc.translation.maths import without_slope
from jax_diffmpc.translation.order import zero_in_value


@rule("custom_linear_solve", constants=True)
def _linear_solve(op: JaxOperation, *args: Value) -> list[Value]:
    lengths, jaxprs, context = op["const_lengths"], op["jaxprs"], op.context
    start = lengths.matvec + lengths.vecmat
    matrix, factors = args[: lengths.matvec], args[start : start + lengths.solve]
    b = args[sum(lengths) :]
    results = run(jaxprs.solve, [*factors, *b], context)

    # JAX's dense solves are exact, so they can be differentiated through their factors, which it
    # computes from `stop_gradient(matrix)`.
    if jax_function(jaxprs.matvec) == jax_function(jaxprs.solve) == "<lambda>":
        context.stops.excuse(after=factors, before=matrix)
        return results
    in_rule = context.steps is not None
    if not any(isinstance(x, SymbolicArray) for x in args) or not (context.order or in_rule):
        return results

    held = [
        SymbolicArray(without_slope(x.values), x.shape)
        if isinstance(x, SymbolicArray) and is_real(aval)
        else x
        for x, aval in zip(factors, jaxprs.solve.in_avals, strict=False)
    ]
    plain = replace(context, order=0, steps=None, in_solve=True)
    inverse = as_linear_map(
        lambda rhs: joined(run(jaxprs.solve, [*held, *unjoined(rhs, b)], plain)[: len(b)]),
        sum(x.size for x in b),
    )
    # With an inverse of slope 0, each round of refinement makes one more derivative exact.
    y = inverse(joined(b))
    for _ in range(context.order):
        y += inverse(joined(b) - joined(run(jaxprs.matvec, [*matrix, *unjoined(y, b)], context)))
    if not in_rule:
        y = without_slope(joined(results[: len(b)])) + zero_in_value(y - without_slope(y))
    return [*unjoined(y, b), *results[len(b) :]]
