"""Integrators, which turn an ODE into a `dynamics`. Each also serves as a simulator."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np

from jax_diffmpc.simulation.roots import find_root
from jax_diffmpc.validation import check_callable, check_choice, check_count, check_positive

Ode = Callable[[Any, Any, Any], Any]


class SymbolicStage(Protocol):
    """One stage's symbols, as an integrator sees them whatever the model's language."""

    x: ca.SX
    u: ca.SX

    def expression(self, fn: Callable[..., Any], name: str, size: int | None = None) -> ca.SX:
        """`fn(x, u, p)` as a column."""

    def ode(self, fn: Ode) -> Callable[[ca.SX], ca.SX]:
        """`fn` as a function of the state alone."""

    def coefficient(self, value: Any, name: str, size: int) -> ca.SX:
        """A constant or a function of `p`, as a column of `size`."""

    def substitute(self, expression: ca.SX, symbols: ca.SX, values: ca.SX) -> ca.SX:
        """As CasADi's, but also in the equations of the roots that the expression uses."""

    def root(self, homotopy: Callable[[ca.SX, ca.SX], ca.SX], offset: ca.SX) -> ca.SX:
        """The w with `homotopy(w, 1) = 0`, where `homotopy(0, 0) = 0` says which one is meant.

        Each unknown is an increment to its entry of `offset`, which counts towards its size.
        """

    def branch(self, residual: Callable[[ca.SX], ca.SX], start: ca.SX) -> ca.SX:
        """`dm.root`. Within a homotopy it is found anew for each w, and may be used afterwards."""


class Node(NamedTuple):
    """A term of an integral: `weight` times the integrand, with `values` for its `symbols`."""

    weight: ca.SX
    symbols: ca.SX
    values: ca.SX


class Step(NamedTuple):
    """`known` has symbols and their values, for the stage's other costs and its constraints."""

    next_state: ca.SX
    nodes: Sequence[Node]
    known: tuple[ca.SX, ca.SX] | None = None


class Integrator(ABC):
    """A `dynamics` that builds its own symbolic step."""

    @abstractmethod
    def step(self, stage: SymbolicStage) -> Step: ...


@dataclass(frozen=True, eq=False)
class _FixedStep(Integrator):
    ode: Ode
    dt: Any
    steps: int

    def __post_init__(self) -> None:
        check_callable("ode", self.ode, "(x, u, p)")
        check_count("steps", self.steps, 1)
        if isinstance(self.dt, int | float):
            check_positive("dt", self.dt)

    def _step_size(self, p: Any) -> Any:
        return (self.dt(p) if callable(self.dt) else self.dt) / self.steps


@dataclass(frozen=True, eq=False)
class _Explicit(_FixedStep):
    rule: Callable[[Callable[[Any], Any], Any, Any], Any]
    weights: tuple[float, ...]  # of the states at which the rule takes a slope

    def __call__(self, x: Any, u: Any, p: Any = None) -> Any:
        return self._advance(lambda state: self.ode(state, u, p), x, self._step_size(p))

    def step(self, stage: SymbolicStage) -> Step:
        h, f = stage.coefficient(self.dt, "dt", 1) / self.steps, stage.ode(self.ode)
        weights, nodes = itertools.cycle(self.weights), []

        def slope(state: ca.SX) -> ca.SX:
            nodes.append(Node(h * next(weights), stage.x, state))
            return f(state)

        return Step(self._advance(slope, stage.x, h), nodes)

    def _advance(self, f: Callable[[Any], Any], x: Any, h: Any) -> Any:
        for _ in range(self.steps):
            x = self.rule(f, x, h)
        return x


def _euler_rule(f: Callable[[Any], Any], x: Any, h: Any) -> Any:
    return x + h * f(x)


def _rk4_rule(f: Callable[[Any], Any], x: Any, h: Any) -> Any:
    k1 = f(x)
    k2 = f(x + h / 2 * k1)
    k3 = f(x + h / 2 * k2)
    k4 = f(x + h * k3)
    return x + h / 6 * (k1 + k4 + 2 * (k2 + k3))


