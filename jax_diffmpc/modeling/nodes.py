"""Walks the graph of a CasADi expression."""

from collections.abc import Iterator

import casadi as ca


def operations(expression: ca.SX) -> Iterator[tuple[ca.SX, list[ca.SX]]]:
    """Each node that is computed from others, with those operands, which come before it."""
    function = ca.Function("nodes", [], [expression], {"allow_free": True})
    for index, node in enumerate(ca.vertsplit(function.instructions_sx())):
        if function.instruction_id(index) != ca.OP_OUTPUT and not node.is_leaf():
            yield node, [node.dep(k) for k in range(node.n_dep())]
