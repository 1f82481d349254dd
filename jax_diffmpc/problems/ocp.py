"""An optimal control problem of one phase."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from jax_diffmpc.modeling.chain import Phase, Rates, chained
from jax_diffmpc.modeling.functions import Scope
from jax_diffmpc.modeling.segment_builder import SegmentBuilder
from jax_diffmpc.problems.problem import (
    Bounds,
    CostFunction,
    Language,
    Problem,
    Statement,
    as_constraints,
)
from jax_diffmpc.terms.costs_and_constraints import Constraint, Integral
from jax_diffmpc.terms.integrators import Integrator
from jax_diffmpc.terms.parameters import Leaf, Parameters, PerStage
from jax_diffmpc.validation import check_choice, check_count, describe

# Far beyond any use, and small enough to refuse before anything is allocated.
_MAX_HORIZON = 1_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class OCP(Problem):
    """An optimal control problem over `horizon` = N stages:

        minimise    sum over n < N of stage_cost(x_n, u_n, p_n)  +  terminal_cost(x_N, p_N)
        subject to  x_0 = x0,  x_{n+1} = dynamics(x_n, u_n, p_n),  the bounds and the constraints.

    `params` is a pytree of arrays that gives each parameter's shape and default. `u_bounds` and
    `x_bounds` are pairs `(lower, upper)` for stages 0..N-1 and 1..N. `language` says whether the
    functions receive JAX arrays or CasADi symbols. `stage_data` is a dict of constant arrays with
    a leading axis of N + 1; the functions find their stage's slice in `p`, beside the parameters.

    `free_x0` lets the solver choose the first state, or some of its entries. `initial_cost(x, p)`
    and `initial_constraints` are on that state. `rate_cost(du, p)` and `rate_bounds` are on
    du = u_n - u_{n-1}, and apply at stage 0 only if a call gives `u_previous`.
    """

    horizon: int
    nx: int
    nu: int
    dynamics: Callable[..., Any] | Integrator = field(repr=False)
    stage_cost: CostFunction | Integral = field(repr=False)
    terminal_cost: CostFunction | None = field(default=None, repr=False)
    params: Any = field(default=None, repr=False)
    u_bounds: Bounds = field(default=None, repr=False)
    x_bounds: Bounds = field(default=None, repr=False)
    constraints: Sequence[Constraint] = field(default=(), repr=False)
    terminal_constraints: Sequence[Constraint] = field(default=(), repr=False)
    language: Language = "jax"
    stage_data: Mapping[str, Any] | None = field(default=None, repr=False)
    free_x0: bool | Sequence[bool] = field(default=False, repr=False)
    initial_cost: CostFunction | None = field(default=None, repr=False)
    initial_constraints: Sequence[Constraint] = field(default=(), repr=False)
    rate_cost: CostFunction | None = field(default=None, repr=False)
    rate_bounds: Bounds = field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_choice("language", self.language, ("jax", "casadi"))
        if check_count("horizon", self.horizon, 1) > _MAX_HORIZON:
            raise ValueError(f"horizon must be at most {_MAX_HORIZON}, but got {self.horizon}.")
        self._set(
            horizon=int(self.horizon),
            nx=check_count("nx", self.nx, 1),
            nu=check_count("nu", self.nu, 0),
            constraints=as_constraints("constraints", self.constraints),
            terminal_constraints=as_constraints("terminal_constraints", self.terminal_constraints),
            initial_constraints=as_constraints("initial_constraints", self.initial_constraints),
        )
        params = Parameters(self.params, self.horizon + 1)
        scope = Scope(self.language, params, self._declare_stage_data())
        x, u = ca.SX.sym("x", self.nx), ca.SX.sym("u", self.nu)

        running = SegmentBuilder(scope, self.horizon, x=x, u=u)
        running.set_dynamics(self.dynamics)
        running.set_cost(self.stage_cost, "stage_cost")
        running.add_bounds("u_bounds", u, self.u_bounds)
        running.add_bounds("x_bounds", x, self.x_bounds)
        running.add_constraints("constraints", self.constraints)

        last = SegmentBuilder(scope, 1, x=x)
        if self.terminal_cost is not None:
            last.set_cost(self.terminal_cost, "terminal_cost")
        last.add_bounds("x_bounds", x, self.x_bounds)
        last.add_constraints("terminal_constraints", self.terminal_constraints)

        opening = self._opening(scope, x)
        (opening or running).add_free_bounds()
        segments = opening.build() if opening else None, running.build(), last.build()
        phases = (Phase(scope, *segments, self._rates(scope), self._free_entries()),)
        model, functions = chained(phases, has_u_previous=False), tuple(scope.functions.values())
        self._set(_statement=Statement(model, (scope,), (functions,), phases))

    def _opening(self, scope: Scope, x: ca.SX) -> SegmentBuilder | None:
        if self.initial_cost is None and not self.initial_constraints:
            return None
        opening = SegmentBuilder(scope, 1, x=x)
        if self.initial_cost is not None:
            opening.set_cost(self.initial_cost, "initial_cost")
        opening.add_constraints("initial_constraints", self.initial_constraints)
        return opening

    def _rates(self, scope: Scope) -> Rates | None:
        if self.rate_cost is None and self.rate_bounds is None:
            return None
        if self.nu == 0:
            raise ValueError("rate_cost and rate_bounds are on the controls, but nu is 0.")
        terms, is_later = SegmentBuilder(scope, self.horizon, du=ca.SX.sym("du", self.nu)), ca.SX(1)
        if self.rate_cost is not None:
            terms.set_cost(self.rate_cost, "rate_cost")
            flags = np.minimum(np.arange(self.horizon + 1.0), 1)
            is_later = scope.declare(Leaf("the stage's number", (), True, flags)).values
        terms.add_bounds("rate_bounds", terms.u, self.rate_bounds)
        return Rates(terms.build(), is_later)

    def _free_entries(self) -> np.ndarray:
        flags = np.asarray(self.free_x0, dtype=object)
        if flags.shape not in ((), (self.nx,)) or not all(
            isinstance(flag, bool | np.bool_) for flag in flags.flat
        ):
            raise TypeError(
                f"free_x0 must be True, False or {self.nx} booleans, one for each state, but got "
                f"{describe(self.free_x0)}."
            )
        return np.broadcast_to(flags, self.nx).astype(bool)

    def _declare_stage_data(self) -> Parameters | None:
        if self.stage_data is None:
            return None
        if not all(isinstance(tree, Mapping | None) for tree in (self.stage_data, self.params)):
            raise TypeError("With stage_data, both it and params must be dicts.")
        if clash := set(self.stage_data) & set(self.params or ()):
            raise ValueError(f"stage_data and params both have the keys {sorted(clash)}.")
        tree = {key: PerStage(value, stacked=True) for key, value in self.stage_data.items()}
        return Parameters(tree, self.horizon + 1, "stage_data")
