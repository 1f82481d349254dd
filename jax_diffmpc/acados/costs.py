"""acados's costs as ours. acados multiplies each by its stage's `cost_scaling`, or time step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from jax_diffmpc.acados.source import (
    Source,
    StageFunction,
    at_the_end,
    is_empty,
    parameter_column,
    sized,
    unsupported,
    vector,
)
from jax_diffmpc.problems.parameters import PerStage
from jax_diffmpc.problems.terms import LeastSquares

_NUMBERS = ("W", "Vx", "Vu", "Vz", "yref")
_EXPRESSIONS = ("cost_y_expr", "cost_expr_ext_cost", "cost_psi_expr", "cost_r_in_psi_expr")


class _Term(NamedTuple):
    """A cost's value, or its residual if `weight` is the key of its W in `params`."""

    function: StageFunction
    weight: str | None = None

    def value(self, x: ca.SX, u: ca.SX, p: Any) -> ca.SX:
        result = self.function(x, u, p)
        return result if self.weight is None else ca.bilin(p[self.weight], result) / 2


def stage_cost(source: Source) -> Any:
    running = range(source.horizon)
    scaling = source.constant("cost_scaling", source.scaling, running)
    first = _read(source, "_0") if _has_initial_cost(source) else None
    path = _read(source, "") if first is None or source.horizon > 1 else first
    if first is None or first is path:
        return _scaled(path, scaling, lambda function: function)

    flag = source.constant("is_first", (np.arange(source.horizon + 1) == 0) * 1.0, running)
    if first.weight is None or path.weight is None:
        return lambda x, u, p: (
            scaling(p)
            * (_only_if(flag(p), first.value, x, u, p) + _only_if(1 - flag(p), path.value, x, u, p))
        )
    return LeastSquares(
        lambda x, u, p: ca.vertcat(
            _only_if(flag(p), first.function, x, u, p),
            _only_if(1 - flag(p), path.function, x, u, p),
        ),
        lambda p: scaling(p) * ca.diagcat(p[first.weight], p[path.weight]),
    )


def terminal_cost(source: Source) -> Any:
    if not source.is_last:
        return None
    scaling = float(source.scaling[-1])
    return _scaled(_read(source, "_e"), lambda p: scaling, at_the_end)


def _scaled(term: _Term, scaling: Callable[[Any], Any], adapt: Callable[[Any], Any]) -> Any:
    if term.weight is None:
        return adapt(lambda x, u, p: scaling(p) * term.function(x, u, p))
    return LeastSquares(adapt(term.function), lambda p: scaling(p) * p[term.weight])


def _only_if(condition: ca.SX, function: StageFunction, x: ca.SX, u: ca.SX, p: Any) -> ca.SX:
    """Zero at other stages, even if `function` is NaN there.

    The arguments are masked as well as the result, which keeps NaN out of reverse derivatives.
    """

    def mask(value: ca.SX) -> ca.SX:
        return ca.if_else(condition, value, 0)

    return mask(function(mask(x), mask(u), {key: mask(value) for key, value in p.items()}))


def _has_initial_cost(source: Source) -> bool:
    """Building a solver copies the path's cost to stage 0. Such a copy does not count."""
    cost, model = source.cost, source.model
    if not source.is_first or cost.cost_type_0 is None:
        return False

    def same(name: str) -> bool:
        initial, path = getattr(model, name + "_0"), getattr(model, name)
        if is_empty(initial) or is_empty(path):
            return is_empty(initial) and is_empty(path)
        initial, path = type(model.x)(initial), type(model.x)(path)
        return initial.shape == path.shape and bool(ca.is_equal(initial, path))

    return not (
        (cost.cost_type_0, cost.cost_ext_fun_type_0) == (cost.cost_type, cost.cost_ext_fun_type)
        and all(np.array_equal(vector(cost, f"{n}_0"), vector(cost, n)) for n in _NUMBERS)
        and all(map(same, _EXPRESSIONS))
    )


def _read(source: Source, suffix: str) -> _Term:
    cost = source.cost
    kind = getattr(cost, f"cost_type{suffix}")
    if getattr(cost, f"cost_ext_fun_type{suffix}") != "casadi":
        raise unsupported(f"cost.cost_ext_fun_type{suffix}", "the cost is written in C")
    if kind in ("EXTERNAL", "AUTO"):
        return _Term(source.stage_function(f"cost_expr_ext_cost{suffix}"))
    if kind not in ("LINEAR_LS", "NONLINEAR_LS", "CONVEX_OVER_NONLINEAR"):
        raise unsupported(f"cost.cost_type{suffix}", f"{kind} is not known")

    if kind == "LINEAR_LS":
        if is_empty(getattr(cost, f"W{suffix}")):
            return _Term(lambda x, u, p: ca.SX(0))
        size = len(getattr(cost, f"W{suffix}"))
        output = _linear_output(source, suffix, size)
    else:
        output = source.stage_function(f"cost_y_expr{suffix}")
        size = getattr(source.model, f"cost_y_expr{suffix}").numel()
    reference = sized(cost, f"yref{suffix}", size)
    source.params[f"yref{suffix}"] = reference if suffix else PerStage(reference)

    def residual(x: ca.SX, u: ca.SX, p: Any) -> ca.SX:
        return output(x, u, p) - p[f"yref{suffix}"]

    if kind == "CONVEX_OVER_NONLINEAR":
        outer = source.function(f"cost_psi_expr{suffix}", f"cost_r_in_psi_expr{suffix}")
        return _Term(lambda x, u, p: outer(residual(x, u, p), parameter_column(p)))
    weight = source.params[f"W{suffix}"] = sized(cost, f"W{suffix}", size, size)
    if not np.allclose(weight, weight.T, rtol=1e-9, atol=1e-12 * np.abs(weight).max()):
        raise unsupported(f"cost.W{suffix}", "it is not symmetric")
    return _Term(residual, f"W{suffix}")


def _linear_output(source: Source, suffix: str, size: int) -> StageFunction:
    if source.symbol("z").numel() and vector(source.cost, f"Vz{suffix}").any():
        raise unsupported(f"cost.Vz{suffix}", "algebraic variables may occur in the dynamics only")
    of_x = ca.sparsify(ca.DM(sized(source.cost, f"Vx{suffix}", size, source.nx)))
    if suffix == "_e" or source.nu == 0:
        return lambda x, u, p: of_x @ x
    of_u = ca.sparsify(ca.DM(sized(source.cost, f"Vu{suffix}", size, source.nu)))
    return lambda x, u, p: of_x @ x + of_u @ u
