"""acados's costs as ours. acados multiplies each by its stage's `cost_scaling`, or time step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from jax_diffmpc.acados.conventions import is_empty
from jax_diffmpc.acados.importing.constraints import Penalties
from jax_diffmpc.acados.importing.slacks import Penalty
from jax_diffmpc.acados.importing.source import (
    SourcePhase,
    StageFunction,
    at_the_end,
    is_symbolic,
    sized,
    unsupported,
    vector,
)
from jax_diffmpc.terms.costs_and_constraints import Integral, LeastSquares
from jax_diffmpc.terms.parameters import PerStage

_NUMBERS = ("W", "Vx", "Vu", "Vz", "yref")
_EXPRESSIONS = ("cost_y_expr", "cost_expr_ext_cost", "cost_psi_expr", "cost_r_in_psi_expr")


class _Term(NamedTuple):
    """A cost's value, or its residual if it has a `weight`, which gives W for p."""

    function: StageFunction
    weight: Callable[[Any], ca.SX] | None = None

    def value(self, x: ca.SX, u: ca.SX, p: Any) -> ca.SX:
        result = self.function(x, u, p)
        return result if self.weight is None else ca.bilin(self.weight(p), result) / 2

    def plus(self, penalty: Penalty | None) -> "_Term":
        if penalty is None:
            return self
        return _Term(lambda x, u, p: self.value(x, u, p) + penalty.function(x, u, p))


def stage_cost(source: SourcePhase, penalties: Penalties) -> Any:
    """The cost at the start of each stage."""
    return _running_cost(source, penalties, source.scaling)


def integrated_cost(source: SourcePhase, penalties: Penalties, time_steps: np.ndarray) -> Integral:
    """acados scales the cost's mean over a stage."""
    for suffix, penalty in penalties.items():
        if suffix != "_e" and not penalty.is_constant:
            raise unsupported(
                "solver_options.cost_discretization",
                "an integrated cost does not combine with a slack that is shared or has no bound",
            )
    if not time_steps.all():
        raise unsupported("solver_options.time_steps", "a cost is integrated over no time")
    return Integral(_running_cost(source, penalties, source.scaling / np.append(time_steps, 1.0)))


def terminal_cost(source: SourcePhase, penalties: Penalties) -> Any:
    if not source.is_last:
        return None
    scaling = float(source.scaling[-1])
    return _scaled(_read(source, "_e").plus(penalties.get("_e")), lambda p: scaling, at_the_end)


def _running_cost(source: SourcePhase, penalties: Penalties, factors: np.ndarray) -> Any:
    running = range(source.horizon)
    scaling = source.constant("cost_scaling", factors, running)
    first = _read(source, "_0" if _has_initial_cost(source) else "")
    path = _read(source, "") if _has_initial_cost(source) and source.horizon > 1 else first
    if not source.is_first:
        first = path = path.plus(penalties.get(""))
    elif source.horizon == 1:
        first = path = first.plus(penalties.get("_0"))
    else:
        first, path = first.plus(penalties.get("_0")), path.plus(penalties.get(""))
    if first is path:
        return _scaled(path, scaling, lambda function: function)

    flag = source.constant("is_first", (np.arange(source.horizon + 1) == 0) * 1.0, running)
    first_weight, path_weight = first.weight, path.weight
    if first_weight is None or path_weight is None:
        return lambda x, u, p: (
            scaling(p)
            * (_only_if(flag(p), first.value, x, u, p) + _only_if(1 - flag(p), path.value, x, u, p))
        )
    return LeastSquares(
        lambda x, u, p: ca.vertcat(
            _only_if(flag(p), first.function, x, u, p),
            _only_if(1 - flag(p), path.function, x, u, p),
        ),
        lambda p: scaling(p) * ca.diagcat(first_weight(p), path_weight(p)),
    )


def _scaled(term: _Term, scaling: Callable[[Any], Any], adapt: Callable[[Any], Any]) -> Any:
    if (weight := term.weight) is None:
        return adapt(lambda x, u, p: scaling(p) * term.function(x, u, p))
    return LeastSquares(adapt(term.function), lambda p: scaling(p) * weight(p))


def _only_if(condition: ca.SX, function: StageFunction, x: ca.SX, u: ca.SX, p: Any) -> ca.SX:
    """Zero at other stages, even if `function` is NaN there.

    The arguments are masked as well as the result, which keeps NaN out of reverse derivatives.
    """

    def mask(value: ca.SX) -> ca.SX:
        return ca.if_else(condition, value, 0)

    return mask(function(mask(x), mask(u), {key: mask(value) for key, value in p.items()}))


