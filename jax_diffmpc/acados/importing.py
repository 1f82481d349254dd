"""`from_ocp`: the problem that acados solves, as an `OCP` or a `MultiPhaseOCP`."""

import warnings
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from jax_diffmpc.acados.constraints import constraint_arguments
from jax_diffmpc.acados.costs import stage_cost, terminal_cost
from jax_diffmpc.acados.fields import check_phase, check_problem
from jax_diffmpc.acados.integrators import EXPLICIT_TABLEAUS, SCHEMES, Explicit, Implicit
from jax_diffmpc.acados.loading import import_acados
from jax_diffmpc.acados.source import Source, at_the_end, parameter_column, unsupported, vector
from jax_diffmpc.checks import check_count, describe
from jax_diffmpc.ocp import OCP, MultiPhaseOCP


class _Method(NamedTuple):
    """How a phase is discretised. The arrays have an entry a stage."""

    integrator_type: str
    collocation_type: str
    cost_discretization: str
    time_steps: np.ndarray
    num_steps: np.ndarray
    num_stages: np.ndarray


def from_ocp(acados_ocp: Any) -> Any:
    """The `OCP` of an `AcadosOcp`, or the `MultiPhaseOCP` of an `AcadosMultiphaseOcp`.

    `params` has the keys "p_global" and "p" (per stage) where the model has them, and "W", "yref"
    (per stage), "W_e" and "yref_e" where the costs do. A cost that differs at stage 0 adds "W_0"
    and "yref_0". A field that cannot be honoured raises `NotImplementedError`, which names it.
    """
    acados = import_acados()
    is_single = isinstance(acados_ocp, acados.AcadosOcp)
    if not is_single and not isinstance(acados_ocp, getattr(acados, "AcadosMultiphaseOcp", ())):
        raise TypeError(
            "acados_ocp must be an AcadosOcp or an AcadosMultiphaseOcp, "
            f"but got {describe(acados_ocp)}."
        )
    check_problem(acados_ocp)
    horizons = [_horizon(acados_ocp)] if is_single else acados_ocp.N_list
    sources, methods = zip(
        *(_read_phase(acados_ocp, horizons, index) for index in range(len(horizons))), strict=True
    )
    phases, transitions = zip(*map(_state_phase, sources, methods), strict=True)
    return phases[0] if is_single else MultiPhaseOCP(phases, transitions[:-1])


def _horizon(acados_ocp: Any) -> int:
    new = getattr(acados_ocp.solver_options, "N_horizon", None)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        old = getattr(acados_ocp.dims, "N", None)
    if None not in (new, old) and new != old:
        raise ValueError(f"solver_options.N_horizon is {new}, but dims.N is {old}.")
    return check_count("solver_options.N_horizon (dims.N)", old if new is None else new, 1)


def _read_phase(acados_ocp: Any, horizons: list[int], index: int) -> tuple[Source, _Method]:
    options, total, start = acados_ocp.solver_options, sum(horizons), sum(horizons[:index])
    stages = slice(start, start + horizons[index])

    def own(name: str) -> Any:
        value = getattr(acados_ocp, name)
        return value[index] if hasattr(acados_ocp, "N_list") else value

    def option(name: str) -> str:
        by_phase = getattr(getattr(acados_ocp, "mocp_opts", None), name, None)
        return getattr(options, name, "EULER") if by_phase is None else by_phase[index]

    def counts(name: str) -> np.ndarray:
        values = vector(options, name).astype(int)
        if values.size not in (1, total) or (values < 1).any():
            raise ValueError(f"solver_options.{name} must be 1 or {total} positive integers.")
        return np.broadcast_to(values, total)[stages]

    time_steps, scaling = _time_steps(options, total), vector(options, "cost_scaling")
    if scaling.size == 0:
        scaling = np.append(time_steps, 1.0)
    if scaling.size != total + 1:
        raise ValueError(f"solver_options.cost_scaling must have {total + 1} entries.")

    parts = own("model"), own("cost"), own("constraints")
    check_phase(*parts)
    source = Source(*parts, scaling[start : stages.stop + 1], index == 0, stages.stop == total)
    source.declare_parameters(own("parameter_values"), getattr(acados_ocp, "p_global_values", []))
    return source, _Method(
        option("integrator_type"),
        option("collocation_type"),
        option("cost_discretization"),
        time_steps[stages],
        counts("sim_method_num_steps"),
        counts("sim_method_num_stages"),
    )


