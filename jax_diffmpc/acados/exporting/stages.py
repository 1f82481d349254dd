"""One of our problems as the stages that acados has: a first, the inner ones and a last.

acados has no roots but those of its implicit integrator. It takes collocation as it is where it
can. Otherwise the stage becomes one implicit Euler step of a DAE, whose z has all the roots.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from jax_diffmpc.acados.conventions import SCHEMES
from jax_diffmpc.acados.importing.integrators import ImplicitRungeKutta
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.segment import Cost, Rows, Segment, total_cost, uses
from jax_diffmpc.problems.nlp import NLP
from jax_diffmpc.problems.ocp import OCP
from jax_diffmpc.problems.phases import MultiPhaseOCP
from jax_diffmpc.problems.problem import statement_of
from jax_diffmpc.terms.integrators import Collocation
from jax_diffmpc.translation import flattened, unknowns_of
from jax_diffmpc.validation import describe


class ImplicitForm(NamedTuple):
    """`residual = 0` over a stage of length one, in the problem's own symbols."""

    xdot: ca.SX
    z: ca.SX
    residual: ca.SX
    collocation_type: str
    node_counts: np.ndarray
    step_counts: np.ndarray


class ExportedStages(NamedTuple):
    """The rows of `running` are its own, then those of the opening, and then any that pin u0."""

    running: Segment
    last: Segment
    opening: Segment | None
    first_cost: Cost
    implicit: ImplicitForm | None
    free_x0: np.ndarray


def check_exportable(ocp: Any, caller: str) -> None:
    def refuse(what: str, remedy: str = "") -> None:
        raise NotImplementedError(
            f"{caller} cannot express {what} in acados. {remedy}"
            "As a nominal solver, dm.Ipopt serves every kind of problem."
        )

    if isinstance(ocp, MultiPhaseOCP | NLP):
        refuse(type(ocp).__name__, "It takes an OCP. ")
    if not isinstance(ocp, OCP):
        raise TypeError(f"ocp must be an OCP, but got {describe(ocp)}.")
    for leaf in statement_of(ocp).model.layout.free:
        refuse(f"{leaf.name}, which is Free,", "Make it a constant state with free_x0. ")
    for name in "rate_cost", "rate_bounds":
        if getattr(ocp, name) is not None:
            refuse(name, "Keep the previous control in the state. ")
    *opening, _, last = statement_of(ocp).model.segments
    if any(segment.roots for segment in opening):
        refuse("a root in initial_cost or initial_constraints")
    if last.roots:
        refuse("a root in terminal_cost or terminal_constraints", "Its last stage has no z. ")


def stages_of(ocp: OCP, model: Model) -> ExportedStages:
    """`model` is that of `ocp`, or its variant for calls with u0."""
    *openings, running, last = statement_of(ocp).model.segments
    opening = openings[0] if openings else None
    rows = list(running.rows)
    if model.given_control.numel():
        pinned = model.segments[len(openings)]
        rows = [
            replace(own, applies=np.vstack([first.applies, own.applies[1:]]))
            for own, first in zip(rows, pinned.rows, strict=True)
        ]
    rows += [_at_first_stage(own, running.count) for own in (opening.rows if opening else ())]
    if model.given_control.numel():
        rows.append(_at_first_stage(_pinning_rows(running.u, model.given_control), running.count))
    running = replace(running, rows=tuple(rows))

    implicit = _as_collocation(ocp, running) if running.roots else None
    if running.roots and implicit is None:
        running, implicit = _as_one_step(running)
    first_cost = running.cost
    if opening and ocp.initial_cost is not None:
        first_cost = total_cost([opening.cost, running.cost])
    stages = ExportedStages(
        running, last, opening, first_cost, implicit, statement_of(ocp).model.layout.is_free
    )
    return _padded(stages)


