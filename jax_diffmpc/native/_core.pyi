"""The interface of each _core_<instruction set> module."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jax_diffmpc.modeling.derivatives import ProblemDescription
from jax_diffmpc.modeling.ports import Port
from jax_diffmpc.modeling.tape import Tape
from jax_diffmpc.native.engine import Settings

instruction_set: str

def ffi_handler() -> Any: ...

class Problem:
    def __init__(self, description: ProblemDescription) -> None: ...
    @property
    def state_size(self) -> int: ...

class Kernel:
    def __init__(
        self,
        key: int,
        problem: Problem,
        mode: int,
        tapes: Sequence[Tape],
        ports: Sequence[Port],
        defaults: np.ndarray,
        settings: Settings,
    ) -> None: ...
    def run(
        self, ports: Sequence[int], operands: Sequence[np.ndarray], results: Sequence[np.ndarray]
    ) -> None: ...
    def scratch_bytes(self) -> int: ...
    @property
    def calls(self) -> int: ...
    @property
    def factorisations(self) -> int: ...
