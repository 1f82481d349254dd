"""acados's Runge-Kutta integrators as `dynamics`."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from jax_diffmpc.acados.importing.branches import Branch, guarded_start
from jax_diffmpc.acados.importing.source import StageFunction
from jax_diffmpc.acados.importing.tableaus import Tableau
from jax_diffmpc.terms.integrators import Integrator, Node, Step, SymbolicStage

_NONE = ca.SX(0, 1)


class Grid(NamedTuple):
    """The steps of a phase. Each function of p gives a stage's entry of the array beside it."""

    dt: Callable[[Any], Any]
    steps: Callable[[Any], Any]
    step_counts: np.ndarray
    tableau: Callable[[Any], Any]
    tableaus: np.ndarray  # see `packed_tableaus`
    node_counts: np.ndarray


# The slopes and the algebraic variables of one step, with a column a node, for its first state,
# its size and the times of its nodes.
_Rule = Callable[[ca.SX, ca.SX, ca.SX], tuple[ca.SX, ca.SX]]


@dataclass(frozen=True, eq=False)
class _RungeKutta(Integrator):
    """`placeholders` names those of "xdot", "z" and "t" that the problem's functions read in p."""

    grid: Grid
    placeholders: dict[str, int]  # with their sizes

    @abstractmethod
    def _rule(self, stage: SymbolicStage, tableau: Tableau) -> _Rule: ...

    def step(self, stage: SymbolicStage) -> Step:
        tableau, x, elapsed = self._tableau(stage), stage.x, ca.SX(0)
        rule, z, t = self._rule(stage, tableau), self.symbols(stage, "z"), self.symbols(stage, "t")
        nodes, known = [], None
        for h in self._step_sizes(stage):
            times = elapsed + h * tableau.c
            slopes, algebraic = rule(x, h, times)
            for i in range(times.numel()):
                state = x + h * slopes @ tableau.a[i, :].T
                values = ca.vertcat(state, algebraic[:, i], ca.repmat(times[i], t.numel()))
                nodes.append(Node(h * tableau.b[i], ca.vertcat(stage.x, z, t), values))
            if known is None and z.numel():  # acados extrapolates z from the first step's nodes
                known = z, algebraic @ tableau.at_start
            x, elapsed = x + h * slopes @ tableau.b, elapsed + h
        return Step(x, nodes, known)

    def symbols(self, stage: Any, name: str) -> ca.SX:
        if name not in self.placeholders:
            return _NONE
        return stage.coefficient(lambda p: p[name], name, self.placeholders[name])

    def _tableau(self, stage: SymbolicStage) -> Tableau:
        """Entries that all stages share are constants, so that their zeros cost nothing."""
        table = self.grid.tableaus
        packed = ca.SX(table[0])
        if varying := np.flatnonzero(np.ptp(table, axis=0)).tolist():
            packed[varying] = stage.coefficient(self.grid.tableau, "tableau", packed.numel())[
                varying
            ]
        return Tableau.unpack(packed, int(self.grid.node_counts.max()))

    def _step_sizes(self, stage: SymbolicStage) -> list[ca.SX]:
        """A stage with fewer steps than the others makes up the number with steps of size zero."""
        steps = stage.coefficient(self.grid.steps, "sim_method_num_steps", 1)
        h = stage.coefficient(self.grid.dt, "time_steps", 1) / steps
        fewest, most = self.grid.step_counts.min(), self.grid.step_counts.max()
        return [h if step < fewest else h * (step < steps) for step in range(most)]


@dataclass(frozen=True, eq=False)
class ExplicitRungeKutta(_RungeKutta):
    """acados's ERK."""

    ode: StageFunction

    def _rule(self, stage: SymbolicStage, tableau: Tableau) -> _Rule:
        f, size = stage.ode(self.ode), tableau.b.numel()

        def rule(x: ca.SX, h: ca.SX, times: ca.SX) -> tuple[ca.SX, ca.SX]:
            slopes = ca.SX.zeros(x.numel(), size)
            for i in range(size):
                slopes[:, i] = f(x + h * (slopes @ tableau.a[i, :].T))
            return slopes, ca.SX(0, size)

        return rule


