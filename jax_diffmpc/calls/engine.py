"""A model made ready to run: its native problem, and a kernel for each kind of call."""

import hashlib
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jax_diffmpc.modeling.derivatives import Derivatives
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.ports import Port, default_parameters
from jax_diffmpc.modeling.sweeps import Sweeps, SweepTapes
from jax_diffmpc.native import Field, Mode, core

# CasADi's expression graphs must not be used by two threads at once.
CASADI_LOCK = threading.RLock()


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
    sweeps: SweepTapes
    ports: list[Port]
    defaults: np.ndarray
    settings: Settings


class Request(NamedTuple):
    """What calls need of a kernel. The sets have the indices of ports."""

    mode: Mode = Mode.SOLVE
    seeded: frozenset[int] = frozenset()  # the inputs that a derivative is in
    directed: frozenset[int] | None = None  # those along which it is differentiated again
    of_cost: bool = False  # that second derivative is of the cost alone


_SOLVE = Request()


class Kernel(core.Kernel):
    """It keeps the two serialised descriptions, from which any process can load it."""

    def __init__(self, problem: bytes, kernel: bytes) -> None:
        super().__init__(problem, kernel)
        self.descriptions = problem, kernel
        self.digest = hashlib.sha256(problem + kernel).hexdigest()


class Engine:
    """For `to_third_order`, see `Sweeps`."""

    def __init__(
        self,
        model: Model,
        to_third_order: Callable[[], Model],
        ports: list[Port],
        settings: Settings,
        transport: str,
    ) -> None:
        self.ports, self.transport = ports, transport
        self._settings, self._defaults = settings, default_parameters(model)
        self._parameters = frozenset(i for i, p in enumerate(ports) if p.field.is_parameter)
        with CASADI_LOCK:
            derivatives = Derivatives(model)
            self._problem = core.serialise(derivatives.description())
        self._sweeps = Sweeps(model, derivatives.lagrangians, to_third_order)
        self.kernels: dict[Request, Kernel] = {}
        self.compiled: dict[Any, Any] = {}  # the primitive's calls outside jit
        solver = self.kernel()
        self._name = solver.digest[:8]
        self.state_size = solver.state_size
        try:
            solver.scratch_bytes()
        except RuntimeError as error:
            raise MemoryError(f"{error} {_REMEDY}") from None

    def port_of(self, field: Field) -> int:
        """For a field that has only one."""
        return next(index for index, port in enumerate(self.ports) if port.field == field)

    def kernel(self, request: Request = _SOLVE) -> Kernel:
        """Its tapes are built when they are first needed."""
        seeded = request.seeded & self._parameters
        # An infinite slope spoils only its own gradient, but every tangent: 0 * inf is NaN.
        if seeded and request.mode == Mode.REVERSE:
            seeded = self._parameters
        directed = request.directed and request.directed & self._parameters
        request = request._replace(seeded=seeded, directed=directed)
        with CASADI_LOCK:
            if request not in self.kernels:
                sweeps = self._sweeps_for(request)
                own = KernelDescription(
                    request.mode, sweeps, self.ports, self._defaults, self._settings
                )
                self.kernels[request] = Kernel(self._problem, core.serialise(own))
            return self.kernels[request]

    def _sweeps_for(self, request: Request) -> SweepTapes:
        is_forward, seeded = request.mode == Mode.FORWARD, [self.ports[i] for i in request.seeded]
        if request.directed is None:
            return self._sweeps.first(is_forward, seeded)
        directed = [self.ports[index] for index in request.directed]
        return self._sweeps.second(is_forward, seeded, directed, request.of_cost)

    # JAX's caches hold a primitive's callable parameters weakly, so a dropped engine is freed.
    __call__ = kernel

    def __repr__(self) -> str:
        return self._name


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
