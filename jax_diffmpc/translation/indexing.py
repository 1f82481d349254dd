"""Rules for gather, scatter and dynamic slices.

A table of constants or parameters is read whole. For anything else SX has no indirect addressing,
so a traced index becomes a choice among every start that it could name.
"""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np
from jax.lax import GatherScatterMode

from jax_diffmpc.translation.arrays import (
    Shape,
    SymbolicArray,
    Value,
    column,
    join,
    lanes,
    matrix,
    pick,
    positions,
    stack,
    take,
)
from jax_diffmpc.translation.budget import READ, WRITE
from jax_diffmpc.translation.errors import Unsupported
from jax_diffmpc.translation.interpreter import JaxOperation, rule
from jax_diffmpc.translation.store import MOST_CHOICES, whole


@dataclass(frozen=True)
class _Windows:
    """Relates the entries of a gather's result, or a scatter's updates, to the operand's."""

    starts: Value  # An index vector along the last axis for each window.
    window: np.ndarray  # For each entry, the window that it is in.
    offset: np.ndarray  # For each entry, its position in the operand if that window starts at 0.
    strides: np.ndarray  # For each component of an index vector, the operand's stride...
    limits: np.ndarray  # ...and the last start that keeps the window inside.

    def choices(self) -> int:
        """Among how many starts the expression has to choose, for each window."""
        if isinstance(self.starts, np.ndarray):
            return 0
        columns = ca.horzsplit(lanes(self.starts, [self.starts.ndim - 1]))
        pairs = zip(columns, self.limits, strict=False)
        return math.prod(int(limit) + 1 for start, limit in pairs if not start.is_constant())

    def constant_targets(self, clip: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's position in the operand, and whether it counts."""
        assert isinstance(self.starts, np.ndarray)
        count = math.prod(self.starts.shape[:-1])
        starts = self.starts.reshape(count, len(self.limits)).astype(int)
        clipped = np.clip(starts, 0, self.limits)
        valid = (clipped == starts).all(axis=1) | clip
        return self.offset + (clipped @ self.strides)[self.window], valid[self.window]

    def traced_positions(self) -> tuple[ca.SX, ca.SX]:
        """Each entry's position in the operand once its window is inside, and whether it was."""
        starts = matrix(self.starts, positions(self.starts).reshape(-1, len(self.limits)))
        clipped = ca.fmin(ca.fmax(starts, 0), ca.repmat(ca.DM(self.limits).T, starts.size1(), 1))
        shifts, moved = clipped @ ca.DM(self.strides), ca.sum2(clipped != starts)
        window = self.window.tolist()
        return shifts[window, 0] + ca.DM(self.offset), ca.logic_not(moved)[window, 0]

    def traced_targets(self, clip: bool) -> tuple[np.ndarray, ca.SX]:
        """Each entry's possible positions in the operand, a row each, and when each applies."""
        starts = matrix(self.starts, positions(self.starts).reshape(-1, len(self.limits)))
        count = starts.size1()
        shifts, masks = np.zeros(1, int), ca.SX.ones(count, 1)
        for k, (stride, limit) in enumerate(zip(self.strides, self.limits, strict=True)):
            start = ca.fmin(ca.fmax(starts[:, k], 0), int(limit)) if clip else starts[:, k]
            options = np.arange(limit + 1)
            if start.is_constant():
                options = np.intersect1d(options, ca.DM(start).nonzeros()).astype(int)
                options = options if options.size else np.zeros(1, int)
            hits = ca.repmat(start, 1, options.size) == ca.repmat(ca.DM(options).T, count, 1)
            masks = ca.repmat(masks, 1, options.size) * hits[:, _repeat(options.size, shifts.size)]
            shifts = (stride * options[:, None] + shifts).ravel()
        return self.offset[:, None] + shifts, masks[self.window.tolist(), :]


def _repeat(count: int, times: int) -> list[int]:
    return np.repeat(np.arange(count), times).tolist()


def _windows(
    operand: Shape,
    starts: Value,
    shape: Shape,
    *,
    window_axes: Sequence[int],
    indexed: Sequence[int],
    dropped: Sequence[int] = (),
    operand_batch: Sequence[int] = (),
    starts_batch: Sequence[int] = (),
) -> _Windows:
    """Decodes XLA's dimension numbers. `shape` is that of the result or the updates."""
    size = math.prod(shape)
    coordinates = np.indices(shape).reshape(len(shape), size)
    strides = np.array([math.prod(operand[axis + 1 :]) for axis in range(len(operand))], int)
    kept = [axis for axis in range(len(operand)) if axis not in (*dropped, *operand_batch)]
    batch_axes = [axis for axis in range(len(shape)) if axis not in window_axes]

    offset, window = np.zeros(size, int), np.zeros(size, int)
    limits = np.array(operand, int) - 1
    for axis, operand_axis in zip(window_axes, kept, strict=True):
        offset += coordinates[axis] * strides[operand_axis]
        limits[operand_axis] = operand[operand_axis] - shape[axis]
    for axis, operand_axis in zip(starts_batch, operand_batch, strict=True):
        offset += coordinates[batch_axes[axis]] * strides[operand_axis]
    for axis in batch_axes:
        window = window * shape[axis] + coordinates[axis]
    return _Windows(starts, window, offset, strides[list(indexed)], limits[list(indexed)])


def _one_window(operand: Shape, starts: Sequence[Value], shape: Shape) -> _Windows:
    vector = stack(starts) if starts else np.zeros(0, int)
    axes = range(len(operand))
    return _windows(operand, vector, shape, window_axes=axes, indexed=axes)


def _read(op: JaxOperation, x: Value, windows: _Windows, fill: np.ndarray | None) -> Value:
    """Windows that reach outside are moved inside, or replaced if there is a `fill`."""
    if isinstance(windows.starts, np.ndarray):
        where, valid = windows.constant_targets(clip=fill is None)
        if fill is not None and not valid.all():
            x, where = join([x, fill])[0], np.where(valid, where, x.size)
        return take(x, where.reshape(op.shape))
    if np.prod(windows.limits + 1) > MOST_CHOICES and (table := whole(x, x.size)):
        indices, is_inside = windows.traced_positions()
        result = table.entries(indices)
        result = result if fill is None else ca.if_else(is_inside, result, column(fill))
        return SymbolicArray(result, op.shape)
    op.context.budget.spend(3 * windows.offset.size * int(np.prod(windows.limits + 1)), READ)
    where, masks = windows.traced_targets(clip=fill is None)
    result = ca.sum2(ca.if_else(masks, matrix(x, where), 0))
    if fill is not None:
        result += ca.if_else(ca.sum2(masks), 0, column(fill))
    return SymbolicArray(result, op.shape)


Combine = Callable[[ca.SX, ca.SX], ca.SX]


def _write(x: Value, updates: Value, windows: _Windows, combine: Combine, clip: bool) -> Value:
    """Windows that reach outside are moved inside if `clip`, and otherwise dropped."""
    if updates.size == 0:
        return x
    masks = None
    if isinstance(windows.starts, np.ndarray):
        where, valid = windows.constant_targets(clip)
        targets, sources = where[valid], np.flatnonzero(valid)
    else:
        where, masks = windows.traced_targets(clip)
        targets, sources = where.ravel(), np.repeat(np.arange(updates.size), where.shape[1])
        masks = ca.vec(masks.T)

    result, values = ca.SX(column(x)), column(updates)
    pending = np.arange(targets.size)
    while pending.size:  # Each round applies the first update still due to each target.
        first = np.unique(targets[pending], return_index=True)[1]
        now, pending = pending[first], np.delete(pending, first)
        old, update = pick(result, targets[now]), pick(values, sources[now])
        if masks is None:
            new = combine(old, update)
        elif combine is operator.add:
            new = old + ca.if_else(pick(masks, now), update, 0)
        else:
            new = ca.if_else(pick(masks, now), combine(old, update), old)
        result[targets[now].tolist()] = new
    return SymbolicArray(result, x.shape)


@rule("gather", constants=True)
def _gather(op: JaxOperation, x: Value, starts: Value) -> Value:
    numbers = op["dimension_numbers"]
    windows = _windows(
        x.shape,
        starts,
        op.shape,
        window_axes=numbers.offset_dims,
        indexed=numbers.start_index_map,
        dropped=numbers.collapsed_slice_dims,
        operand_batch=numbers.operand_batching_dims,
        starts_batch=numbers.start_indices_batching_dims,
    )
    fills = op["mode"] == GatherScatterMode.FILL_OR_DROP
    return _read(op, x, windows, np.asarray(op["fill_value"], op.dtype) if fills else None)


@rule("dynamic_slice", constants=True)
def _dynamic_slice(op: JaxOperation, x: Value, *starts: Value) -> Value:
    return _read(op, x, _one_window(x.shape, starts, op.shape), None)


_COMBINE: dict[str, Combine] = {
    "scatter": lambda old, new: new,
    "scatter-add": operator.add,
    "scatter-max": ca.fmax,
    "scatter-min": ca.fmin,
    "scatter-mul": operator.mul,
    "scatter-sub": operator.sub,
}


@rule(*_COMBINE)
def _scatter(op: JaxOperation, x: Value, starts: Value, updates: Value) -> Value:
    name, numbers = op.eqn.primitive.name, op["dimension_numbers"]
    update = op["update_jaxpr"]
    if name == "scatter" and update is not None and update.outvars[0] is not update.invars[1]:
        raise Unsupported("`.at[].apply`", "Write `x.at[i].set(f(x[i]))`.")
    windows = _windows(
        x.shape,
        starts,
        updates.shape,
        window_axes=numbers.update_window_dims,
        indexed=numbers.scatter_dims_to_operand_dims,
        dropped=numbers.inserted_window_dims,
        operand_batch=numbers.operand_batching_dims,
        starts_batch=numbers.scatter_indices_batching_dims,
    )
    op.context.budget.spend(windows.choices() * updates.size, WRITE)
    combine = ca.logic_or if name == "scatter-add" and op.dtype == bool else _COMBINE[name]
    return _write(x, updates, windows, combine, op["mode"] == GatherScatterMode.CLIP)


@rule("dynamic_update_slice")
def _dynamic_update_slice(op: JaxOperation, x: Value, update: Value, *starts: Value) -> Value:
    windows = _one_window(x.shape, starts, update.shape)
    op.context.budget.spend(windows.choices() * update.size, WRITE)
    return _write(x, update, windows, _COMBINE["scatter"], clip=True)
