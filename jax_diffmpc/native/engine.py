"""A model made ready to run: its native problem, and a kernel for each mode."""

import contextlib
import enum
import hashlib
import os
import threading
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jax_diffmpc.modeling.derivatives import Derivatives
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.ports import Port, default_parameters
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
    threads: int
    memory_limit: int
    failure_messages: tuple[str, ...]


class Kernel(NamedTuple):
    """`key` is a hash of all that defines the kernel, so it means the same in every process."""

    key: int
    native: "core.Kernel"


class Engine:
    def __init__(self, model: Model, ports: list[Port], settings: Settings, transport: str) -> None:
        self.ports, self.transport = ports, transport
        self._settings, self._defaults = settings, default_parameters(model)
        with CASADI_LOCK:
            self._derivatives = Derivatives(model)
            description = self._derivatives.description()
        self._problem = core.Problem(description)
        self.state_size = self._problem.state_size
        places = [(port.field, port.places) for port in ports]
        self._identity = _digest((description, places, self._defaults, settings))
        self._kernels: dict[tuple[Mode, bool], Kernel] = {}
        self.compiled: dict[Any, Any] = {}  # the primitive's calls outside jit
        try:
            self.kernel(Mode.SOLVE).native.scratch_bytes()
        except RuntimeError as error:
            raise MemoryError(f"{error} {_REMEDY}") from None

    def kernel(self, mode: Mode, parameters: bool = False) -> Kernel:
        """The tapes for the parameters' derivatives are built when they are first needed."""
        with CASADI_LOCK:
            if (mode, parameters) not in self._kernels:
                tapes = []
                if parameters and mode == Mode.FORWARD:
                    tapes = self._derivatives.tangent_tapes()
                elif parameters:
                    tapes = self._derivatives.adjoint_tapes()
                key = int.from_bytes(_digest((self._identity, mode, tapes))[:8], signed=True)
                native = core.Kernel(
                    key, self._problem, mode, tapes, self.ports, self._defaults, self._settings
                )
                self._kernels[mode, parameters] = Kernel(key, native)
            return self._kernels[mode, parameters]

    # JAX's caches hold a primitive's callable parameters weakly, so a dropped engine is freed.
    __call__ = kernel

    def __repr__(self) -> str:
        return self._identity.hex()[:8]


_REMEDY = "Shorten the horizon, use fewer states, or use fewer threads."


def memory_limit() -> int:
    """What all threads together may use as scratch: half the memory that this process can have."""
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            total = min(total, int(Path("/sys/fs/cgroup", name).read_text()))
    return total // 2


def check_size(model: Model) -> None:
    """Refuses, before the slow work of differentiating, what surely cannot fit."""
    nz, limit = model.nx + model.nu, memory_limit()
    needed = 8 * model.stages * (model.nx * (nz + model.nx) + model.nu * nz)
    if needed > limit:
        raise MemoryError(
            f"The problem is too large: its Riccati factors alone need {needed >> 20} MiB, and the "
            f"limit on scratch memory is {limit >> 20} MiB. {_REMEDY}"
        )


def _digest(tree: Any) -> bytes:
    digest = hashlib.blake2b(digest_size=16)

    def add(node: Any) -> None:
        if isinstance(node, np.ndarray):
            digest.update(repr(node.shape).encode() + node.tobytes())
        elif isinstance(node, list | tuple):
            digest.update(f"[{len(node)}".encode())
            for child in node:
                add(child)
        else:
            digest.update(f"{node!r},".encode())

    add(tree)
    return digest.digest()
