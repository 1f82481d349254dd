"""What one node of an MX graph does to SX."""

from collections.abc import Sequence

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax.linalg import lu, triangular_solve

from jax_diffmpc.inlining import interpolants
from jax_diffmpc.inlining.errors import NotInlinable
from jax_diffmpc.inlining.interpolants import NodeRule
from jax_diffmpc.translation import to_casadi

_NAMES = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}


def node_rule(node: ca.MX, owner: str) -> NodeRule:
    """From the node's operands to its results. `owner` names the Function that it is in."""
    operation = node.op()
    if operation == ca.OP_PARAMETER:
        raise NotInlinable(f"{owner!r}, in which the symbol {node} is free. Make it an argument.")
    symbols = [ca.MX.sym("a", node.dep(k).sparsity()) for k in range(node.n_dep())]
    alone = ca.Function("node", symbols, node.eval_mx(symbols))
    if operation == ca.OP_BSPLINE:
        return interpolants.bspline(alone, owner)

    def rule(operands: Sequence[ca.SX]) -> list[ca.SX]:
        try:
            return [ca.SX(result) for result in alone.call(operands)]
        except RuntimeError as error:
            if operation == ca.OP_INVERSE:
                result = _solve(operands[0], ca.SX.eye(node.size1()))
            elif operation == ca.OP_SOLVE and operands[1].is_square():
                result = _solve(operands[1].T if node.info()["tr"] else operands[1], operands[0])
            else:
                raise NotInlinable(
                    f"the MX operation `{_NAMES.get(operation, operation)}` in {owner!r}, which "
                    "has no form in SX. Write that part in jax.numpy, and call it through "
                    'dm.to_casadi. If it is an interpolant, leave out its option "inline".'
                ) from error
        return [ca.project(result, node.sparsity())]

    return rule


def _solve(a: ca.SX, b: ca.SX) -> ca.SX:
    """`a \\ b` for any regular matrix."""
    a, b = ca.densify(a), ca.densify(b)
    a.array_shape, b.array_shape = a.shape, b.shape
    if a.is_constant() and np.linalg.matrix_rank(numbers := ca.DM(a).full()) == a.size1():
        # The fit of a spline to its values is one of these, and may be large.
        return to_casadi(jnp.matmul)(np.linalg.inv(numbers), b)
    return to_casadi(_solve_with_pivots)(a, b)


def _solve_with_pivots(a: jax.Array, b: jax.Array) -> jax.Array:
    """Smaller than `jnp.linalg.solve`, which also carries a rule for its derivatives."""
    factors, _, order = lu(a)
    y = triangular_solve(factors, b[order], left_side=True, lower=True, unit_diagonal=True)
    return triangular_solve(factors, y, left_side=True, lower=False)