def _time_steps(options: Any, horizon: int) -> np.ndarray:
    steps, nodes = vector(options, "time_steps"), vector(options, "shooting_nodes")
    if nodes.size and steps.size:
        # acados fills in one from the other, and its versions disagree on which counts.
        if steps.size + 1 != nodes.size or not np.allclose(np.diff(nodes), steps, 1e-8, 0):
            raise ValueError("solver_options.time_steps and shooting_nodes disagree.")
    elif nodes.size:
        steps = np.diff(nodes)
        if np.ptp(steps) < 1e-9 * steps.mean():
            steps[:] = steps.mean()
    elif not steps.size:
        if options.tf is None:
            raise ValueError("solver_options.tf is needed, but is not set.")
        steps = np.full(horizon, options.tf / horizon)
    if steps.size != horizon:
        raise ValueError(
            f"solver_options.time_steps or shooting_nodes gives {steps.size} stages, not {horizon}."
        )
    return steps


def _state_phase(source: Source, method: _Method) -> tuple[OCP, Any]:
    """The phase, and its transition to the next."""
    if method.cost_discretization != "EULER":
        raise unsupported("solver_options.cost_discretization", "costs are taken at the nodes only")
    dynamics, transition = _dynamics(source, method), None
    if method.integrator_type == "DISCRETE" and source.model.disc_dyn_expr.numel() != source.nx:
        dynamics, transition = (lambda x, u, p: x), _transition(source, dynamics)
    functions = {
        "stage_cost": stage_cost(source),
        "terminal_cost": terminal_cost(source),
        **constraint_arguments(source),
    }
    ocp = OCP(
        horizon=source.horizon,
        nx=source.nx,
        nu=source.nu,
        dynamics=dynamics,
        params=source.params,
        stage_data=source.stage_data or None,
        language="casadi",
        **functions,
    )
    return ocp, transition


def _transition(source: Source, dynamics: Any) -> Any:
    """A stage that changes nx keeps its state, which the transition after it then maps."""
    if source.horizon > 1 or source.is_last:
        raise unsupported(
            "model.disc_dyn_expr", "only a one-stage phase before another may change nx"
        )
    if source.nu:
        raise unsupported("model.u", "a phase that changes nx cannot have controls")
    if "p" in source.params:  # one value, for the stage's cost and for the transition
        source.params["p"] = source.params["p"].value
    return at_the_end(dynamics)


def _dynamics(source: Source, method: _Method) -> Any:
    kind, running = method.integrator_type, range(source.horizon)
    if kind == "DISCRETE":
        return source.stage_function("disc_dyn_expr")
    if np.ptp(method.num_stages) > 0:
        raise unsupported("solver_options.sim_method_num_stages", "it differs between stages")
    stages = int(method.num_stages[0])
    dt = source.constant("time_steps", method.time_steps, running)
    steps = source.constant("sim_method_num_steps", method.num_steps * 1.0, running)

    if kind == "ERK":
        if stages not in EXPLICIT_TABLEAUS:
            raise ValueError(f"With ERK, sim_method_num_stages must be 1 to 4, but is {stages}.")
        return Explicit(dt, steps, method.num_steps, stages, source.stage_function("f_expl_expr"))
    if kind not in ("IRK", "LIFTED_IRK", "GNSF"):
        raise unsupported("solver_options.integrator_type", f"{kind} is not known")
    if method.collocation_type not in SCHEMES:
        raise unsupported("solver_options.collocation_type", f"it must be among {list(SCHEMES)}")
    residual: ca.Function = source.function("f_impl_expr", "xdot", "x", "u", "z")
    if residual.numel_out(0) != source.nx + residual.numel_in(3):
        raise ValueError("model.f_impl_expr must have an entry for each of x and z.")
    return Implicit(
        dt, steps, method.num_steps, stages, residual, parameter_column, method.collocation_type
    )
