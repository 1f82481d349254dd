"""Recognises Euclidean norms, which have a kink at zero that no switch shows."""

import casadi as ca

from jax_diffmpc.kinks.graph import Graph


def norm_terms(graph: Graph, node: int) -> tuple[int, ...]:
    """If the node is a Euclidean norm: its square, or the two operands of `hypot`."""
    operation, operands = graph.operations[node], graph.operands[node]
    if not graph.sloped[node]:
        return ()
    if operation == ca.OP_HYPOT:
        return operands if all(graph.varies[operand] for operand in operands) else ()
    if operation == ca.OP_MUL:
        return _guarded_square(graph, *operands) or _guarded_square(graph, *operands[::-1])
    is_power = operation in (ca.OP_POW, ca.OP_CONSTPOW) and graph.is_constant(operands[1], 0.5)
    is_root = is_power or operation == ca.OP_SQRT
    return operands[:1] if is_root and _is_quadratic_form(graph, operands[0]) else ()


def _guarded_square(graph: Graph, root: int, guard: int) -> tuple[int, ...]:
    """The q of `sqrt(q + (q == 0)) * (q != 0)`, which is how `jnp.hypot` is translated."""
    if graph.operations[root] != ca.OP_SQRT or graph.operations[guard] != ca.OP_NOT:
        return ()
    (total,), (test,) = graph.operands[root], graph.operands[guard]
    if graph.operations[total] != ca.OP_ADD or test not in graph.operands[total]:
        return ()
    square = min(graph.operands[total])
    is_guard = graph.operations[test] == ca.OP_EQ and square in graph.operands[test]
    return (square,) if is_guard and _is_quadratic_form(graph, square) else ()


def _is_quadratic_form(graph: Graph, node: int) -> bool:
    """Whether it is a sum of squares, or of products such as those of x' (W x)."""
    squares = 0
    for term in _terms(graph, node, (ca.OP_ADD,)):
        operation, operands = graph.operations[term], graph.operands[term]
        if operation not in (ca.OP_SQ, ca.OP_MUL) or not graph.varies[term]:
            return False
        left, right = (_terms(graph, operands[k], (ca.OP_ADD, ca.OP_SUB)) for k in (0, -1))
        squares += not left.isdisjoint(right)
    return squares > 0


def _terms(graph: Graph, node: int, sums: tuple[int, ...]) -> set[int]:
    """The terms of a sum, without the factors that do not depend on the variables."""
    found, seen, pending = set(), set(), [node]
    while pending:
        if (last := pending.pop()) in seen:
            continue
        seen.add(last)
        operation, operands = graph.operations[last], graph.operands[last]
        varying = [operand for operand in operands if graph.varies[operand]]
        is_scaled = operation == ca.OP_TWICE or (
            len(varying) == 1
            and (operation == ca.OP_MUL or (operation == ca.OP_DIV and varying[0] == operands[0]))
        )
        if varying and operation in sums:
            pending += operands
        elif is_scaled:
            pending += varying
        else:
            found.add(last)
    return found
