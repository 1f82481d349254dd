"""acados as the nominal solver."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from jax_diffmpc.acados.building import build, set_stage_values
from jax_diffmpc.acados.formulation import Formulation, check_single_phase
from jax_diffmpc.acados.loading import import_acados
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.ports import default_parameters
from jax_diffmpc.modeling.segment import Rows
from jax_diffmpc.nominal.interface import Instance, Nominal, Point

# These state the problem, which is the OCP's to do.
_RESERVED = (
    "N_horizon",
    "tf",
    "time_steps",
    "shooting_nodes",
    "cost_scaling",
    "cost_discretization",
    "integrator_type",
    "collocation_type",
    "sim_method_num_stages",
    "sim_method_num_steps",
)


class Solver(Nominal):
    """Lets acados find the solution of an `OCP`: `MPC(ocp, nominal=dm.acados.Solver())`.

    `options` are fields of acados's `solver_options`, such as `qp_solver="FULL_CONDENSING_HPIPM"`.
    The C code is compiled in a temporary folder when the `MPC` is made, and again for `u0`.
    """

    def __init__(self, **options: Any) -> None:
        blank = import_acados().AcadosOcp()
        for name in options:
            if name in _RESERVED:
                raise ValueError(f"{name} would change the problem, so Solver does not take it.")
            _owner(blank, name)
        self.options = options

    def __repr__(self) -> str:
        return f"Solver({', '.join(f'{key}={value!r}' for key, value in self.options.items())})"

    def prepare(self, problem: Any, model: Model) -> Callable[[Instance], Point | None]:
        check_single_phase(problem, "dm.acados.Solver")
        stated = model if model is problem._model else _with_pinning_rows(problem._model, model)
        defaults, shared = default_parameters(model), model.shared_symbols.numel()
        values = defaults[:shared], defaults[shared:].reshape(-1, model.stride)
        runtime = np.ones(shared + model.stage_symbols.numel(), dtype=bool)
        formulation = Formulation(problem, stated, values, runtime, any_values=True)
        acados_ocp = formulation.acados_ocp("nominal", np.zeros(problem.nx))
        for name, value in self.options.items():
            setattr(_owner(acados_ocp, name), name, value)
        return _Prepared(formulation, build(acados_ocp), model)


def _owner(acados_ocp: Any, name: str) -> Any:
    """Newer versions have moved some options, such as the compiler's flags."""
    for options in getattr(acados_ocp, "code_gen_options", None), acados_ocp.solver_options:
        if isinstance(getattr(type(options), name, None), property):
            return options
    raise ValueError(f"{name} is not among this acados's solver_options.")


def _with_pinning_rows(free: Model, pinned: Model) -> Model:
    """acados has one nu for all stages, so there the first control is fixed by an equality."""
    running, last = free.segments
    nu, given = running.u.numel(), pinned.parameters[-1].symbols
    rows = [
        replace(rows, applies=np.vstack([first.applies, rows.applies[1:]]))
        for rows, first in zip(running.rows, pinned.segments[0].rows, strict=True)
    ]
    at_first, zero = np.zeros((running.count, nu), dtype=bool), ca.SX.zeros(nu)
    at_first[0] = True
    pin = Rows("u0", None, nu, np.arange(nu), running.u, given, given, False, zero, zero, at_first)
    return Model([replace(running, rows=(*rows, pin)), last], pinned.parameters, pinned.derived)


class _Prepared:
    """A compiled solver. Each solve starts afresh, so that its result depends on no earlier one."""

    def __init__(self, formulation: Formulation, solver: Any, model: Model) -> None:
        self._formulation, self._solver, self._model = formulation, solver, model

    def __call__(self, instance: Instance) -> Point | None:
        formulation, solver = self._formulation, self._solver
        numbers = formulation.evaluate(instance.shared, instance.stage)
        if not all((n.lower <= n.upper).all() for n in numbers):
            return None
        solver.reset()
        values = formulation.stage_values(numbers)
        values[0] |= {"lbx": instance.x0, "ubx": instance.x0}
        set_stage_values(solver, values)
        self._set_guess(instance.guess)
        if solver.solve() not in (0, 2):  # 2 is the iteration limit, from where ours goes on
            return None
        return self._solution(instance.guess)

    def _set_guess(self, guess: Point) -> None:
        horizon, nu = self._formulation.horizon, self._model.nu
        for stage in range(horizon + 1):
            self._solver.set(stage, "x", guess.z[nu:, stage].copy())
            if stage < horizon:
                self._solver.set(stage, "pi", guess.dynamics[:, stage + 1].copy())
                if nu:
                    self._solver.set(stage, "u", guess.z[:nu, stage].copy())

    def _solution(self, like: Point) -> Point:
        solver, horizon, nu = self._solver, self._formulation.horizon, self._model.nu
        point = Point(*map(np.zeros_like, like))
        for stage in range(horizon + 1):
            point.z[nu:, stage] = solver.get(stage, "x")
            if stage < horizon:
                point.z[:nu, stage] = solver.get(stage, "u")[:nu]
                point.dynamics[:, stage + 1] = solver.get(stage, "pi")
            rows, multipliers = self._row_order(stage), solver.get(stage, "lam")
            signed = multipliers[rows.size : 2 * rows.size] - multipliers[: rows.size]
            ours = (rows >= 0) & (rows < self._model.rows)
            point.rows[rows[ours], stage] = signed[ours]
        return point

    def _row_order(self, stage: int) -> np.ndarray:
        """Our row for each of acados's, or -1 for the bounds that fix the initial state."""
        rows = {block.kind: block.rows for block in self._formulation.blocks_at(stage)}
        if stage == 0:
            rows["bx"] = [-1] * self._model.nx
        return np.array([row for kind in ("bu", "bx", "h") for row in rows.get(kind, [])], int)
