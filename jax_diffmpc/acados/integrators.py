"""acados's Runge-Kutta integrators as `dynamics`, and our implicit ones in acados's terms."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from jax_diffmpc.ocp import OCP
from jax_diffmpc.problems.integrators import (
    Integrator,
    Step,
    SymbolicStage,
    _Collocation,
    collocation_tableau,
)

SCHEMES = {"GAUSS_LEGENDRE": "legendre", "GAUSS_RADAU_IIA": "radau"}

# Butcher's A and b, by the number of stages: Euler, midpoint, Kutta's third order, classic.
EXPLICIT_TABLEAUS: dict[int, tuple[Any, Any]] = {
    1: ([[0]], [1]),
    2: ([[0, 0], [1 / 2, 0]], [0, 1]),
    3: ([[0, 0, 0], [1 / 2, 0, 0], [-1, 2, 0]], [1 / 6, 2 / 3, 1 / 6]),
    4: (np.diag([1 / 2, 1 / 2, 1], -1), [1 / 6, 1 / 3, 1 / 3, 1 / 6]),
}


@dataclass(frozen=True, eq=False)
class _RungeKutta(Integrator):
    dt: Callable[[Any], Any]
    steps: Callable[[Any], Any]
    step_counts: np.ndarray  # what `steps` gives at each stage
    stages: int

    def _step_sizes(self, stage: SymbolicStage) -> list[ca.SX]:
        """A stage with fewer steps than the others makes up the number with steps of size zero."""
        steps = stage.coefficient(self.steps, "sim_method_num_steps", 1)
        h = stage.coefficient(self.dt, "time_steps", 1) / steps
        fewest, most = self.step_counts.min(), self.step_counts.max()
        return [h if step < fewest else h * (step < steps) for step in range(most)]


@dataclass(frozen=True, eq=False)
class Explicit(_RungeKutta):
    """acados's ERK."""

    ode: Callable[[Any, Any, Any], Any]

    def step(self, stage: SymbolicStage) -> Step:
        a, b = EXPLICIT_TABLEAUS[self.stages]
        f, x = stage.ode(self.ode), stage.x
        for h in self._step_sizes(stage):
            slopes: list[ca.SX] = []
            for row in a:
                slopes.append(f(x + h * _combine(row, slopes)))
            x = x + h * _combine(b, slopes)
        return Step(x, [])


def _combine(weights: Any, slopes: list[ca.SX]) -> Any:
    return sum(float(weight) * slope for weight, slope in zip(weights, slopes, strict=False))


@dataclass(frozen=True, eq=False)
class Implicit(_RungeKutta):
    """acados's IRK, for `residual(xdot, x, u, z, p) = 0` with algebraic variables z.

    `residual` takes p as one column, which `parameters` makes from the problem's.
    """

    residual: ca.Function
    parameters: Callable[[Any], Any]
    collocation_type: str

    def step(self, stage: Any) -> Step:
        a, b = collocation_tableau(self.stages, SCHEMES[self.collocation_type])
        x, nx, height = stage.x, stage.x.numel(), self.residual.numel_out(0)
        p = stage.coefficient(self.parameters, "p", self.residual.numel_in(4))
        for h in self._step_sizes(stage):

            def homotopy(unknowns: ca.SX, t: ca.SX, x: ca.SX = x, h: ca.SX = h) -> ca.SX:
                """For an ODE this is xdot - t f, whose path is that of a growing step."""
                nodes = ca.reshape(unknowns, height, self.stages)
                slopes, equations = nodes[:nx, :], []
                for i in range(self.stages):
                    state = x + h * slopes @ a[i]
                    full = self.residual(slopes[:, i], state, stage.u, nodes[nx:, i], p)
                    equations.append(full - (1 - t) * self.residual(0, state, stage.u, 0, p))
                return ca.cse(ca.vertcat(*equations))

            unknowns = stage.root(homotopy, ca.SX.zeros(height * self.stages))
            nodes = ca.reshape(unknowns, height, self.stages)
            x = x + h * nodes[:nx, :] @ b
        return Step(x, [])


class ImplicitForm(NamedTuple):
    """`residual = 0` over a stage of length one, in the problem's own symbols."""

    xdot: ca.SX
    z: ca.SX
    residual: ca.SX
    collocation_type: str
    stages: int
    steps: np.ndarray


def implicit_form(ocp: OCP) -> ImplicitForm:
    """Time is counted in stages, so `dt` may depend on the parameters."""
    method, scope, running = ocp.dynamics, vars(ocp)["_scope"], ocp._model.segments[0]
    xdot = ca.SX.sym("xdot", ocp.nx)
    if isinstance(method, _Collocation):
        slope = scope.vector(method.ode, "ode", running.x, running.u)
        residual = xdot - scope.coefficient(method.dt, "dt", 1) * slope
        (kind,) = (name for name, scheme in SCHEMES.items() if scheme == method.scheme)
        steps = np.full(ocp.horizon, method.steps)
        return ImplicitForm(xdot, ca.SX(0, 1), residual, kind, method.degree, steps)
    if isinstance(method, Implicit):
        z = ca.SX.sym("z", method.residual.numel_in(3))
        p = scope.coefficient(method.parameters, "p", method.residual.numel_in(4))
        slope = xdot / scope.coefficient(method.dt, "dt", 1)
        residual = method.residual(slope, running.x, running.u, z, p)
        return ImplicitForm(
            xdot, z, residual, method.collocation_type, method.stages, method.step_counts
        )
    raise NotImplementedError(
        f"dynamics is an implicit {type(method).__name__}, for which acados has no integrator."
    )
