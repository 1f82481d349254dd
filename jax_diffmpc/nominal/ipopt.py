"""Ipopt, from the casadi wheel, as the nominal solver."""

import functools
import re
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from jax_diffmpc.calls.engine import CASADI_LOCK
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.segment import Segment
from jax_diffmpc.nominal.interface import Instance, Nominal, Point, evaluate
from jax_diffmpc.translation import flattened, unknowns_of

_DEFAULTS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # Ipopt would read ipopt.opt in the working directory
    "tol": 1e-10,
    # Each of these would make its barrier problem differ from ours.
    "bound_relax_factor": 0.0,
    "kappa_d": 0.0,
}


class Ipopt(Nominal):
    """Lets Ipopt find the solution of any problem: `MPC(ocp, nominal=dm.Ipopt())`.

    `options` are Ipopt's own, such as `max_iter=500`.
    """

    def __init__(self, **options: Any) -> None:
        self.options = options

    def __repr__(self) -> str:
        return f"Ipopt({', '.join(f'{key}={value!r}' for key, value in self.options.items())})"

    def prepare(self, problem: object, model: Model) -> Callable[[Instance], Point | None]:
        with CASADI_LOCK:
            return _Transcription(model, _DEFAULTS | self.options)


class _SegmentTables:
    """A segment's variables and constraints, each as a table with a column a stage.

    The variables are u, x, the roots' unknowns, and a slack for each side of each soft row. The
    constraints are the roots' residuals, the rows, and the upper sides of the soft rows.
    """

    def __init__(self, model: Model, segment: Segment, first: int) -> None:
        segment = segment.measured_from_starts()
        self.segment, self.columns = segment, slice(first, first + segment.count)
        self.nu, self.nx = segment.u.numel(), segment.x.numel()
        self._soft = soft = np.flatnonzero(segment.soft).tolist()
        self._given = np.flatnonzero(~model.layout.is_free)
        unknowns = unknowns_of(segment.roots)
        self._roots = unknowns.numel()
        below, above = ca.SX.sym("below", len(soft)), ca.SX.sym("above", len(soft))
        variables = ca.vertcat(segment.u, segment.x, unknowns, below, above)
        self.height = variables.numel()

        l1, l2 = segment.stacked(lambda r: r.l1)[soft, 0], segment.stacked(lambda r: r.l2)[soft, 0]
        cost = segment.cost.value + ca.dot(l1, below + above) + ca.dot(l2, below**2 + above**2) / 2
        rows, roots = segment.stacked(lambda r: r.value), flattened(segment.roots)
        upper_sides = rows[soft, 0] - above
        rows[soft, 0] += below
        constraints = ca.vertcat(*(root.residual for root in roots), rows, upper_sides)
        parameters = [model.shared_symbols, model.stage_symbols]
        outputs = [cost, segment.next_state, constraints]
        self.function = ca.Function("stage", [variables, *parameters], outputs).map(segment.count)
        bounds = [segment.stacked(lambda r: r.lower), segment.stacked(lambda r: r.upper)]
        self._bounds = ca.Function("bounds", parameters, [ca.densify(b) for b in bounds]).map(
            segment.count, [True, False], [False, False]
        )
        # A row may be NaN where it does not apply, so there Ipopt must not see it at all.
        applies = segment.applies.T
        self.kept = np.vstack([np.ones((self._roots, segment.count), bool), applies, applies[soft]])

    def limits(self, instance: Instance) -> tuple[np.ndarray, ...]:
        """The lower and upper limits of the variables, and then of the kept constraints."""
        (lower, upper), _ = evaluate(self._bounds, instance.shared, instance.stage[:, self.columns])
        soft, count = self._soft, self.segment.count
        in_use = np.isfinite([lower[soft], upper[soft]]) & self.segment.applies.T[soft]
        low, high = np.full((self.height, count), -np.inf), np.full((self.height, count), np.inf)
        slacks = slice(self.height - 2 * len(soft), self.height)
        low[slacks], high[slacks] = 0, np.where(in_use, np.inf, 0).reshape(-1, count)
        if self.columns.start == 0:
            given = self.nu + self._given
            low[given, 0] = high[given, 0] = instance.x0[self._given]

        zero, hard = np.zeros((self._roots, count)), ~self.segment.soft[:, None]
        least = np.vstack([zero, lower, np.full((len(soft), count), -np.inf)])
        most = np.vstack([zero, np.where(hard, upper, np.inf), upper[soft]])
        return low.T.ravel(), high.T.ravel(), least.T[self.kept.T], most.T[self.kept.T]

    def start(self, z: np.ndarray, offset: int) -> np.ndarray:
        table = np.zeros((self.height, self.segment.count))
        table[: self.nu] = z[: self.nu, self.columns]
        table[self.nu : self.nu + self.nx] = z[offset : offset + self.nx, self.columns]
        return table.T.ravel()

    def store(self, point: Point, offset: int, variables: np.ndarray, duals: np.ndarray) -> None:
        table = variables.reshape(self.segment.count, self.height).T
        point.z[: self.nu, self.columns] = table[: self.nu]
        point.z[offset : offset + self.nx, self.columns] = table[self.nu : self.nu + self.nx]
        signed, rows = np.zeros(self.kept.shape), self.segment.soft.size
        signed.T[self.kept.T] = duals
        point.rows[:rows, self.columns] = signed[self._roots : self._roots + rows]
        point.rows[self._soft, self.columns] += signed[self._roots + rows :]