def _padded(stages: ExportedStages) -> ExportedStages:
    """Residuals that use z get as many entries as it has, with zeros added to either.

    acados keeps their slopes in z in memory of the transposed shape, and would overrun it.
    """
    running, form = stages.running, stages.implicit
    if form is None or running.cost.residual is None or not uses(running.cost.residual, form.z):
        return stages
    if uses(running.stacked(lambda rows: rows.value), form.z):
        return stages  # such a row needs z to have one entry
    size = max(form.z.numel(), stages.first_cost.columns()[1].numel())

    def padded(cost: Cost) -> Cost:
        missing = size - cost.columns()[1].numel()
        return total_cost([cost, Cost(ca.SX(0), ca.SX.zeros(missing), ca.SX.eye(missing))])

    spare = ca.SX.sym("spare", size - form.z.numel())
    return stages._replace(
        running=replace(running, cost=padded(running.cost)),
        first_cost=padded(stages.first_cost),
        implicit=form._replace(
            z=ca.vertcat(form.z, spare), residual=ca.vertcat(form.residual, spare)
        ),
    )


def _at_first_stage(rows: Rows, count: int) -> Rows:
    return replace(rows, applies=np.pad(rows.applies, ((0, count - 1), (0, 0))))


def _pinning_rows(u: ca.SX, given: ca.SX) -> Rows:
    """acados has one nu for all stages, so there the first control is fixed by an equality."""
    nu, zero = u.numel(), ca.SX.zeros(u.numel())
    applies = np.ones((1, nu), dtype=bool)
    return Rows("u0", None, nu, np.arange(nu), u, given, given, False, zero, zero, applies, "u0")


def _as_collocation(ocp: OCP, running: Segment) -> ImplicitForm | None:
    """Time is counted in stages, so `dt` may depend on the parameters."""
    others = ca.vertcat(running.cost.value, running.stacked(lambda rows: rows.value))
    has_branches = any(root.has_start for root in flattened(running.roots))
    if has_branches or uses(others, unknowns_of(running.roots)):
        return None
    method, scope = ocp.dynamics, statement_of(ocp).scopes[0]
    xdot, ones = ca.SX.sym("xdot", ocp.nx), np.ones(ocp.horizon, dtype=int)
    if isinstance(method, Collocation):
        slope = scope.vector(method.ode, "ode", running.x, running.u)
        residual = xdot - scope.coefficient(method.dt, "dt", 1) * slope
        (kind,) = (name for name, scheme in SCHEMES.items() if scheme == method.scheme)
        counts = method.degree * ones, method.steps * ones
        return ImplicitForm(xdot, ca.SX(0, 1), residual, kind, *counts)
    if not isinstance(method, ImplicitRungeKutta) or method.collocation_type not in SCHEMES:
        return None
    grid, own_z = method.grid, method.symbols(scope, "z")
    residual = scope.vector(method.residual, "f_impl_expr", running.x, running.u)
    if "t" in method.placeholders and uses(residual, method.symbols(scope, "t")):
        return None
    z, slope = ca.SX.sym("z", own_z.numel()), xdot / scope.coefficient(grid.dt, "dt", 1)
    placeholders = ca.vertcat(method.symbols(scope, "xdot"), own_z)
    residual = ca.substitute(residual, placeholders, ca.vertcat(slope, z))
    counts = grid.node_counts, grid.step_counts
    return ImplicitForm(xdot, z, residual, method.collocation_type, *counts)


def _as_one_step(running: Segment) -> tuple[Segment, ImplicitForm]:
    """acados starts z at zero, so z is each root's distance from its own start."""
    running = running.measured_from_starts()
    roots, xdot = flattened(running.roots), ca.SX.sym("xdot", running.x.numel())
    equations = ca.vertcat(
        xdot + running.x - running.next_state, *(root.residual for root in roots)
    )
    # The step's only node is at its end, so there the model's x is the next state.
    residual = ca.substitute(equations, running.x, running.x - xdot)
    ones = np.ones(running.count, dtype=int)
    z = unknowns_of(running.roots)
    return running, ImplicitForm(xdot, z, residual, "GAUSS_RADAU_IIA", ones, ones)
