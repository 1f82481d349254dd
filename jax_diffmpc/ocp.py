"""The problem classes. Stating one calls its functions once, so mistakes show at once."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

import casadi as ca
import cloudpickle
import numpy as np

from jax_diffmpc.checks import check_callable, check_choice, check_count, describe
from jax_diffmpc.modeling.chain import Phase, Rates, chained, single_stage
from jax_diffmpc.modeling.functions import Scope, StatedFunction, unrolling
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.statement import SegmentBuilder
from jax_diffmpc.problems.integrators import Integrator
from jax_diffmpc.problems.parameters import Leaf, Parameters, PerStage
from jax_diffmpc.problems.terms import Constraint, Integral, LeastSquares
from jax_diffmpc.version import check_stamp, stamped

Language = Literal["jax", "casadi"]
Bounds = tuple[Any, Any] | None
CostFunction = Callable[..., Any] | LeastSquares

# Far beyond any use, and small enough to refuse before anything is allocated.
_MAX_HORIZON = 1_000_000


class _Problem:
    """What the solver needs of any problem."""

    _model: Model
    _parameters: Parameters
    _phases: tuple[Phase, ...]  # an NLP has none
    # For each phase, its scope and the functions that the model is made of.
    _stated: tuple[tuple[Scope, tuple[StatedFunction, ...]], ...]

    def _set(self, **attributes: Any) -> None:
        for name, value in attributes.items():
            object.__setattr__(self, name, value)

    def _set_phases(self, *phases: Phase) -> None:
        self._set(_phases=phases, _model=chained(phases, has_u_previous=False))

    def _model_for(self, has_u0: bool, has_u_previous: bool) -> Model:
        model = chained(self._phases, has_u_previous) if has_u_previous else self._model
        return model.with_first_control_given() if has_u0 else model

    def _match(self, params: Any) -> list[Any]:
        """A call's value for each of the model's parameters, or None for its default."""
        values = self._parameters.match(params)
        return values + [None] * (len(self._model.parameters) - len(values))

    @functools.cached_property
    def _unrolled(self) -> Any:
        """The same problem in scalars alone, for solvers that take it from CasADi."""
        parameters = (p for p in self._model.parameters if not p.leaf.free)
        has_all = all(p.symbols.numel() == p.leaf.size for p in parameters)
        if has_all and not self._model.derived:
            return self
        with unrolling():
            return self._stated_again()

    def _stated_again(self) -> Any:
        return replace(self)  # type: ignore[type-var]

    def __reduce__(self) -> tuple[Any, ...]:
        # cloudpickle carries lambdas, which pickle cannot.
        arguments = {f.name: getattr(self, f.name) for f in fields(self)}  # type: ignore[arg-type]
        return stamped(_state_again, type(self), cloudpickle.dumps(arguments))


def _state_again(kind: type, arguments: bytes) -> Any:
    return kind(**cloudpickle.loads(arguments))


def _restate(*_: Any) -> None:
    """Pickles that have no stamp look for this name in this module."""
    check_stamp(None)


@dataclass(frozen=True, eq=False, kw_only=True)
class OCP(_Problem):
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
            constraints=_constraints("constraints", self.constraints),
            terminal_constraints=_constraints("terminal_constraints", self.terminal_constraints),
            initial_constraints=_constraints("initial_constraints", self.initial_constraints),
            _parameters=Parameters(self.params, self.horizon + 1),
        )
        scope = Scope(self.language, self._parameters, self._declare_stage_data())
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
        self._set_phases(Phase(scope, *segments, self._rates(scope), self._free_entries()))
        self._set(_stated=((scope, tuple(scope.functions.values())),))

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


@dataclass(frozen=True, eq=False)
class MultiPhaseOCP(_Problem):
    """`OCP`s in sequence, each with its own functions and dimensions.

    `transitions[i](x, p)` maps the last state of phase i to the first state of phase i + 1. It is
    written in phase i's language and sees its parameters; None is the identity. Every phase's
    terminal cost and constraints apply to its own last state. A call's `params`, and each of the
    solution's `x`, `u`, `free`, `multipliers` and `slacks`, is a tuple with an entry a phase.
    """

    phases: Sequence[OCP]
    transitions: Sequence[Callable[..., Any] | None] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        phases = self.phases
        if not isinstance(phases, Sequence) or not phases or {type(p) for p in phases} != {OCP}:
            raise TypeError(
                f"phases must be a list of one or more OCPs, but got {describe(phases)}."
            )
        transitions = [None] * (len(phases) - 1) if self.transitions is None else self.transitions
        if not isinstance(transitions, Sequence) or len(transitions) != len(phases) - 1:
            raise ValueError(
                f"transitions must be a list with {len(phases) - 1} entries, one between each two "
                f"phases, but got {describe(transitions)}."
            )
        self._set(phases=tuple(phases), transitions=tuple(transitions))

        linked, stated = [], []
        for index, ocp in enumerate(phases):
            if any(ocp is earlier for earlier in phases[:index]):
                ocp = replace(ocp)  # a phase used twice needs symbols of its own
            ((scope, functions),), (phase,) = ocp._stated, ocp._phases
            if index < len(transitions):
                state = _transition(
                    scope, index, transitions[index], phase.last.x, phases[index + 1]
                )
                phase = phase._replace(last=replace(phase.last, next_state=state))
                if transitions[index] is not None:
                    functions += (scope.functions[f"transitions[{index}]"],)
            linked.append(phase)
            stated.append((scope, functions))
        self._set_phases(*linked)
        self._set(_stated=tuple(stated))

    def _stated_again(self) -> Any:
        return replace(self, phases=[replace(phase) for phase in self.phases])

    @property
    def params(self) -> tuple[Any, ...]:
        return tuple(phase.params for phase in self.phases)

    def _match(self, params: Any) -> list[Any]:
        if params is None:
            params = [None] * len(self.phases)
        if not isinstance(params, tuple | list) or len(params) != len(self.phases):
            raise ValueError(
                f"params must be a tuple with an entry for each of the {len(self.phases)} phases, "
                f"but got {describe(params)}."
            )
        pairs = zip(self.phases, params, strict=True)
        return [value for phase, given in pairs for value in phase._match(given)]


@dataclass(frozen=True, eq=False, kw_only=True)
class NLP(_Problem):
    """Minimise `objective(z, p)` over `n` variables, subject to `bounds` and `constraints`."""

    n: int
    objective: CostFunction = field(repr=False)
    params: Any = field(default=None, repr=False)
    bounds: Bounds = field(default=None, repr=False)
    constraints: Sequence[Constraint] = field(default=(), repr=False)
    language: Language = "jax"

    def __post_init__(self) -> None:
        check_choice("language", self.language, ("jax", "casadi"))
        self._set(
            n=check_count("n", self.n, 1),
            constraints=_constraints("constraints", self.constraints),
            _parameters=Parameters(self.params, None),
        )
        scope = Scope(self.language, self._parameters, None)
        # The solver sees a single stage, with z for its control.
        z = ca.SX.sym("z", self.n)
        stage = SegmentBuilder(scope, 1, z=z)
        stage.set_cost(self.objective, "objective")
        stage.add_bounds("bounds", z, self.bounds)
        stage.add_constraints("constraints", self.constraints)
        stage.add_free_bounds()
        self._set(_phases=(), _model=single_stage(scope, stage.build()))
        self._set(_stated=((scope, tuple(scope.functions.values())),))


def _constraints(name: str, constraints: Any) -> tuple[Constraint, ...]:
    if not isinstance(constraints, Sequence) or not all(
        isinstance(constraint, Constraint) for constraint in constraints
    ):
        raise TypeError(f"{name} must be a list of Constraints, but got {describe(constraints)}.")
    return tuple(constraints)


def _transition(scope: Scope, index: int, transition: Any, x: ca.SX, following: OCP) -> ca.SX:
    name = f"transitions[{index}]"
    if transition is not None:
        check_callable(name, transition, "(x, p)")
        return scope.vector(transition, name, x, size=following.nx)
    if x.numel() != following.nx:
        raise ValueError(
            f"{name} must be a function, since nx changes from {x.numel()} to {following.nx}."
        )
    return x
