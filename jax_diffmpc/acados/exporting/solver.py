"""acados as the nominal solver."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from jax_diffmpc.acados.building import build, set_stage_values
from jax_diffmpc.acados.exporting.formulation import Formulation, Numbers
from jax_diffmpc.acados.exporting.stages import check_exportable
from jax_diffmpc.acados.loading import import_acados
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.ports import default_parameters
from jax_diffmpc.nominal.interface import Instance, Nominal, Point, evaluate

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
        check_exportable(problem, "dm.acados.Solver")
        defaults, shared = default_parameters(model), model.shared_symbols.numel()
        per_stage = defaults[shared:].reshape(-1, model.stride)
        values = defaults[:shared], per_stage[:, model.layout.spans[0].first :]
        runtime = np.ones(shared + model.stage_symbols.numel(), dtype=bool)
        formulation = Formulation(problem, model, values, runtime, any_values=True)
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


class _Prepared:
    """A compiled solver. Each solve starts afresh, so that its result depends on no earlier one."""

    def __init__(self, formulation: Formulation, solver: Any, model: Model) -> None:
        self._formulation, self._solver, self._model = formulation, solver, model
        # Our tables have a column before acados's stage 0 if there are initial terms.
        self._first = model.layout.spans[0].first
        self._own_rows = model.segments[self._first].row_count
        if (opening := formulation.stages.opening) is not None:
            multipliers = ca.SX.sym("multipliers", opening.row_count)
            terms = opening.cost.value + ca.dot(multipliers, opening.stacked(lambda r: r.value))
            self._opening_slope = ca.Function(
                "slope",
                [opening.x, multipliers, formulation.symbols],
                [ca.densify(ca.gradient(terms, opening.x))],
            )

    def __call__(self, instance: Instance) -> Point | None:
        formulation, solver = self._formulation, self._solver
        numbers = formulation.evaluate(instance.shared, instance.stage[:, self._first :])
        box = formulation.initial_bounds(numbers[0], instance.x0)
        pairs = [(n.lower, n.upper) for n in numbers] + [(box.get("lbx", 0), box.get("ubx", 0))]
        if not all(np.all(lower <= upper) for lower, upper in pairs):
            return None
        solver.reset()
        values = formulation.stage_values(numbers)
        values[0] |= box
        set_stage_values(solver, values)
        self._set_guess(instance.guess)
        if solver.solve() not in (0, 2):  # 2 is the iteration limit, from where ours goes on
            return None
        return self._solution(instance.guess, numbers[0])

    def _set_guess(self, guess: Point) -> None:
        horizon, nu = self._formulation.horizon, self._model.nu
        for stage in range(horizon + 1):
            column = self._first + stage
            self._solver.set(stage, "x", guess.z[nu:, column].copy())
            if stage < horizon:
                self._solver.set(stage, "pi", guess.dynamics[:, column + 1].copy())
                if nu:
                    self._solver.set(stage, "u", guess.z[:nu, column].copy())

    def _solution(self, like: Point, first: Numbers) -> Point:
        solver, horizon, nu = self._solver, self._formulation.horizon, self._model.nu
        point = Point(*map(np.zeros_like, like))
        for stage in range(horizon + 1):
            column = self._first + stage
            point.z[nu:, column] = solver.get(stage, "x")
            if stage < horizon:
                point.z[:nu, column] = solver.get(stage, "u")[:nu]
                point.dynamics[:, column + 1] = solver.get(stage, "pi")
            rows, of_x0 = self._multipliers(stage, first)
            own = rows if stage == horizon else rows[: self._own_rows]
            point.rows[: own.size, column] = own
            if stage == 0 and self._first:
                self._fill_opening(point, rows[self._own_rows :], of_x0, first)
        return point

    def _multipliers(self, stage: int, first: Numbers) -> tuple[np.ndarray, np.ndarray]:
        """Those of the stage's rows, and of the equalities that fix the initial state."""
        formulation, box = self._formulation, self._formulation.box
        blocks = {block.kind: block.rows for block in formulation.blocks_at(stage)}
        if stage == 0:
            blocks["bx"] = [-1] * len(box.entries)
        order = np.array([row for kind in ("bu", "bx", "h") for row in blocks.get(kind, [])], int)
        multipliers = self._solver.get(stage, "lam")
        signed = multipliers[order.size : 2 * order.size] - multipliers[: order.size]
        rows, of_x0 = np.zeros(formulation.segment(stage).row_count), np.zeros(self._model.nx)
        if stage == 0:
            in_box = order < 0
            of_x0[list(box.entries)] = signed[in_box]
            of_x0[formulation.stages.free_x0] = 0
            order[in_box] = box.holders(first.lower, first.upper, signed[in_box])
        np.add.at(rows, order[order >= 0], signed[order >= 0])
        return rows, of_x0

    def _fill_opening(
        self, point: Point, rows: np.ndarray, of_x0: np.ndarray, first: Numbers
    ) -> None:
        """The opening hands its state on unchanged, with the multiplier that balances its terms."""
        nu, own = self._model.nu, rows[: self._opening_slope.numel_in(1)]
        state = point.z[nu:, 0] = point.z[nu:, 1]
        (slope,), _ = evaluate(self._opening_slope, state, own, first.parameters)
        point.rows[: own.size, 0], point.dynamics[:, 1] = own, -slope.ravel() - of_x0
