"""A nonlinear program with no stages."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca

from jax_diffmpc.modeling.chain import single_stage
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
from jax_diffmpc.terms.costs_and_constraints import Constraint
from jax_diffmpc.terms.parameters import Parameters
from jax_diffmpc.validation import check_choice, check_count


@dataclass(frozen=True, eq=False, kw_only=True)
class NLP(Problem):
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
            constraints=as_constraints("constraints", self.constraints),
        )
        scope = Scope(self.language, Parameters(self.params, None), None)
        # The solver sees a single stage, with z for its control.
        z = ca.SX.sym("z", self.n)
        stage = SegmentBuilder(scope, 1, z=z)
        stage.set_cost(self.objective, "objective")
        stage.add_bounds("bounds", z, self.bounds)
        stage.add_constraints("constraints", self.constraints)
        stage.add_free_bounds()
        model, functions = single_stage(scope, stage.build()), tuple(scope.functions.values())
        self._set(_statement=Statement(model, (scope,), (functions,)))
