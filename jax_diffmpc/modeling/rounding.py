"""Running error analysis of a CasADi expression. simulation/rounding.py does the same for JAX."""

from functools import cache

import casadi as ca

from jax_diffmpc.modeling.nodes import operations


def rounding_bound(expression: ca.SX, argument: ca.SX) -> ca.SX:
    """How far rounding can make a column jitter as `argument` varies, in units of epsilon.

    Each operation that depends on the argument has its own rounding, and what it inherits. A
    bound that is not finite says nothing, and becomes zero.
    """
    bounds = {symbol.element_hash(): ca.fabs(symbol) for symbol in ca.vertsplit(argument)}
    for node, operands in operations(expression):
        inherited = [bounds.get(operand.element_hash()) for operand in operands]
        if all(bound is None for bound in inherited):
            continue
        shares = [ca.SX(0) if bound is None else bound for bound in inherited]
        bounds[node.element_hash()] = _rule(node.op(), len(operands))(node, *operands, *shares)
    total = ca.vertcat(*(bounds.get(entry.element_hash(), 0) for entry in ca.vertsplit(expression)))
    return ca.if_else(total < ca.inf, total, 0)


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
