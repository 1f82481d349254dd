"""Rules for matrix products, convolutions and pooling."""

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ._arrays import SymbolicArray, Value, from_matrices, join, matrix, positions, take
from ._interpreter import Operation, rule
from ._movement import padded
from ._reductions import extremum


def _grouped(x: Value, batch: Sequence[int], contracted: Sequence[int]) -> np.ndarray:
    """Positions with the axes merged into three: batch, free and contracted."""
    free = [axis for axis in range(x.ndim) if axis not in (*batch, *contracted)]
    sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, contracted)]
    return positions(x).transpose([*batch, *free, *contracted]).reshape(sizes)


@rule("dot_general")
def _dot_general(op: Operation, a: Value, b: Value) -> Value:
    (a_contracted, b_contracted), (a_batch, b_batch) = op["dimension_numbers"]
    pairs = zip(_grouped(a, a_batch, a_contracted), _grouped(b, b_batch, b_contracted), strict=True)
    products = [ca.mtimes(matrix(a, left), matrix(b, right).T) for left, right in pairs]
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
def _convolution(op: Operation, x: Value, kernel: Value) -> Value:
    x_axes, kernel_axes, out_axes = op["dimension_numbers"]
    weights = positions(kernel).transpose(kernel_axes)  # (out, in, *window)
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
def _reduce_window(op: Operation, x: Value) -> Value:
    name = op.eqn.primitive.name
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
