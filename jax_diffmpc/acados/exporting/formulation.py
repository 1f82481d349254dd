"""One of our problems in acados's terms: its expressions, and its numbers at each stage.

Every stage lasts one unit of time, so that acados scales no cost.
"""

import contextlib
from collections.abc import Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from jax_diffmpc.acados.exporting.initial_box import initial_box
from jax_diffmpc.acados.exporting.layout import Block, row_name, running_blocks, terminal_blocks
from jax_diffmpc.acados.exporting.options import write_options
from jax_diffmpc.acados.exporting.stages import stages_of
from jax_diffmpc.acados.loading import has_initial_constraints, import_acados, infinity
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.segment import Cost, Segment, uses
from jax_diffmpc.nominal.interface import evaluate
from jax_diffmpc.problems.ocp import OCP

# What stands for a missing bound in acados 0.2.2. Its QP solver must resolve tol beside it.
LARGE_BOUND = 1e6


class Numbers(NamedTuple):
    """What acados holds as numbers at one stage. A row that does not apply has infinite bounds."""

    lower: np.ndarray
    upper: np.ndarray
    l1: np.ndarray
    l2: np.ndarray
    weight: np.ndarray
    parameters: np.ndarray  # the values of all the model's symbols, shared ones first


class Formulation:
    """The parameters that `runtime` marks become acados's `p`, and the others constants.

    `model` is that of `ocp`, or its variant for calls with u0. With `any_values`, nothing is
    concluded from the values given here, so the solver also serves others.
    """

    def __init__(
        self,
        ocp: OCP,
        model: Model,
        values: tuple[np.ndarray, np.ndarray],
        runtime: np.ndarray,
        any_values: bool = False,
    ) -> None:
        self.model, self.runtime, self.horizon = model, runtime, ocp.horizon
        self.stages = stages = stages_of(ocp, model)
        self.symbols = ca.vertcat(model.shared_symbols, model.stage_symbols)
        self._infinity = infinity() or LARGE_BOUND
        running, last = stages.running, stages.last
        self._costs = {"_0": stages.first_cost, "": running.cost, "_e": last.cost}
        self._functions = {
            suffix: self._numbers_function(last if suffix == "_e" else running, cost)
            for suffix, cost in self._costs.items()
        }
        self.numbers = self.evaluate(*values)

        live = running.applies, last.applies[0]
        if not any_values:
            finite = [np.isfinite(n.lower) | np.isfinite(n.upper) for n in self.numbers]
            live = np.array(finite[:-1]), finite[-1]
        self.box = initial_box(running, stages.free_x0, live[0][0], self.numbers[0].lower)
        self.blocks = running_blocks(running, live[0], self.box.rows)
        self.blocks += terminal_blocks(last, live[1][None], ocp.horizon)

        spans = {"_0": self.numbers[:1], "": self.numbers[1:-1], "_e": self.numbers[-1:]}
        self.least_squares = {
            suffix: self._has_weight(cost)
            and (any_values or all(_has_cholesky(n.weight) for n in spans[suffix]))
            for suffix, cost in self._costs.items()
        }

    def segment(self, stage: int) -> Segment:
        return self.stages.last if stage == self.horizon else self.stages.running

    def suffix(self, stage: int) -> str:
        """The ending of the stage's cost fields."""
        return {0: "_0", self.horizon: "_e"}.get(stage, "")

    def blocks_at(self, stage: int) -> list[Block]:
        return [block for block in self.blocks if stage in block.stages]

    def evaluate(self, shared: np.ndarray, per_stage: np.ndarray) -> list[Numbers]:
        """`per_stage` has a column for each stage."""
        result = []
        for stage in range(self.horizon + 1):
            is_last = stage == self.horizon
            parameters = np.concatenate([shared, per_stage[:, stage]])
            (rows, weight), _ = evaluate(self._functions[self.suffix(stage)], parameters)
            applies = self.segment(stage).applies[0 if is_last else stage]
            lower, upper, l1, l2 = rows.T
            lower, upper = np.where(applies, lower, -np.inf), np.where(applies, upper, np.inf)
            result.append(Numbers(lower, upper, l1, l2, weight, parameters))
        return result

    def stage_values(self, numbers: Sequence[Numbers]) -> list[dict[str, np.ndarray]]:
        """For each stage, the values of the fields that an `AcadosOcpSolver` can set."""
        result = []
        for stage, at_stage in enumerate(numbers):
            values = {"p": at_stage.parameters[self.runtime]}
            for block in self.blocks_at(stage):
                values |= self._bounds(block, at_stage)
            values |= self._slack_weights(stage, at_stage)
            if self.least_squares[self.suffix(stage)]:
                values["W"] = at_stage.weight
            result.append({field: value for field, value in values.items() if value.size})
        return result

    def acados_ocp(self, name: str, x0: np.ndarray) -> Any:
        """Where acados has one value for several stages, it gets that of stage 1."""
        ocp, running, horizon = import_acados().AcadosOcp(), self.segment(0), self.horizon
        ocp.model.name, ocp.model.x, ocp.model.u = name, ca.SX(running.x), ca.SX(running.u)
        ocp.model.p = self.symbols[np.flatnonzero(self.runtime).tolist(), 0]
        ocp.parameter_values = self.numbers[0].parameters[self.runtime]
        if isinstance(getattr(type(ocp), "name", None), property):
            ocp.name = name  # by default it has a hash of the numbers
        self._write_initial_state(ocp.constraints, x0)
        if hasattr(ocp.solver_options, "N_horizon"):
            ocp.solver_options.N_horizon = horizon
        else:
            ocp.dims.N = horizon
        ocp.solver_options.tf = float(horizon)

        self._write_dynamics(ocp)
        path = range(min(1, horizon - 1), horizon)
        for suffix, stages in ("_0", range(1)), ("", path), ("_e", range(horizon, horizon + 1)):
            # With a horizon of one, the path's cost is not used, and may as well be stage 0's.
            self._write_cost(ocp, suffix, self.suffix(stages[0]), stages)
            if suffix != "_0" or has_initial_constraints():
                weights = self._slack_weights(stages[0], self.numbers[stages[0]], suffix)
                for field, value in weights.items():
                    setattr(ocp.cost, field + suffix, value)
        for block in self.blocks:
            self._write_block(ocp, block)
        write_options(ocp, is_least_squares=running.cost.residual is not None)
        return ocp

    def initial_bounds(self, first: Numbers, x0: np.ndarray) -> dict[str, np.ndarray]:
        lower, upper = map(self._finite, self.box.bounds(first.lower, first.upper, x0))
        return {"lbx": lower, "ubx": upper} if lower.size else {}

    def _write_initial_state(self, constraints: Any, x0: np.ndarray) -> None:
        if not self.stages.free_x0.any():
            constraints.x0 = x0
            return
        for field, value in self.initial_bounds(self.numbers[0], x0).items():
            setattr(constraints, f"{field}_0", value)
        # idxbxe_0 stays empty, since the QPs of 0.2.2 fail if it eliminates only some states.
        constraints.idxbx_0 = np.array(list(self.box.entries), dtype=int)

    def _has_weight(self, cost: Cost) -> bool:
        """Whether acados can take it as least squares. See `_padded` in stages.py about z."""
        if cost.residual is None or cost.residual.is_empty() or cost.rest is not None:
            return False
        if (form := self.stages.implicit) is None or not uses(cost.value, form.z):
            return True
        return cost.residual.numel() == form.z.numel() and not uses(cost.weight, form.z)

    def _numbers_function(self, segment: Segment, cost: Cost) -> ca.Function:
        columns = ("lower", "upper", "l1", "l2")
        rows = ca.horzcat(*(segment.stacked(attrgetter(column)) for column in columns))
        weight = cost.weight if self._has_weight(cost) else ca.SX(0, 0)
        return ca.Function("numbers", [self.symbols], [ca.densify(rows), ca.densify(weight)])

    def _finite(self, bound: np.ndarray) -> np.ndarray:
        return np.where(np.isinf(bound), np.sign(bound) * self._infinity, bound)

    def _bounds(self, block: Block, numbers: Numbers) -> dict[str, np.ndarray]:
        sides = {"l": numbers.lower[block.rows], "u": numbers.upper[block.rows]}
        return {side + block.kind: self._finite(bound) for side, bound in sides.items()}

    def soft_rows(self, stage: int, blocks: Sequence[Block] | None = None) -> list[int]:
        """In the order of acados's slacks."""
        soft = self.segment(stage).soft
        blocks = self.blocks_at(stage) if blocks is None else blocks
        return [row for block in blocks for row in block.rows if soft[row]]

    def _slack_weights(
        self, stage: int, numbers: Numbers, suffix: str | None = None
    ) -> dict[str, np.ndarray]:
        # With a horizon of one, the path's fields must still fit the path's own blocks.
        path = [block for block in self.blocks if block.suffix == ""]
        rows = self.soft_rows(stage, path if suffix == "" else None)
        l1, l2 = numbers.l1[rows], numbers.l2[rows]
        return {"zl": l1, "zu": l1, "Zl": l2, "Zu": l2}

    def _with_constants(self, expression: ca.SX, stages: range, what: str) -> ca.SX:
        table = np.array([self.numbers[stage].parameters for stage in stages])
        steady = (table == table[0]).all(axis=0)
        fixed = np.flatnonzero(~self.runtime & steady).tolist()
        expression = ca.substitute(expression, self.symbols[fixed, 0], ca.SX(table[0, fixed]))
        for entry in np.flatnonzero(~self.runtime & ~steady).tolist():
            if uses(expression, self.symbols[entry]):
                raise differs_by_stage(f"{self.parameter_name(entry)}, which {what} uses,")
        return expression

    def parameter_name(self, entry: int) -> str:
        leaves = sorted((p.leaf for p in self.model.parameters), key=lambda leaf: leaf.per_stage)
        return [leaf.name for leaf in leaves for _ in range(leaf.size)][entry]

    def _write_dynamics(self, ocp: Any) -> None:
        running, stages, options = self.segment(0), range(self.horizon), ocp.solver_options
        if (form := self.stages.implicit) is None:
            options.integrator_type = "DISCRETE"
            ocp.model.disc_dyn_expr = self._with_constants(running.next_state, stages, "dynamics")
            return
        ocp.model.xdot, ocp.model.z = form.xdot, form.z
        ocp.model.f_impl_expr = self._with_constants(form.residual, stages, "dynamics")
        options.integrator_type, options.collocation_type = "IRK", form.collocation_type
        options.sim_method_num_stages = form.node_counts
        options.sim_method_num_steps = form.step_counts
        # Ours solves the collocation equations fully, and acados by default does not.
        options.sim_method_newton_iter = 20
        with contextlib.suppress(AttributeError):  # 0.2.2 cannot stop early
            options.sim_method_newton_tol = 1e-12

    def _write_cost(self, ocp: Any, suffix: str, source: str, stages: range) -> None:
        cost, what = self._costs[source], "terminal_cost" if suffix == "_e" else "stage_cost"
        if not self.least_squares[source]:
            value = self._with_constants(cost.value, stages, what)
            setattr(ocp.cost, f"cost_type{suffix}", "EXTERNAL")
            setattr(ocp.model, f"cost_expr_ext_cost{suffix}", value)
            return
        residual = self._with_constants(cost.residual, stages, what)
        setattr(ocp.cost, f"cost_type{suffix}", "NONLINEAR_LS")
        setattr(ocp.model, f"cost_y_expr{suffix}", residual)
        setattr(ocp.cost, f"yref{suffix}", np.zeros(residual.numel()))
        setattr(ocp.cost, f"W{suffix}", self.numbers[stages[0]].weight)

    def _write_block(self, ocp: Any, block: Block) -> None:
        stage = 1 if 1 in block.stages else block.stages[0]
        segment, name = self.segment(stage), block.kind + block.suffix
        for field, value in self._bounds(block, self.numbers[stage]).items():
            setattr(ocp.constraints, field + block.suffix, value)
        if block.kind == "h":
            value = segment.stacked(lambda rows: rows.value)[block.rows, 0]
            self._check_slopes_in_z(value, segment, block)
            value = self._with_constants(value, block.stages, "a constraint")
            setattr(ocp.model, f"con_h_expr{block.suffix}", value)
        else:
            setattr(ocp.constraints, f"idx{name}", np.array(block.variables))
        if (soft := np.flatnonzero(segment.soft[block.rows])).size:
            setattr(ocp.constraints, f"idxs{name}", soft)

    def _check_slopes_in_z(self, value: ca.SX, segment: Segment, block: Block) -> None:
        """acados 0.2.2 to 0.6 do not transpose dh/dz, and can then succeed at a wrong point."""
        if (form := self.stages.implicit) is None or value.numel() == form.z.numel() == 1:
            return
        for row, entry in zip(block.rows, value.nonzeros(), strict=True):
            if uses(entry, form.z):
                raise NotImplementedError(
                    f"{row_name(segment, row)} depends on a root, which becomes acados's z. "
                    "acados differentiates such a row correctly only if it is the stage's one "
                    "nonlinear row and z has one entry. Make the root a control, with its "
                    "equation as a constraint."
                )


def differs_by_stage(what: str) -> ValueError:
    return ValueError(
        f"{what} differs between stages for which an AcadosOcp has a single value. Call to_ocp "
        "with varying=True, and give the solver dm.acados.stage_values(ocp, params)."
    )


def _has_cholesky(weight: np.ndarray) -> bool:
    """acados factorises W, and takes a singular one only if it is diagonal."""
    diagonal = np.diag(weight)
    if np.array_equal(weight, np.diag(diagonal)):
        return bool((diagonal >= 0).all())
    return bool(np.linalg.eigvalsh(weight)[0] > 1e-8 * max(1.0, diagonal.max()))
