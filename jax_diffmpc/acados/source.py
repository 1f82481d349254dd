"""One phase of an acados problem, read the same way whatever the version, and never changed.

The functions made here hold CasADi functions and arrays only, so that the problem pickles.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from jax_diffmpc.inlining import call_model
from jax_diffmpc.problems.parameters import PerStage

StageFunction = Callable[[ca.SX, ca.SX, Any], ca.SX]


def is_empty(value: Any) -> bool:
    if isinstance(value, ca.SX | ca.MX | ca.DM):
        return value.is_empty()
    return value is None or np.size(value) == 0


def vector(owner: Any, name: str) -> np.ndarray:
    """A numeric field. It is empty where it is not set, or where this version lacks it."""
    value = getattr(owner, name, None)
    if isinstance(value, ca.SX | ca.MX):
        raise unsupported(name, "it is symbolic. Use an EXTERNAL cost instead")
    return np.zeros(0) if is_empty(value) else np.array(value, dtype=np.float64).ravel()


def sized(owner: Any, name: str, *shape: int) -> np.ndarray:
    values = vector(owner, name)
    given = np.shape(getattr(owner, name)) if values.size else (0,)
    if values.size != np.prod(shape) or (len(shape) == 2 and values.size and given != shape):
        raise ValueError(f"{name} must have shape {shape}, but has shape {given}.")
    return values.reshape(shape)


def unsupported(name: str, reason: str) -> NotImplementedError:
    return NotImplementedError(f"from_ocp cannot honour {name}: {reason}.")


def parameter_column(p: Any) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *(p[key] for key in ("p", "p_global") if key in p))


@dataclass(eq=False)
class Source:
    """acados's objects for the phase, and the `params` and `stage_data` that are found in them."""

    model: Any
    cost: Any
    constraints: Any
    scaling: np.ndarray  # of the costs, at each stage and at the last state
    is_first: bool
    is_last: bool
    params: dict[str, Any] = field(default_factory=dict)
    stage_data: dict[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.model.x, ca.SX | ca.MX):
            raise ValueError("model.x must be a casadi.SX or a casadi.MX.")
        self.horizon = self.scaling.size - 1
        self.nx, self.nu = self.symbol("x").numel(), self.symbol("u").numel()

    def symbol(self, name: str) -> Any:
        value = getattr(self.model, name, None)
        return type(self.model.x)(0, 1) if is_empty(value) else ca.vec(value)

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

    def function(self, name: str, *arguments: str) -> ca.Function:
        """The expression `model.<name>` as a function of `arguments` and `parameter_column`."""
        expression = getattr(self.model, name, None)
        if is_empty(expression):
            raise ValueError(f"model.{name} is needed, but is not set.")
        inputs = [self.symbol(argument) for argument in arguments]
        inputs.append(ca.vertcat(self.symbol("p"), self.symbol("p_global")))
        output = ca.densify(ca.vec(type(self.model.x)(expression)))
        function = ca.Function(name, inputs, [output], {"allow_free": True})
        if function.has_free():
            known = [f"model.{s}" for s in ("u", "z", "t", "xdot") if s not in arguments]
            used = [
                s for s in known if ca.depends_on(output, self.symbol(s.removeprefix("model.")))
            ]
            names = ", ".join(used or function.get_free())
            raise unsupported(f"model.{name}", f"it depends on {names}")
        with contextlib.suppress(RuntimeError):  # what does not expand is inlined at the call
            function = function.expand()
        return function

    def stage_function(self, name: str) -> StageFunction:
        """`model.<name>` as a function of `(x, u, p)`. A terminal one ignores u."""
        if name.endswith("_e"):
            terminal = self.function(name, "x")
            return lambda x, u, p: call_model(terminal, name, x, parameter_column(p))
        function = self.function(name, "x", "u")
        return lambda x, u, p: call_model(function, name, x, u, parameter_column(p))


def at_the_end(function: StageFunction) -> Callable[[ca.SX, Any], ca.SX]:
    return lambda x, p: function(x, ca.SX(0, 1), p)
