"""A model made ready to run: its native problem, and a kernel for each mode."""

import enum
import hashlib
import threading
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jax_diffmpc.modeling.derivatives import Derivatives
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.ports import Field, Port, default_parameters
from jax_diffmpc.modeling.tape import Tape
from jax_diffmpc.native import core

# CasADi's expression graphs must not be used by two threads at once.
CASADI_LOCK = threading.RLock()


class Mode(enum.IntEnum):
    SOLVE = 0
    FORWARD = 1
    REVERSE = 2


class Settings(NamedTuple):
    """KernelSettings of csrc/batch/kernel.hpp."""

    tol: float
    max_iter: int
    hessian: str
    rti: bool
    zero_on_failure: bool
    hpipm: bool
    failure_messages: tuple[str, ...]
    # 0 leaves each of these to the process that runs the kernel.
    threads: int = 0
    memory_limit: int = 0


class KernelDescription(NamedTuple):
    """What a kernel adds to its problem. csrc/bindings/description.cpp reads the fields by name."""

    mode: Mode
    tapes: list[Tape]
    ports: list[Port]
    defaults: np.ndarray
    settings: Settings


class Kernel:
    """A native kernel, and the two serialised descriptions from which any process can load it."""

    def __init__(self, problem: bytes, kernel: bytes) -> None:
        self.descriptions = problem, kernel
        self.native = core.Kernel(problem, kernel)
        self.digest = hashlib.sha256(problem + kernel).hexdigest()


class Engine:
    def __init__(self, model: Model, ports: list[Port], settings: Settings, transport: str) -> None:
        self.ports, self.transport = ports, transport
        self._settings, self._defaults = settings, default_parameters(model)
        self._parameters = frozenset(i for i, p in enumerate(ports) if p.field <= Field.STAGE)
        with CASADI_LOCK:
            self._derivatives = Derivatives(model)
            self._problem = core.serialise(self._derivatives.description())
        self.kernels: dict[tuple[Mode, frozenset[int]], Kernel] = {}
        self.compiled: dict[Any, Any] = {}  # the primitive's calls outside jit
        solver = self.kernel(Mode.SOLVE).native
        self.state_size = solver.state_size
        try:
            solver.scratch_bytes()
        except RuntimeError as error:
            raise MemoryError(f"{error} {_REMEDY}") from None

    def kernel(self, mode: Mode, seeded: Iterable[int] = ()) -> Kernel:
        """For derivatives in the ports `seeded`. Its tapes are built when they are first needed."""
        parameters = self._parameters.intersection(seeded)
        # An infinite slope spoils only its own gradient, but every tangent: 0 * inf is NaN.
        if parameters and mode == Mode.REVERSE:
            parameters = self._parameters
        with CASADI_LOCK:
            if (mode, parameters) not in self.kernels:
                tapes = []
                if parameters and mode == Mode.FORWARD:
                    tapes = self._derivatives.tangent_tapes([self.ports[i] for i in parameters])
                elif parameters:
                    tapes = self._derivatives.adjoint_tapes()
                own = KernelDescription(mode, tapes, self.ports, self._defaults, self._settings)
                self.kernels[mode, parameters] = Kernel(self._problem, core.serialise(own))
            return self.kernels[mode, parameters]

    # JAX's caches hold a primitive's callable parameters weakly, so a dropped engine is freed.
    __call__ = kernel

    def __repr__(self) -> str:
        return self.kernel(Mode.SOLVE).digest[:8]


_REMEDY = "Shorten the horizon, use fewer states, or use fewer threads."


def check_size(model: Model) -> None:
    """Refuses, before the slow work of differentiating, what surely cannot fit."""
    nz, limit = model.nx + model.nu, core.scratch_limit()
    needed = 8 * model.stages * (model.nx * (nz + model.nx) + model.nu * nz)
    if needed > limit:
        raise MemoryError(
            f"The problem is too large: its Riccati factors alone need {needed >> 20} MiB, and the "
            f"limit on scratch memory is {limit >> 20} MiB. {_REMEDY}"
        )
