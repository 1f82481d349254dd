"""One phase of an acados problem, read the same way whatever the version, and never changed.

The functions made here hold CasADi functions and arrays only, so that the problem pickles.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from jax_diffmpc.acados.conventions import is_empty
from jax_diffmpc.inlining import call_model
from jax_diffmpc.terms.parameters import PerStage

StageFunction = Callable[[ca.SX, ca.SX, Any], ca.SX]


def is_symbolic(value: Any) -> bool:
    return isinstance(value, ca.SX | ca.MX) and bool(ca.symvar(value))


def vector(owner: Any, name: str) -> np.ndarray:
    """A numeric field. It is empty where it is not set, or where this version lacks it."""
    value = getattr(owner, name, None)
    if is_empty(value):
        return np.zeros(0)
    if is_symbolic(value):
        raise unsupported(name, "it is symbolic")
    return np.array(ca.evalf(value) if isinstance(value, ca.SX | ca.MX) else value, float).ravel()


def sized(owner: Any, name: str, *shape: int) -> np.ndarray:
    values = vector(owner, name)
    given = tuple(np.shape(getattr(owner, name))) if values.size else (0,)
    if values.size != np.prod(shape) or (len(shape) == 2 and values.size and given != shape):
        raise ValueError(f"{name} must have shape {shape}, but has shape {given}.")
    return values.reshape(shape)


def unsupported(name: str, reason: str) -> NotImplementedError:
    return NotImplementedError(f"from_ocp cannot honour {name}: {reason}.")


def parameter_column(p: Any) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *(p[key] for key in ("p", "p_global") if key in p))


@dataclass(eq=False)
class SourcePhase:
    """acados's objects for the phase, and the `params` and `stage_data` that are found in them."""

    model: Any
    cost: Any
    constraints: Any
    scaling: np.ndarray  # of the costs, at each stage and at the last state
    is_first: bool
    is_last: bool
    is_implicit: bool  # only then has z a value
    params: dict[str, Any] = field(default_factory=dict)
    stage_data: dict[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.model.x, ca.SX | ca.MX):
            raise ValueError("model.x must be a casadi.SX or a casadi.MX.")
        self.horizon = self.scaling.size - 1
        self.nx, self.nu, self.nz = (self.symbol(name).numel() for name in "xuz")
        self.padded_nx = self.nx  # more in a phase that maps to a larger state

    def symbol(self, name: str) -> Any:
        value = getattr(self.model, name, None)
        return type(self.model.x)(0, 1) if is_empty(value) else ca.vec(value)

    def uses(self, expression: Any, name: str) -> bool:
        """Whether `model.<name>` occurs in the expression."""
        found = set(map(hash, ca.symvar(type(self.model.x)(expression))))
        return any(hash(symbol) in found for symbol in ca.symvar(self.symbol(name)))

    def declare_parameters(self, p: Any, p_global: Any) -> None:
        fields = ("p", "parameter_values", p), ("p_global", "p_global_values", p_global)
        for key, name, values in fields:
            size, values = self.symbol(key).numel(), np.array(values, dtype=np.float64).ravel()
            if values.size != size:
                raise ValueError(f"{name} must have {size} entries, but has {values.size}.")
            if size:
                self.params[key] = PerStage(values) if key == "p" else values

    def constant(self, name: str, table: np.ndarray, stages: Sequence[int]) -> Callable[[Any], Any]:
        """A function of p that gives `table[n]` at each stage n of `stages`, which are in order."""
        if (table[stages] == table[stages[0]]).all():
            value = ca.DM(table[stages[0]])
            return lambda p: value
        table = table[np.clip(np.arange(self.horizon + 1), stages[0], stages[-1])]
        missing = np.isinf(table)
        self.stage_data[name] = np.where(missing, 0.0, table)
        if not missing.any():
            return lambda p: p[name]
        # The solver takes no infinite input, so a flag stands for a missing bound.
        flag, infinite = f"{name} is infinite", float(table[missing][0])
        self.stage_data[flag] = missing * 1.0
        return lambda p: ca.if_else(p[flag], infinite, p[name])

    def placeholder(self, name: str) -> Callable[[Any], Any]:
        """Reads "xdot", "z" or "t" from p. The integrator puts its own values in their place."""
        size = self.symbol(name).numel()
        if self.horizon == 0:
            return lambda p: ca.SX.zeros(size)
        self.stage_data.setdefault(name, np.zeros((self.horizon + 1, size)))
        return lambda p: p[name]

    def expression(self, name: str) -> Any:
        """The field "model.<name>" or "cost.<name>", as a column."""
        owner, _, attribute = name.partition(".")
        value = getattr(getattr(self, owner), attribute, None)
        if is_empty(value):
            raise ValueError(f"{name} is needed, but is not set.")
        return ca.densify(ca.vec(type(self.model.x)(value)))

    def function(self, name: str, *arguments: str) -> Callable[..., ca.SX]:
        """That field as a function of the model's `arguments`, and then of p."""
        output = self.expression(name)
        inputs = [self.symbol(argument) for argument in arguments]
        inputs.append(ca.vertcat(self.symbol("p"), self.symbol("p_global")))
        function = ca.Function(name.partition(".")[2], inputs, [output], {"allow_free": True})
        if function.has_free():
            others = [s for s in ("x", "u", "z", "t", "xdot") if s not in arguments]
            used = [f"model.{s}" for s in others if self.uses(output, s)]
            raise unsupported(name, f"it depends on {', '.join(used or function.get_free())}")
        with contextlib.suppress(RuntimeError):  # what does not expand is inlined at the call
            function = function.expand()
        return lambda *values: _call(function, name, *values[:-1], parameter_column(values[-1]))

    def stage_function(self, name: str, *optional: str) -> StageFunction:
        """That field as a function of `(x, u, p)`. It may use the `optional` "xdot", "z" and "t".

        A terminal one ignores u.
        """
        is_terminal, nx, output = name.endswith("_e"), self.nx, self.expression(name)
        if is_terminal or not self.is_implicit:
            optional = tuple(symbol for symbol in optional if symbol != "z")
        used = [symbol for symbol in optional if self.uses(output, symbol)]
        readers = [self.placeholder(symbol) for symbol in used]
        if is_terminal:
            terminal = self.function(name, "x", *used)
            return lambda x, u, p: terminal(x, *(read(p) for read in readers), p)
        function = self.function(name, "x", "u", *used)
        return lambda x, u, p: function(x[:nx], u, *(read(p) for read in readers), p)

    def linear_function(self, owner: Any, size: int, of_x: str, of_u: str | None) -> StageFunction:
        """The sum of two matrices, given by their fields' names, times x and u."""
        nx, states = self.nx, ca.sparsify(ca.DM(sized(owner, of_x, size, self.nx)))
        if of_u is None or self.nu == 0:
            return lambda x, u, p: states @ x[:nx]
        controls = ca.sparsify(ca.DM(sized(owner, of_u, size, self.nu)))
        return lambda x, u, p: states @ x[:nx] + controls @ u


def _call(function: ca.Function, name: str, *arguments: Any) -> ca.SX:
    try:
        return call_model(function, "it", *map(ca.SX, arguments))
    except TypeError as error:
        raise unsupported(name, str(error).rstrip(".")) from error


def at_the_end(function: StageFunction) -> Callable[[ca.SX, Any], ca.SX]:
    return lambda x, p: function(x, ca.SX(0, 1), p)
