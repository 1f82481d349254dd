"""`from_ocp`: the problem that acados solves, as an `OCP`, a `MultiPhaseOCP` or an `NLP`."""

import warnings
from typing import Any

import casadi as ca

from jax_diffmpc.acados.importing.branches import declare_z_start
from jax_diffmpc.acados.importing.constraints import constraint_arguments, nlp_constraint_arguments
from jax_diffmpc.acados.importing.costs import integrated_cost, stage_cost, terminal_cost
from jax_diffmpc.acados.importing.discretisation import (
    IMPLICIT_TYPES,
    Method,
    cost_scaling,
    dynamics,
    read_method,
)
from jax_diffmpc.acados.importing.fields import check_phase, check_problem
from jax_diffmpc.acados.importing.source import SourcePhase, at_the_end, unsupported
from jax_diffmpc.acados.loading import import_acados
from jax_diffmpc.problems.nlp import NLP
from jax_diffmpc.problems.ocp import OCP
from jax_diffmpc.problems.phases import MultiPhaseOCP
from jax_diffmpc.validation import check_count, describe


def from_ocp(acados_ocp: Any, *, z_start: Any = None) -> Any:
    """The `OCP` of an `AcadosOcp`, or the `MultiPhaseOCP` of an `AcadosMultiphaseOcp`.

    With `N_horizon = 0` it is an `NLP` in `model.x`.

    `params` has the keys "p_global" and "p" (per stage) where the model has them, and "W", "yref"
    (per stage), "W_e" and "yref_e" where the costs do. A cost that differs at stage 0 adds "W_0"
    and "yref_0", and a soft initial state "x0". A field that cannot be honoured raises
    `NotImplementedError`, which names it.

    `z_start` says which solution of a DAE is meant, and becomes the parameter "z_start" (per
    stage). For phases it is a list with an entry each, which may be None.
    """
    acados = import_acados()
    is_single = isinstance(acados_ocp, acados.AcadosOcp)
    if not is_single and not isinstance(acados_ocp, getattr(acados, "AcadosMultiphaseOcp", ())):
        raise TypeError(
            "acados_ocp must be an AcadosOcp or an AcadosMultiphaseOcp, "
            f"but got {describe(acados_ocp)}."
        )
    check_problem(acados_ocp)
    if is_single:
        horizons, starts = [_horizon(acados_ocp)], [z_start]
    else:
        horizons = [check_count("An entry of N_list", n, 1) for n in acados_ocp.N_list]
        starts = _starts_by_phase(z_start, len(horizons))
    sources, methods = zip(
        *(_read_phase(acados_ocp, horizons, index, start) for index, start in enumerate(starts)),
        strict=True,
    )
    if horizons == [0]:
        return _state_nlp(sources[0])
    phases, maps = zip(*map(_state_phase, sources, methods), strict=True)
    if is_single:
        return phases[0]
    return MultiPhaseOCP(phases, list(map(_transition, maps, sources[1:])))


def _horizon(acados_ocp: Any) -> int:
    new = getattr(acados_ocp.solver_options, "N_horizon", None)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        old = getattr(acados_ocp.dims, "N", None)
    if None not in (new, old) and new != old:
        raise ValueError(f"solver_options.N_horizon is {new}, but dims.N is {old}.")
    return check_count("solver_options.N_horizon (dims.N)", old if new is None else new, 0)


def _starts_by_phase(z_start: Any, count: int) -> list[Any]:
    if z_start is None:
        return [None] * count
    if not isinstance(z_start, list | tuple) or len(z_start) != count:
        raise ValueError(
            f"z_start must be a list with an entry for each of the {count} phases, "
            f"but got {describe(z_start)}."
        )
    return list(z_start)


def _read_phase(
    acados_ocp: Any, horizons: list[int], index: int, z_start: Any
) -> tuple[SourcePhase, Any]:
    """The phase's source, and its `Method` if it has any stages."""
    total, start = sum(horizons), sum(horizons[:index])
    stages = slice(start, start + horizons[index])

    def own(name: str) -> Any:
        value = getattr(acados_ocp, name)
        return value[index] if hasattr(acados_ocp, "N_list") else value

    parts = own("model"), own("cost"), own("constraints")
    check_phase(*parts)
    method = read_method(acados_ocp, index, stages, total) if total else None
    source = SourcePhase(
        *parts,
        scaling=cost_scaling(acados_ocp.solver_options, total)[start : stages.stop + 1],
        is_first=index == 0,
        is_last=stages.stop == total,
        is_implicit=method is not None and method.integrator_type in IMPLICIT_TYPES,
    )
    source.declare_parameters(own("parameter_values"), getattr(acados_ocp, "p_global_values", []))
    if z_start is not None:
        declare_z_start(source, z_start)
    return source, method


def _state_nlp(source: SourcePhase) -> NLP:
    _share_p(source)
    constraints, penalties = nlp_constraint_arguments(source)
    objective = terminal_cost(source, penalties)
    return NLP(
        n=source.nx, objective=objective, params=source.params, language="casadi", **constraints
    )


def _state_phase(source: SourcePhase, method: Method) -> tuple[OCP, Any]:
    """The phase, and the map of its last state if its dynamics leave that to the transition."""
    changes_nx = _changes_nx(source, method)
    if changes_nx and source.nu:
        next_nx = source.expression("model.disc_dyn_expr").numel()
        source.padded_nx = max(source.nx, next_nx)
    constraints, penalties = constraint_arguments(source)
    if method.integrates_cost:
        running = integrated_cost(source, penalties, method.time_steps)
    else:
        running = stage_cost(source, penalties)
    terminal = terminal_cost(source, penalties)

    last_map: Any
    if changes_nx and not source.nu:
        _share_p(source)  # one value, for the stage's cost and for the transition
        step, last_map = _keep_state, at_the_end(source.stage_function("model.disc_dyn_expr"))
    else:
        step = dynamics(source, method)
        last_map = (lambda x, p: x[:next_nx]) if changes_nx else None
    ocp = OCP(
        horizon=source.horizon,
        nx=source.padded_nx,
        nu=source.nu,
        dynamics=step,
        stage_cost=running,
        terminal_cost=terminal,
        params=source.params,
        stage_data=source.stage_data or None,
        language="casadi",
        **constraints,
    )
    return ocp, last_map


def _changes_nx(source: SourcePhase, method: Method) -> bool:
    if method.integrator_type != "DISCRETE":
        return False
    if source.expression("model.disc_dyn_expr").numel() == source.nx:
        return False
    if source.horizon > 1 or source.is_last:
        raise unsupported(
            "model.disc_dyn_expr", "only a one-stage phase before another may change nx"
        )
    return True


def _keep_state(x: ca.SX, u: ca.SX, p: Any) -> ca.SX:
    return x


def _share_p(source: SourcePhase) -> None:
    if "p" in source.params:
        source.params["p"] = source.params["p"].value


def _transition(last_map: Any, following: SourcePhase) -> Any:
    if (padding := following.padded_nx - following.nx) == 0:
        return last_map
    return lambda x, p: ca.vertcat(last_map(x, p) if last_map else x, ca.SX.zeros(padding))
