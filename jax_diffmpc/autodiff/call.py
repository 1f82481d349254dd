"""The description of one native call.

Every operand and result has some batch axes and then one flat axis. The operands' batch axes
broadcast as NumPy's do, so an array that the problems share has length 1 there and is not copied.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jax_diffmpc.native.engine import Engine, Kernel, Mode


class Slot(NamedTuple):
    """An operand or result: its port's index, its length and its type."""

    port: int
    size: int
    dtype: np.dtype[Any]
    # The batch axes along which the native code sums a result. They count from the end, at -2.
    summed: tuple[int, ...] = ()

    def shape(self, batch: Sequence[int]) -> tuple[int, ...]:
        axes = enumerate(batch, -1 - len(batch))
        return (*(1 if axis in self.summed else length for axis, length in axes), self.size)


@dataclass(frozen=True)
class NativeCall:
    """The operands are `primals` and then `seeds`, the tangents or cotangents."""

    mode: Mode
    primals: tuple[Slot, ...]
    seeds: tuple[Slot, ...]
    results: tuple[Slot, ...]

    def kernel(self, engine: Engine) -> Kernel:
        seeded = {Mode.SOLVE: (), Mode.FORWARD: self.seeds, Mode.REVERSE: self.results}[self.mode]
        return engine(self.mode, [slot.port for slot in seeded])

    def port_codes(self) -> list[int]:
        """Call::ports of csrc/batch/call.hpp."""
        plain = self.primals + (self.results if self.mode == Mode.SOLVE else ())
        seeds = self.seeds + (() if self.mode == Mode.SOLVE else self.results)
        return [slot.port for slot in plain] + [-1 - slot.port for slot in seeds]

    def __repr__(self) -> str:
        return self.mode.name.lower()


def batch_shape(operands: Any) -> tuple[int, ...]:
    return np.broadcast_shapes(*(operand.shape[:-1] for operand in operands))