@dataclass(frozen=True, eq=False)
class ImplicitRungeKutta(_RungeKutta):
    """acados's IRK, for `residual = 0`. Without a `branch` that is linear in (xdot, z)."""

    residual: StageFunction
    collocation_type: str
    branch: Branch | None

    def _rule(self, stage: SymbolicStage, tableau: Tableau) -> _Rule:
        unknowns = ca.vertcat(self.symbols(stage, "xdot"), self.symbols(stage, "z"))
        t = self.symbols(stage, "t")
        residual = stage.expression(self.residual, "f_impl_expr", unknowns.numel())

        def at(expression: ca.SX, guess: ca.SX, state: ca.SX, time: ca.SX) -> ca.SX:
            values = ca.vertcat(guess, state, ca.repmat(time, t.numel()))
            return stage.substitute(expression, ca.vertcat(unknowns, stage.x, t), values)

        def equations(guess: ca.SX, state: ca.SX, time: ca.SX) -> ca.SX:
            return at(residual, guess, state, time)

        if self.branch is None:
            return _joint_rule(stage, tableau.a, equations, unknowns.numel())
        start = stage.coefficient(self.branch.start, "z_start", unknowns.numel())
        if self.branch.anchor is not None:
            variables = ca.vertcat(stage.x, stage.u, t)
            anchor = np.append(self.branch.anchor, np.zeros(t.numel()))
            start = guarded_start(start, residual, unknowns, variables, anchor)

        def solve(state: ca.SX, time: ca.SX) -> ca.SX:
            first = at(start, unknowns, state, time)
            return stage.branch(lambda guess: equations(guess, state, time), first)

        return _nested_rule(stage, tableau.a, solve)


def _joint_rule(
    stage: SymbolicStage, a: ca.SX, equations: Callable[..., ca.SX], height: int
) -> _Rule:
    """One root has (xdot, z) at all the nodes."""
    nx, size, zero = stage.x.numel(), a.size1(), ca.SX.zeros(height)

    def rule(x: ca.SX, h: ca.SX, times: ca.SX) -> tuple[ca.SX, ca.SX]:
        def homotopy(unknowns: ca.SX, fraction: ca.SX) -> ca.SX:
            """For an ODE this is xdot - fraction * f, whose path is that of a growing step."""
            nodes = ca.reshape(unknowns, height, size)
            states = ca.repmat(x, 1, size) + h * nodes[:nx, :] @ a.T
            columns = (
                equations(nodes[:, i], states[:, i], times[i])
                - (1 - fraction) * equations(zero, states[:, i], times[i])
                for i in range(size)
            )
            return ca.cse(ca.vertcat(*columns))

        nodes = ca.reshape(stage.root(homotopy, ca.SX.zeros(height * size)), height, size)
        return nodes[:nx, :], nodes[nx:, :]

    return rule


def _nested_rule(stage: SymbolicStage, a: ca.SX, solve: Callable[[ca.SX, ca.SX], ca.SX]) -> _Rule:
    """The root has the state's increments, and each node solves for its own (xdot, z)."""
    nx, size = stage.x.numel(), a.size1()

    def rule(x: ca.SX, h: ca.SX, times: ca.SX) -> tuple[ca.SX, ca.SX]:
        nodes: list[ca.SX] = []

        def homotopy(unknowns: ca.SX, fraction: ca.SX) -> ca.SX:
            increments = ca.reshape(unknowns, nx, size)
            nodes[:] = [solve(x + increments[:, i], times[i]) for i in range(size)]
            return ca.vec(increments - fraction * h * ca.horzcat(*nodes)[:nx, :] @ a.T)

        stage.root(homotopy, ca.repmat(x, size))
        solved = ca.horzcat(*nodes)
        return solved[:nx, :], solved[nx:, :]

    return rule
