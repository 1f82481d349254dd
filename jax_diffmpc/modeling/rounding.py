"""Running error analysis of a CasADi expression. simulation/rounding.py does the same for JAX."""

from functools import cache

import casadi as ca

from jax_diffmpc.modeling.nodes import operations
from jax_diffmpc.translation import axis_of


def rounding_bound(expression: ca.SX, argument: ca.SX) -> ca.SX:
    """How far rounding can make a column jitter as `argument` varies, in units of epsilon.

    Each operation that depends on the argument has its own rounding, and what it inherits. A
    bound that is not finite says nothing, and becomes zero.
    """
    bounds = {symbol.element_hash(): ca.fabs(symbol) for symbol in ca.vertsplit(argument)}
    # Of the nodes inside a whole array's product, which are no numbers.
    axes: dict[int, set[int]] = {}
    for node, operands in operations(expression):
        if (axis := axis_of(node)) is not None:
            axes[node.element_hash()] = {axis} - {0}  # a look-up is exact
            continue
        own = set().union(*(axes.get(operand.element_hash(), ()) for operand in operands))
        if len(own) == 1:
            axes[node.element_hash()] = own
        inherited = [bounds.get(operand.element_hash()) for operand in operands]
        if all(bound is None for bound in inherited):
            continue
        if own:
            share = _carried_through(node.op(), operands, inherited)
            bounds[node.element_hash()] = share if len(own) == 1 else ca.fabs(node) + ca.fabs(share)
            continue
        shares = [ca.SX(0) if bound is None else bound for bound in inherited]
        bounds[node.element_hash()] = _rule(node.op(), len(operands))(node, *operands, *shares)
    total = ca.vertcat(*(bounds.get(entry.element_hash(), 0) for entry in ca.vertsplit(expression)))
    return ca.if_else(total < ca.inf, total, 0)


def _carried_through(operation: int, operands: list[ca.SX], bounds: list[ca.SX | None]) -> ca.SX:
    """A whole matrix multiplies the bounds as it does the values, with the signs of its entries."""
    known = [bound for bound in bounds if bound is not None]
    if operation == ca.OP_IF_ELSE_ZERO:
        return ca.SX(0) if bounds[1] is None else ca.if_else(operands[0], bounds[1], 0)
    if operation == ca.OP_MUL and len(known) == 1:
        return known[0] * operands[bounds[0] is not None]
    return sum(known) if operation in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG) else ca.SX(0)


@cache
def _rule(operation: int, arity: int) -> ca.Function:
    """From an operation's result, its operands and their bounds, to the result's bound."""
    operands, bounds = (ca.vertsplit(ca.SX.sym(name, arity)) for name in ("operand", "bound"))
    result = (ca.SX.unary if arity == 1 else ca.SX.binary)(operation, *operands)
    known = ca.SX.sym("result")
    if operation == ca.OP_IF_ELSE_ZERO:  # a product would let the other branch's NaN through
        total = ca.if_else(operands[0], bounds[1], 0)
    else:
        slopes = [ca.fabs(ca.densify(ca.jacobian(result, operand))) for operand in operands]
        total = ca.fabs(known) + ca.dot(ca.vertcat(*slopes), ca.vertcat(*bounds))
    return ca.Function("rule", [known, *operands, *bounds], [total])
