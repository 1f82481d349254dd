"""Rules for primitives that only rearrange entries."""

from collections.abc import Callable, Sequence

import numpy as np

from jax_diffmpc.translation.arrays import Value, join, positions, stack, take
from jax_diffmpc.translation.interpreter import JaxOperation, rule


def _broadcast_in_dim(op: JaxOperation, where: np.ndarray) -> np.ndarray:
    axes = op["broadcast_dimensions"]
    shape = np.ones(len(op.shape), int)
    shape[list(axes)] = where.shape
    return np.broadcast_to(where.transpose(np.argsort(axes)).reshape(shape), op.shape)


def _reshape(op: JaxOperation, where: np.ndarray) -> np.ndarray:
    order = op["dimensions"]
    return (where if order is None else where.transpose(order)).reshape(op.shape)


def _slice(op: JaxOperation, where: np.ndarray) -> np.ndarray:
    strides = op["strides"] or (1,) * where.ndim
    return where[tuple(map(slice, op["start_indices"], op["limit_indices"], strides))]


_ON_POSITIONS: dict[str, Callable[[JaxOperation, np.ndarray], np.ndarray]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "reshape": _reshape,
    "rev": lambda op, where: np.flip(where, op["dimensions"]),
    "slice": _slice,
    "squeeze": lambda op, where: where.reshape(op.shape),
    "tile": lambda op, where: np.tile(where, op["reps"]),
    "transpose": lambda op, where: where.transpose(op["permutation"]),
}


@rule(*_ON_POSITIONS, constants=True)
def _rearrange(op: JaxOperation, x: Value) -> Value:
    op.context.budget.hold(op.shape, symbolic=not isinstance(x, np.ndarray))
    return take(x, _ON_POSITIONS[op.eqn.primitive.name](op, positions(x)))


@rule("copy", "device_put", "name", "optimization_barrier", "sharding_constraint", constants=True)
def _identity(op: JaxOperation, *args: Value) -> Sequence[Value]:
    return args


@rule("random_seed", constants=True)
def _key(op: JaxOperation, seed: Value) -> Value:
    """The seed stands for the key, any use of which is refused."""
    return seed


@rule("iota", constants=True)
def _iota(op: JaxOperation) -> Value:
    op.context.budget.hold(op.shape, symbolic=False)
    return np.indices(op.shape)[op["dimension"]].astype(op.dtype)


@rule("concatenate", constants=True)
def _concatenate(op: JaxOperation, *args: Value) -> Value:
    pool, where = join(args)
    return take(pool, np.concatenate(where, op["dimension"]))


@rule("stack", constants=True)
def _stack(op: JaxOperation, *args: Value) -> Value:
    return stack(args, op["axis"])


@rule("split", constants=True)
def _split(op: JaxOperation, x: Value) -> list[Value]:
    parts = np.split(positions(x), np.cumsum(op["sizes"])[:-1], op["axis"])
    return [take(x, part) for part in parts]


@rule("unstack", constants=True)
def _unstack(op: JaxOperation, x: Value) -> list[Value]:
    return [take(x, part) for part in np.moveaxis(positions(x), op["axis"], 0)]


def padded(where: np.ndarray, fill: int, config: Sequence[tuple[int, int, int]]) -> np.ndarray:
    """Pads each axis by (before, after, between), where a negative amount crops."""
    for axis, (before, after, between) in enumerate(config):
        size = where.shape[axis]
        length = before + size + max(size - 1, 0) * between + after
        targets = before + np.arange(size) * (between + 1)
        kept = (targets >= 0) & (targets < length)
        rows = np.moveaxis(where, axis, 0)
        result = np.full((length, *rows.shape[1:]), fill)
        result[targets[kept]] = rows[kept]
        where = np.moveaxis(result, 0, axis)
    return where


@rule("pad", constants=True)
def _pad(op: JaxOperation, x: Value, fill: Value) -> Value:
    pool, _ = join([x, fill])
    return take(pool, padded(positions(x), x.size, op["padding_config"]))
