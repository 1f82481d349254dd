"""The description of one native call.

Every operand and result has some batch axes and then one flat axis. The operands' batch axes
broadcast as NumPy's do, so an array that the problems share has length 1 there and is not copied.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_diffmpc.calls.engine import Engine, Kernel, Request
from jax_diffmpc.native import Field, Mode, core


class Buffer(NamedTuple):
    """An operand or result: its port's index, its length and its type."""

    port: int
    size: int
    dtype: np.dtype[Any]
    # The batch axes along which the native code sums a result. They count from the end, at -2.
    summed: tuple[int, ...] = ()

    def shape(self, batch: Sequence[int]) -> tuple[int, ...]:
        axes = enumerate(batch, -1 - len(batch))
        return (*(1 if axis in self.summed else length for axis, length in axes), self.size)


# Arrays by the index of their port.
Arrays = dict[int, jax.Array]
# Operands, each with its buffer.
Given = list[tuple[Buffer, Any]]


def with_buffers(arrays: Iterable[tuple[int, jax.Array]]) -> Given:
    """From ports, and arrays that have no batch axes."""
    return [(Buffer(port, array.size, array.dtype), array) for port, array in arrays]


@dataclass(frozen=True)
class NativeCall:
    """The operands are `primals`, then `seeds`, the tangents or cotangents, and then `directions`.

    With directions, the call gives the change of its first derivative along those tangents of the
    primals. It is linear in the seeds, and linear in the directions. In reverse mode, directions
    with an output's port are tangents of the seeds, and add the first derivative for those.
    """

    mode: Mode
    primals: tuple[Buffer, ...]
    seeds: tuple[Buffer, ...]
    results: tuple[Buffer, ...]
    directions: tuple[Buffer, ...] = ()

    def grouped(self, operands: Sequence[Any]) -> tuple[Given, Given, Given]:
        """The primals, the seeds and the directions."""
        values = iter(operands)
        primals, seeds, directions = (
            [(buffer, next(values)) for buffer in buffers]
            for buffers in (self.primals, self.seeds, self.directions)
        )
        return primals, seeds, directions

    def kernel(self, engine: Engine) -> Kernel:
        def ports(buffers: Sequence[Buffer]) -> frozenset[int]:
            return frozenset(buffer.port for buffer in buffers)

        inputs, outputs = (self.seeds, self.results)[:: -1 if self.mode == Mode.REVERSE else 1]
        if not self.directions:
            return engine(Request(self.mode, ports(inputs)))
        of_cost = all(engine.ports[buffer.port].field == Field.COST for buffer in outputs)
        return engine(Request(self.mode, ports(inputs), ports(self.directions), of_cost))

    def port_codes(self) -> list[int]:
        """Call::ports of csrc/batch/call.hpp."""
        return [
            *(buffer.port for buffer in self.primals),
            *(-1 - buffer.port for buffer in self.seeds),
            *(core.DIRECTION + buffer.port for buffer in self.directions),
            *(
                buffer.port if self.mode == Mode.SOLVE else -1 - buffer.port
                for buffer in self.results
            ),
        ]

    def __repr__(self) -> str:
        return "second_" * bool(self.directions) + self.mode.name.lower()


def batch_shape(operands: Any) -> tuple[int, ...]:
    return np.broadcast_shapes(*(operand.shape[:-1] for operand in operands))


def leading(operands: Sequence[Any], axes: Sequence[int | None]) -> list[jax.Array]:
    """With the axis of a `vmap` as their first batch axis."""
    return [
        jnp.expand_dims(operand, 0) if axis is None else jnp.moveaxis(operand, axis, 0)
        for operand, axis in zip(operands, axes, strict=True)
    ]


def fitted(cotangent: jax.Array, shape: Sequence[int]) -> jax.Array:
    """For an operand of that shape: summed over the batch axes along which it is shared."""
    shared = [axis for axis, length in enumerate(shape) if length == 1 != cotangent.shape[axis]]
    total = cotangent.sum(shared, keepdims=True) if shared else cotangent
    return total if total.shape == tuple(shape) else jnp.broadcast_to(total, shape)
