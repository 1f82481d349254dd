"""Rules for matrix products, convolutions and pooling."""

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jax_diffmpc.translation.arrays import (
    SymbolicArray,
    Value,
    column,
    from_matrices,
    join,
    matrix,
    positions,
    take,
)
from jax_diffmpc.translation.budget import PRODUCT
from jax_diffmpc.translation.interpreter import JaxOperation, rule
from jax_diffmpc.translation.movement import padded
from jax_diffmpc.translation.reductions import extremum
from jax_diffmpc.translation.store import LARGE, whole

# A matrix that is narrower or sparser than this is better written out.
_LEAST_WIDTH, _LEAST_DENSITY = 16, 0.5


def _grouped(x: Value, batch: Sequence[int], contracted: Sequence[int]) -> np.ndarray:
    """Positions with the axes merged into three: batch, free and contracted."""
    free = [axis for axis in range(x.ndim) if axis not in (*batch, *contracted)]
    sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, contracted)]
    return positions(x).transpose([*batch, *free, *contracted]).reshape(sizes)


def _whole_products(
    op: JaxOperation,
    weights: Value,
    axes: Sequence[Sequence[int]],
    other: Value,
    vectors: np.ndarray,
) -> list[ca.SX] | None:
    """For each batch entry, a large matrix times each vector, with a column for each."""
    batch, contracted = axes
    free = [axis for axis in range(weights.ndim) if axis not in (*batch, *contracted)]
    count, _, depth = vectors.shape
    height = weights.size // (count * depth)
    if height * depth < LARGE or min(height, depth) < _LEAST_WIDTH:
        return None
    if isinstance(weights, np.ndarray) and np.mean(weights != 0) < _LEAST_DENSITY:
        return None
    in_order, order = list(range(weights.ndim)), [*batch, *free, *contracted]
    transposed = [*batch, *contracted, *free] == in_order
    rows = depth if transposed else height
    array = whole(weights, count * rows, None if transposed or order == in_order else order)
    if array is None:
        return None
    op.context.budget.spend(2 * (height + depth) * count * vectors.shape[1], PRODUCT)
    return [
        ca.horzcat(*(array.times(column(take(other, v)), k * rows, rows, transposed) for v in part))
        for k, part in enumerate(vectors)
    ]


@rule("dot_general")
def _dot_general(op: JaxOperation, a: Value, b: Value) -> Value:
    (a_contracted, b_contracted), (a_batch, b_batch) = op["dimension_numbers"]
    lefts, rights = _grouped(a, a_batch, a_contracted), _grouped(b, b_batch, b_contracted)
    products = None
    if a.size and isinstance(b, SymbolicArray):
        products = _whole_products(op, a, (a_batch, a_contracted), b, rights)
    if products is None and b.size and isinstance(a, SymbolicArray):
        products = _whole_products(op, b, (b_batch, b_contracted), a, lefts)
        products = products and [product.T for product in products]
    if products is None:
        pairs = zip(lefts, rights, strict=True)
        times = op.context.budget.multiply
        products = [times(matrix(a, left), matrix(b, right).T) for left, right in pairs]
    if op.dtype == bool:
        products = [product != 0 for product in products]
    return from_matrices(products, op.shape)


def _patches(
    where: np.ndarray,
    fill: int,
    window: Sequence[int],
    strides: Sequence[int],
    padding: Sequence[tuple[int, int]],
    base_dilation: Sequence[int],
    window_dilation: Sequence[int],
) -> np.ndarray:
    """Sliding windows over the trailing axes. The axes within a window come last."""
    leading = where.ndim - len(window)
    config = [(*ends, step - 1) for ends, step in zip(padding, base_dilation, strict=True)]
    where = padded(where, fill, [(0, 0, 0)] * leading + config)
    spans = [(size - 1) * step + 1 for size, step in zip(window, window_dilation, strict=True)]
    axes = tuple(range(leading, where.ndim))
    view = sliding_window_view(where, spans, axes)
    steps = (*[1] * leading, *strides, *window_dilation)
    return view[tuple(slice(None, None, step) for step in steps)]


@rule("conv_general_dilated")
def _convolution(op: JaxOperation, x: Value, kernel: Value) -> Value:
    x_axes, kernel_axes, out_axes = op["dimension_numbers"]
    weights = positions(kernel).transpose(kernel_axes)  # (out, in, *window)
    op.context.budget.spend(2 * math.prod(op.shape) * weights[0].size, PRODUCT)
    pool, _ = join([x, np.zeros(())])
    patches = _patches(  # (batch, in, *space, *window)
        positions(x).transpose(x_axes),
        x.size,
        weights.shape[2:],
        op["window_strides"],
        op["padding"],
        op["lhs_dilation"],
        op["rhs_dilation"],
    )
    # At most one of the two counts exceeds 1.
    groups = [
        np.moveaxis(group, 1, x.ndim - 1)  # (batch, *space, in, *window)
        for part in np.split(patches, op["batch_group_count"], axis=0)
        for group in np.split(part, op["feature_group_count"], axis=1)
    ]
    length = weights[0].size
    products = [
        ca.mtimes(matrix(kernel, w.reshape(-1, length)), matrix(pool, g.reshape(-1, length)).T)
        for w, g in zip(np.split(weights, len(groups)), groups, strict=True)
    ]
    batch, features, *space = (op.shape[axis] for axis in out_axes)
    result = from_matrices(products, (features, batch, *space))
    return take(result, positions(result).swapaxes(0, 1).transpose(np.argsort(out_axes)))


_PADDING = {"reduce_window_sum": 0.0, "reduce_window_max": -np.inf, "reduce_window_min": np.inf}


@rule(*_PADDING)
def _reduce_window(op: JaxOperation, x: Value) -> Value:
    name = op.eqn.primitive.name
    op.context.budget.spend(math.prod(op.shape) * math.prod(op["window_dimensions"]))
    pool, _ = join([x, np.array(_PADDING[name])])
    patches = _patches(
        positions(x),
        x.size,
        op["window_dimensions"],
        op["window_strides"],
        op["padding"],
        op["base_dilation"],
        op["window_dilation"],
    )
    rows = matrix(pool, patches.reshape(math.prod(op.shape), -1))
    if name == "reduce_window_sum":
        return SymbolicArray(ca.sum2(rows), op.shape)
    return SymbolicArray(extremum(rows, largest=name == "reduce_window_max"), op.shape)