def collocation_tableau(degree: int, scheme: str) -> tuple[np.ndarray, np.ndarray]:
    """Butcher's A and b: the integrals of the Lagrange polynomials up to each node, and to 1."""
    nodes = np.array(ca.collocation_points(degree, scheme))
    powers = np.arange(1, degree + 1)
    lagrange = np.linalg.inv(np.vander(nodes, increasing=True))
    return (nodes[:, None] ** powers / powers) @ lagrange, (1 / powers) @ lagrange


@dataclass(frozen=True, eq=False)
class Collocation(_FixedStep):
    """The unknowns are the state's increments at the nodes, which stay small in stiff models.

    Their equations can have several roots. The homotopy lets the step grow from nothing.
    """

    degree: int
    scheme: str

    def step(self, stage: SymbolicStage) -> Step:
        a, b = collocation_tableau(self.degree, self.scheme)
        f, h = stage.ode(self.ode), stage.coefficient(self.dt, "dt", 1) / self.steps
        x, shape, nodes = stage.x, (stage.x.numel(), self.degree), []
        for _ in range(self.steps):

            def homotopy(unknowns: ca.SX, fraction: ca.SX, x: ca.SX = x) -> ca.SX:
                increments = ca.reshape(unknowns, *shape)
                slopes = ca.horzcat(*(f(x + column) for column in ca.horzsplit(increments)))
                return ca.vec(increments - fraction * h * slopes @ a.T)

            increments = ca.reshape(stage.root(homotopy, ca.repmat(x, self.degree)), *shape)
            nodes += [Node(h * b[i], stage.x, x + increments[:, i]) for i in range(self.degree)]
            x = x + increments @ np.linalg.solve(a.T, b)
        return Step(x, nodes)

    def __call__(self, x: Any, u: Any, p: Any = None) -> jax.Array:
        if isinstance(x, ca.SX | ca.MX):
            raise TypeError(
                "collocation is implicit, so it cannot be called inside a model's function. "
                "Pass it as `dynamics` itself."
            )
        a, b = collocation_tableau(self.degree, self.scheme)
        h, x = self._step_size(p), jnp.asarray(x, dtype=jnp.result_type(float))
        for _ in range(self.steps):

            def homotopy(unknowns: jax.Array, fraction: Any, x: jax.Array = x) -> jax.Array:
                increments = unknowns.reshape(self.degree, -1)
                slopes = jax.vmap(lambda increment: self.ode(x + increment, u, p))(increments)
                return (increments - fraction * h * (a @ slopes)).ravel()

            unknowns = find_root(homotopy, jnp.tile(x.ravel(), self.degree))
            x = x + np.linalg.solve(a.T, b) @ unknowns.reshape(self.degree, -1)
        return x


def euler(ode: Ode, dt: Any, steps: int = 1) -> Ode:
    """`steps` explicit Euler steps of `ode(x, u, p)` over `dt`, a number or a function of `p`."""
    return _Explicit(ode, dt, steps, _euler_rule, (1.0,))


def rk4(ode: Ode, dt: Any, steps: int = 1) -> Ode:
    """`steps` classic Runge-Kutta steps of `ode(x, u, p)` over `dt`."""
    return _Explicit(ode, dt, steps, _rk4_rule, (1 / 6, 1 / 3, 1 / 3, 1 / 6))


def collocation(
    ode: Ode, dt: Any, steps: int = 1, *, degree: int = 3, scheme: str = "radau"
) -> Ode:
    """`steps` implicit collocation steps of `ode(x, u, p)` over `dt`, for stiff models.

    `scheme` is "radau" (Radau IIA, of order `2 * degree - 1`) or "legendre" (Gauss-Legendre, of
    order `2 * degree`).
    """
    check_choice("scheme", scheme, ("radau", "legendre"))
    if check_count("degree", degree, 1) > 9:
        raise ValueError(f"degree must be at most 9, but got {degree}.")
    return Collocation(ode, dt, steps, degree, scheme)
