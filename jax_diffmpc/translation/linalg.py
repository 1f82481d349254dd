"""Rules for factorising small matrices and solving with the factors."""

import itertools
import math

import casadi as ca
import numpy as np

from jax_diffmpc.translation.arrays import Value, from_matrices, lanes, matrix, positions
from jax_diffmpc.translation.budget import FACTORS, filled
from jax_diffmpc.translation.interpreter import JaxOperation, rule
from jax_diffmpc.translation.reductions import first_largest

# The expansion by minors has n * 2**n terms.
_LARGEST_EXPANSION = 7


def _matrices(x: Value) -> list[ca.SX]:
    return [matrix(x, where) for where in positions(x).reshape(-1, *x.shape[-2:])]


def _elimination(a: Value) -> int:
    """The operations of an LU factorisation with traced pivots, if no zeros fill in."""
    return 2 * filled(a) ** 2 // (math.prod(a.shape[:-2]) * max(a.shape[-2:]))


def _swap_rows(a: ca.SX, k: int, other: ca.SX) -> None:
    """Swaps row k with row `other`, a traced index of at least k."""
    rows = a[k:, :]
    chosen = ca.repmat(other == ca.DM(np.arange(k, a.size1())), 1, a.size2())
    a[k:, :] = ca.if_else(chosen, ca.repmat(rows[0, :], rows.size1(), 1), rows)
    a[k, :] = ca.sum1(ca.if_else(chosen, rows, 0))


def _factor_lu(a: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
    """Partial pivoting as in LAPACK, with the pivots chosen when the expression is evaluated."""
    rows, columns = a.shape
    a = ca.horzcat(a, ca.DM(np.arange(rows)))  # The last column records the permutation.
    pivots = []
    for k in range(min(rows, columns)):
        # A row that has a constant zero here cannot win. Leaving it out keeps sparsity.
        rivals = [i for i in range(k + 1, rows) if not a[i, k].is_zero()]
        if not rivals:
            pivots.append(ca.SX(k))
            continue
        candidates = [k, *rivals]
        winner = first_largest(ca.fabs(a[candidates, k]).T)
        chosen = winner == ca.DM(np.arange(len(candidates)))
        pivots.append(ca.dot(chosen, ca.SX(ca.DM(candidates))))
        block = a[candidates, :]
        _swap_rows(block, 0, winner)
        # A zero pivot has only zeros below it, which stay as they are.
        block[1:, k] /= block[0, k] + (block[0, k] == 0)
        if k + 1 < columns:
            block[1:, k + 1 : columns] -= ca.mtimes(block[1:, k], block[0, k + 1 : columns])
        a[candidates, :] = block
    return a[:, :columns], ca.vertcat(*pivots), a[:, columns]


@rule("lu")
def _lu(op: JaxOperation, a: Value) -> list[Value]:
    op.context.budget.spend(_elimination(a), FACTORS)
    results = zip(*map(_factor_lu, _matrices(a)), strict=True)
    return [from_matrices(parts, out.shape) for parts, out in zip(results, op.outputs, strict=True)]


@rule("lu_pivots_to_permutation")
def _pivots_to_permutation(op: JaxOperation, pivots: Value) -> Value:
    results = []
    for swaps in ca.vertsplit(lanes(pivots, [pivots.ndim - 1])):
        order = ca.SX(ca.DM(np.arange(op.shape[-1])))
        for k in range(swaps.numel()):
            _swap_rows(order, k, swaps[k])
        results.append(order)
    return from_matrices(results, op.shape)


def _factor_cholesky(a: ca.SX) -> ca.SX:
    size = a.size1()
    factor = ca.SX.zeros(size, size)
    for k in range(size):
        rest = a[k:, k] - ca.mtimes(factor[k:, :], factor[k, :].T)
        root = ca.sqrt(rest[0])
        factor[k:, k] = rest / root
        factor[k, k] = root
    return factor


@rule("cholesky")
def _cholesky(op: JaxOperation, a: Value) -> Value:
    op.context.budget.spend(_elimination(a) // 6, FACTORS)
    return from_matrices([_factor_cholesky(m) for m in _matrices(a)], op.shape)


def _substitute(a: ca.SX, b: ca.SX, lower: bool, unit_diagonal: bool) -> ca.SX:
    # Rows of x that are still zero hide the triangle that is not to be read.
    x = ca.SX.zeros(*b.shape)
    for k in range(a.size1())[:: 1 if lower else -1]:
        rest = b[k, :] - ca.mtimes(a[k, :], x)
        x[k, :] = rest if unit_diagonal else rest / a[k, k]
    return x


@rule("triangular_solve")
def _triangular_solve(op: JaxOperation, a: Value, b: Value) -> Value:
    left = op["left_side"]
    transpose = bool(op["transpose_a"]) == left  # x a = b is a' x' = b'.
    lower = op["lower"] != transpose
    op.context.budget.spend(filled(a) * b.size // math.prod(a.shape[:-1]), FACTORS)
    results = []
    for m, rhs in zip(_matrices(a), _matrices(b), strict=True):
        x = _substitute(m.T if transpose else m, rhs if left else rhs.T, lower, op["unit_diagonal"])
        results.append(x if left else x.T)
    return from_matrices(results, op.shape)


def determinant(a: ca.SX) -> ca.SX:
    return _expand_by_minors(a) if a.size1() <= _LARGEST_EXPANSION else _multiply_pivots(a)


def _multiply_pivots(a: ca.SX) -> ca.SX:
    factors, swaps, _ = _factor_lu(a)
    pivots = ca.diag(factors)
    signed = pivots * (2 * (swaps == ca.DM(np.arange(a.size1()))) - 1)
    # Nothing is eliminated below a zero pivot. The root makes the slope there NaN, not wrong.
    left_over = ca.sum1(ca.tril(factors, False) ** 2).T
    stuck = ca.if_else(pivots == 0, ca.densify(left_over) ** 0.25, 0)
    return math.prod(signed.nonzeros()) + ca.sum1(stuck)


def _expand_by_minors(a: ca.SX) -> ca.SX:
    """With no division, it is differentiable at singular matrices."""
    entries = [ca.horzsplit(row) for row in ca.vertsplit(a)]
    minors: dict[tuple[int, ...], ca.SX] = {(): ca.SX(1)}
    for k, row in enumerate(entries):
        for columns in itertools.combinations(range(len(row)), k + 1):
            total = ca.SX(0)
            for i, j in enumerate(columns):
                term = row[j] * minors[columns[:i] + columns[i + 1 :]]
                total = total - term if (k + i) % 2 else total + term
            minors[columns] = total
    return minors[tuple(range(len(entries)))]