def _has_initial_cost(source: SourcePhase) -> bool:
    """Building a solver copies the path's cost to stage 0. Such a copy does not count."""
    cost, model = source.cost, source.model
    if not source.is_first or cost.cost_type_0 is None:
        return False

    def same(owner: Any, name: str) -> bool:
        initial, path = getattr(owner, name + "_0"), getattr(owner, name)
        if is_empty(initial) or is_empty(path):
            return is_empty(initial) and is_empty(path)
        if not is_symbolic(initial) and not is_symbolic(path):
            return np.array_equal(vector(owner, name + "_0"), vector(owner, name))
        initial, path = type(model.x)(initial), type(model.x)(path)
        return initial.shape == path.shape and bool(ca.is_equal(initial, path))

    return not (
        (cost.cost_type_0, cost.cost_ext_fun_type_0) == (cost.cost_type, cost.cost_ext_fun_type)
        and all(same(cost, name) for name in _NUMBERS)
        and all(same(model, name) for name in _EXPRESSIONS)
    )


def _read(source: SourcePhase, suffix: str) -> _Term:
    cost = source.cost
    kind = getattr(cost, f"cost_type{suffix}")
    if getattr(cost, f"cost_ext_fun_type{suffix}") != "casadi":
        raise unsupported(f"cost.cost_ext_fun_type{suffix}", "the cost is written in C")
    if kind in ("EXTERNAL", "AUTO"):
        return _Term(source.stage_function(f"model.cost_expr_ext_cost{suffix}", "z"))
    if kind not in ("LINEAR_LS", "NONLINEAR_LS", "CONVEX_OVER_NONLINEAR"):
        raise unsupported(f"cost.cost_type{suffix}", f"{kind} is not known")

    has_no_output = kind == "LINEAR_LS" or is_empty(getattr(source.model, f"cost_y_expr{suffix}"))
    if kind.endswith("_LS") and has_no_output and is_empty(getattr(cost, f"W{suffix}")):
        return _Term(lambda x, u, p: ca.SX(0))
    if kind == "LINEAR_LS":
        size = getattr(cost, f"W{suffix}").shape[0]
        output = _linear_output(source, suffix, size)
    else:
        output = source.stage_function(f"model.cost_y_expr{suffix}", "z", "t")
        size = source.expression(f"model.cost_y_expr{suffix}").numel()
    reference = _reference(source, suffix, size)

    def residual(x: ca.SX, u: ca.SX, p: Any) -> ca.SX:
        return output(x, u, p) - reference(p)

    if kind != "CONVEX_OVER_NONLINEAR":
        return _Term(residual, _weight(source, suffix, size))
    name, argument = f"model.cost_psi_expr{suffix}", f"cost_r_in_psi_expr{suffix}"
    if not source.uses(source.expression(name), "t"):
        outer = source.function(name, argument)
        return _Term(lambda x, u, p: outer(residual(x, u, p), p))
    timed, time = source.function(name, argument, "t"), source.placeholder("t")
    return _Term(lambda x, u, p: timed(residual(x, u, p), time(p), p))


def _reference(source: SourcePhase, suffix: str, size: int) -> Callable[[Any], ca.SX]:
    name = f"yref{suffix}"
    if is_symbolic(getattr(source.cost, name)):
        return _of_parameters(source, name, (size, 1))
    values = sized(source.cost, name, size)
    source.params[name] = values if suffix else PerStage(values)
    return lambda p: p[name]


def _weight(source: SourcePhase, suffix: str, size: int) -> Callable[[Any], ca.SX]:
    name = f"W{suffix}"
    if is_symbolic(getattr(source.cost, name)):
        return _of_parameters(source, name, (size, size))
    weight = source.params[name] = sized(source.cost, name, size, size)
    if not np.allclose(weight, weight.T, rtol=1e-9, atol=1e-12 * np.abs(weight).max()):
        raise unsupported(f"cost.{name}", "it is not symmetric")
    return lambda p: p[name]


def _of_parameters(
    source: SourcePhase, name: str, shape: tuple[int, int]
) -> Callable[[Any], ca.SX]:
    """leap-c states W and yref in p and p_global, so they are no parameters of their own."""
    if (given := getattr(source.cost, name).shape) not in (shape, shape[::-1]):
        raise ValueError(f"{name} must have shape {shape}, but has shape {given}.")
    function = source.function(f"cost.{name}")
    return lambda p: ca.reshape(function(p), *shape)


def _linear_output(source: SourcePhase, suffix: str, size: int) -> StageFunction:
    of_u = None if suffix == "_e" else f"Vu{suffix}"
    output = source.linear_function(source.cost, size, f"Vx{suffix}", of_u)
    if not (source.nz and vector(source.cost, f"Vz{suffix}").any()):
        return output
    if not source.is_implicit:
        raise unsupported(f"cost.Vz{suffix}", "only an implicit integrator gives z a value")
    of_z = ca.sparsify(ca.DM(sized(source.cost, f"Vz{suffix}", size, source.nz)))
    z = source.placeholder("z")
    return lambda x, u, p: output(x, u, p) + of_z @ z(p)
