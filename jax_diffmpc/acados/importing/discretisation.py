"""Reads how an acados problem is discretised, and states a phase's dynamics accordingly."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from jax_diffmpc.acados.importing.branches import choose_branch
from jax_diffmpc.acados.importing.integrators import ExplicitRungeKutta, Grid, ImplicitRungeKutta
from jax_diffmpc.acados.importing.source import SourcePhase, unsupported, vector
from jax_diffmpc.acados.importing.tableaus import EXPLICIT, packed_tableaus

IMPLICIT_TYPES = ("IRK", "LIFTED_IRK", "GNSF")


class Method(NamedTuple):
    """How a phase is discretised. The arrays have an entry a stage."""

    integrator_type: str
    collocation_type: str
    cost_discretization: str
    time_steps: np.ndarray
    num_steps: np.ndarray
    num_stages: np.ndarray

    @property
    def integrates_cost(self) -> bool:
        """acados ignores the option in a discrete phase."""
        if self.cost_discretization not in ("EULER", "INTEGRATOR"):
            raise unsupported(
                "solver_options.cost_discretization", f"{self.cost_discretization} is not known"
            )
        return self.cost_discretization == "INTEGRATOR" and self.integrator_type != "DISCRETE"


def read_method(acados_ocp: Any, phase: int, stages: slice, total: int) -> Method:
    """That of the phase which has `stages` among the `total`."""
    options = acados_ocp.solver_options

    def option(name: str) -> str:
        by_phase = getattr(getattr(acados_ocp, "mocp_opts", None), name, None)
        return getattr(options, name, "EULER") if by_phase is None else by_phase[phase]

    def counts(name: str) -> np.ndarray:
        values = vector(options, name).astype(int)
        if values.size not in (1, total) or (values < 1).any():
            raise ValueError(f"solver_options.{name} must be 1 or {total} positive integers.")
        return np.broadcast_to(values, total)[stages]

    return Method(
        option("integrator_type"),
        option("collocation_type"),
        option("cost_discretization"),
        _time_steps(options, total)[stages],
        counts("sim_method_num_steps"),
        counts("sim_method_num_stages"),
    )


def cost_scaling(options: Any, horizon: int) -> np.ndarray:
    scaling = vector(options, "cost_scaling")
    if scaling.size == 0:
        scaling = np.append(_time_steps(options, horizon) if horizon else [], 1.0)
    if scaling.size != horizon + 1:
        raise ValueError(f"solver_options.cost_scaling must have {horizon + 1} entries.")
    return scaling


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


def dynamics(source: SourcePhase, method: Method) -> Any:
    """Call this last, when the costs and constraints have declared their placeholders."""
    kind = method.integrator_type
    if kind == "DISCRETE":
        function = source.stage_function("model.disc_dyn_expr")
        padding = source.padded_nx - source.expression("model.disc_dyn_expr").numel()
        return lambda x, u, p: ca.vertcat(function(x, u, p), ca.SX.zeros(padding))
    if kind == "ERK":
        ode = source.stage_function("model.f_expl_expr")
        return ExplicitRungeKutta(_grid(source, method, EXPLICIT), _placeholders(source), ode)
    if kind not in IMPLICIT_TYPES:
        raise unsupported("solver_options.integrator_type", f"{kind} is not known")

    residual = source.stage_function("model.f_impl_expr", "xdot", "z", "t")
    if source.expression("model.f_impl_expr").numel() != source.nx + source.nz:
        raise ValueError("model.f_impl_expr must have an entry for each of x and z.")
    if source.symbol("xdot").numel() != source.nx:
        raise ValueError("model.xdot must have an entry for each of x.")
    for name in ("xdot", "z") if source.nz else ("xdot",):
        source.placeholder(name)
    grid, branch = _grid(source, method, method.collocation_type), choose_branch(source)
    return ImplicitRungeKutta(
        grid, _placeholders(source), residual, method.collocation_type, branch
    )


def _grid(source: SourcePhase, method: Method, collocation_type: str) -> Grid:
    running = range(source.horizon)
    tableaus = packed_tableaus(collocation_type, method.num_stages.tolist())
    return Grid(
        source.constant("time_steps", method.time_steps, running),
        source.constant("sim_method_num_steps", method.num_steps * 1.0, running),
        method.num_steps,
        source.constant("tableau", tableaus, running),
        tableaus,
        method.num_stages,
    )


def _placeholders(source: SourcePhase) -> dict[str, int]:
    names = (name for name in ("xdot", "z", "t") if name in source.stage_data)
    return {name: source.symbol(name).numel() for name in names}
