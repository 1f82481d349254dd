"""Finds where a CasADi expression may have poles. simulation/poles.py does the same for JAX."""

import casadi as ca

from jax_diffmpc.modeling.nodes import operations
from jax_diffmpc.translation import axis_of

_PRODUCTS = (ca.OP_MUL, ca.OP_SQ, ca.OP_NEG, ca.OP_TWICE)
_POWERS = (ca.OP_POW, ca.OP_CONSTPOW)


def denominator_signs(expression: ca.SX, argument: ca.SX) -> ca.SX:
    """The signs of the denominators that depend on `argument`.

    A product counts as its factors, whose changes could cancel.
    """
    varying = {symbol.element_hash() for symbol in ca.vertsplit(argument)}
    pending = []
    for node, operands in operations(expression):
        if any(operand.element_hash() in varying for operand in operands):
            varying.add(node.element_hash())
            if node.op() in (ca.OP_DIV, ca.OP_INV):
                pending.append(operands[-1])
            elif node.op() in _POWERS:
                base, exponent = operands
                if not exponent.is_constant() or float(exponent) < 0:
                    pending.append(base)

    factors = []
    while pending:
        node = pending.pop()
        if node.element_hash() not in varying:
            continue
        varying.remove(node.element_hash())  # so that each counts once
        operands = [node.dep(k) for k in range(node.n_dep())]
        if node.op() in _PRODUCTS and all(axis_of(operand) is None for operand in operands):
            pending += operands
        elif node.op() in (*_POWERS, ca.OP_DIV):
            pending.append(node.dep(0))
        elif node.op() != ca.OP_EXP:
            factors.append(node)
    return ca.sign(ca.vertcat(ca.SX(0, 1), *factors))
