"""What the problem classes share, and what other modules may ask of a problem."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, Self, TypeVar

import cloudpickle

from jax_diffmpc.modeling.chain import Phase, chained
from jax_diffmpc.modeling.functions import Scope, StatedFunction, unrolling
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.terms.costs_and_constraints import Constraint, LeastSquares
from jax_diffmpc.validation import describe
from jax_diffmpc.version import stamped

Language = Literal["jax", "casadi"]
Bounds = tuple[Any, Any] | None
CostFunction = Callable[..., Any] | LeastSquares


@dataclass(frozen=True, eq=False)
class Statement:
    """A problem's functions as expressions. Each tuple has an entry for each phase."""

    model: Model
    scopes: tuple[Scope, ...]
    functions: tuple[tuple[StatedFunction, ...], ...]
    phases: tuple[Phase, ...] = ()  # an NLP has none, though it has a scope
    is_phased: bool = False  # `params` and a solution's fields are tuples

    def model_for(self, has_u0: bool, has_u_previous: bool) -> Model:
        model = chained(self.phases, has_u_previous) if has_u_previous else self.model
        return model.with_first_control_given() if has_u0 else model

    def by_phase(self, params: Any) -> Sequence[Any]:
        if params is None or not self.is_phased:
            return [params] * len(self.scopes)
        if not isinstance(params, tuple | list) or len(params) != len(self.scopes):
            raise ValueError(
                f"params must be a tuple with an entry for each of the {len(self.scopes)} phases, "
                f"but got {describe(params)}."
            )
        return params

    def match(self, params: Any) -> list[Any]:
        """A call's value for each of the model's parameters, or None for its default."""
        values: list[Any] = []
        for scope, given in zip(self.scopes, self.by_phase(params), strict=True):
            declared = scope.params.match(given)
            values += declared + [None] * (len(scope.leaves) - len(declared))
        return values


class Problem:
    """Its subclasses are frozen dataclasses, whose public attributes are the user's arguments."""

    _statement: Statement

    def _set(self, **attributes: Any) -> None:
        for name, value in attributes.items():
            object.__setattr__(self, name, value)

    def _stated_again(self) -> Self:
        return replace(self)  # type: ignore[type-var]

    @functools.cached_property
    def _unrolled(self) -> Self:
        with unrolling():
            return self._stated_again()

    def __reduce__(self) -> tuple[Any, ...]:
        # cloudpickle carries lambdas, which pickle cannot.
        arguments = {f.name: getattr(self, f.name) for f in fields(self)}  # type: ignore[arg-type]
        return stamped(_from_pickle, type(self), cloudpickle.dumps(arguments))


AnyProblem = TypeVar("AnyProblem", bound=Problem)


def statement_of(problem: Problem) -> Statement:
    return problem._statement


def stated_again(problem: AnyProblem) -> AnyProblem:
    """An equal problem, from new calls of its functions."""
    return problem._stated_again()


def unrolled(problem: AnyProblem) -> AnyProblem:
    """The same problem in scalars alone, for solvers that take it from CasADi."""
    model = statement_of(problem).model
    has_all = all(p.symbols.numel() == p.leaf.size for p in model.parameters if not p.leaf.free)
    return problem if has_all and not model.derived else problem._unrolled


def as_constraints(name: str, constraints: Any) -> tuple[Constraint, ...]:
    if not isinstance(constraints, Sequence) or not all(
        isinstance(constraint, Constraint) for constraint in constraints
    ):
        raise TypeError(f"{name} must be a list of Constraints, but got {describe(constraints)}.")
    return tuple(constraints)


def _from_pickle(kind: type, arguments: bytes) -> Any:
    return kind(**cloudpickle.loads(arguments))