class _Transcription:
    """The whole model as one NLP. The constraints of all segments come before the dynamics."""

    def __init__(self, model: Model, options: dict[str, Any]) -> None:
        self._model, self._options = model, options
        self._parts = parts = [
            _SegmentTables(model, *pair)
            for pair in zip(model.segments, model.first_stages, strict=True)
        ]
        shared = ca.MX.sym("shared", model.shared_symbols.numel())
        per_stage = ca.MX.sym("stage", model.stage_symbols.numel(), model.stride)
        tables = [ca.MX.sym("v", part.height, part.segment.count) for part in parts]
        cost, constraints, states, reached = 0, [], [], []
        for part, table in zip(parts, tables, strict=True):
            costs, next_states, rows = part.function(table, shared, per_stage[:, part.columns])
            cost += ca.sum2(costs)
            constraints.append(ca.vec(rows)[np.flatnonzero(part.kept.T).tolist(), 0])
            states.append(ca.vec(table[part.nu : part.nu + part.nx, :]))
            reached.append(ca.vec(next_states))
        gaps = ca.vertcat(*reached) - ca.vertcat(*states)[parts[0].nx :, 0]
        self._gaps = gaps.numel()
        self._nlp = {
            "x": ca.veccat(*tables),
            "p": ca.veccat(shared, per_stage),
            "f": ca.densify(cost),
            "g": ca.densify(ca.vertcat(*constraints, gaps)),
        }
        self._plain = self._solver({}, {})
        self._smoothed = functools.lru_cache(maxsize=4)(self._smoothed_solver)

    def _solver(self, ipopt: dict[str, Any], functions: dict[str, ca.Function]) -> ca.Function:
        quiet = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False}
        plain = {"calc_lam_p": False, "no_nlp_grad": True, "inputs_check": False}
        options = quiet | plain | functions | {"ipopt": self._options | ipopt}
        try:
            return ca.nlpsol("nominal", "ipopt", self._nlp, options)
        except RuntimeError as error:
            if refusal := re.search(r"No such IPOPT option.*|Invalid options.*", str(error)):
                raise ValueError(f"Ipopt refused its options. {refusal[0]}") from None
            raise

    def _smoothed_solver(self, tau: float) -> ca.Function:
        """The barrier's target is an option, so each needs a solver. They share derivatives."""
        with CASADI_LOCK:
            names = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}
            plain = self._plain
            found = {k: plain.get_function(n) for k, n in names.items() if plain.has_function(n)}
            # Scaling the objective would scale the target with it.
            barrier = {"mu_target": tau, "mu_init": max(tau, 0.1), "nlp_scaling_method": "none"}
            return self._solver(barrier, found)

    def __call__(self, instance: Instance) -> Point | None:
        parts, offset = self._parts, self._model.nu
        limits = zip(*(part.limits(instance) for part in parts), strict=True)
        low, high, least, most = map(np.concatenate, limits)
        if not ((least <= most) & (least < np.inf) & (most > -np.inf)).all():
            return None
        least, most = np.pad(least, (0, self._gaps)), np.pad(most, (0, self._gaps))
        start = np.concatenate([part.start(instance.guess.z, offset) for part in parts])
        parameters = np.concatenate([instance.shared, instance.stage.T.ravel()])
        solver = self._smoothed(instance.tau) if instance.tau > 0 else self._plain
        arguments = start, parameters, low, high, least, most, 0 * start, np.zeros(least.size)
        results, statistics = evaluate(solver, *arguments)
        if (
            not statistics["success"]
            and statistics["unified_return_status"] != "SOLVER_RET_LIMITED"
        ):
            return None
        found = dict(zip(solver.name_out(), results, strict=True))
        return self._point(instance.guess, found["x"].ravel(), found["lam_g"].ravel())

    def _point(self, like: Point, variables: np.ndarray, duals: np.ndarray) -> Point:
        point = Point(*map(np.zeros_like, like))
        for part in self._parts:
            own, variables = np.split(variables, [part.height * part.segment.count])
            own_duals, duals = np.split(duals, [part.kept.sum()])
            part.store(point, self._model.nu, own, own_duals)
        heights = [part.nx for part in self._parts for _ in range(part.segment.count)]
        for stage, height in enumerate(heights[1:], 1):
            point.dynamics[:height, stage], duals = np.split(duals, [height])
        return point
