"""Draws random problems as plain data, which both the solver and the oracle are stated from.

A function is `fn(m, v, p)`: `m` has sin, cos and tanh, `v` lists the states and then the controls,
and the result is a list of scalars. A coefficient is an array or such a function with an empty `v`.
The constraints are laid round a simulated trajectory, so they can be met, and the cost pulls away
from it, so that some are active.

An *extended* problem may also have free states and parameters, initial and rate terms, an integral
cost, and roots. Its functions call `m.square_root(a, sign)`, which the package states as a root.
"""

from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np


@dataclass
class Rows:
    fn: Any
    lower: Any
    upper: Any
    stages: list[int] | None = None
    soft: tuple[Any, Any] | None = None


@dataclass
class Cost:
    """`fn`'s only entry, or with `squares`, a least-squares residual."""

    fn: Any
    squares: bool = False
    weight: Any = None


@dataclass
class Phase:
    horizon: int
    nx: int
    nu: int
    values: dict[str, np.ndarray] = field(default_factory=dict)  # what the call passes
    per_stage: dict[str, tuple[int, ...]] = field(default_factory=dict)  # a stage's shape
    method: str = "map"
    steps: int = 1
    degree: int = 2
    dt: Any = None
    dynamics: Any = None
    stage_cost: Cost | None = None
    terminal_cost: Cost | None = None
    u_bounds: Rows | None = None
    x_bounds: Rows | None = None
    constraints: list[Rows] = field(default_factory=list)
    terminal_constraints: list[Rows] = field(default_factory=list)
    transition: Any = None
    free: dict[str, Rows] = field(default_factory=dict)  # the Free parameters, with their bounds
    free_x0: np.ndarray | None = None
    initial_cost: Cost | None = None
    initial_constraints: list[Rows] = field(default_factory=list)
    rate_cost: Cost | None = None
    rate_bounds: Rows | None = None
    integral: bool = False

    def is_stacked(self, name):
        return name in self.per_stage and self.values[name].shape != self.per_stage[name]

    def at(self, stage, values):
        return {k: v[stage] if self.is_stacked(k) else v for k, v in values.items()}


@dataclass
class Case:
    """An NLP is one phase with one stage, no state, and z for its control."""

    kind: str
    phases: list[Phase]
    x0: np.ndarray
    u0: np.ndarray | None
    tau_min: float
    u_previous: np.ndarray | None = None

    @property
    def inputs(self):
        params = tuple(phase.values for phase in self.phases)
        return {"x0": self.x0, "u0": self.u0, "u_previous": self.u_previous, "params": params}


def maths(module, square_root=None):
    """The `m` of functions."""
    square_root = square_root or (lambda a, sign: sign * module.sqrt(a))
    return SimpleNamespace(
        sin=module.sin, cos=module.cos, tanh=module.tanh, square_root=square_root
    )


NUMPY = maths(np)


def evaluate(m, coefficient, p, size):
    """A coefficient as a list of `size` scalars."""
    entries = coefficient(m, [], p) if callable(coefficient) else np.ravel(coefficient).tolist()
    return entries * size if len(entries) == 1 else entries


class _Drawer:
    def __init__(self, rng, phase, staged, extended):
        self.rng, self.phase, self.staged, self.extended = rng, phase, staged, extended
        self.anchors = []
        self.has_parameters = self.chance(0.93)
        self.linear = self.chance(0.15)
        if self.has_parameters and self.chance(0.3):
            phase.values["empty"] = np.zeros(0)
        if self.has_parameters and staged and self.chance(0.2):
            phase.values["empty_staged"] = np.zeros((phase.horizon + 1, 0))
            phase.per_stage["empty_staged"] = (0,)
        self.gains = [self.parameter(rng.uniform(0.7, 1.3, shape)) for shape in [(), (2, 2)]]

    def chance(self, probability):
        return self.rng.random() < probability

    def extra(self, probability):
        return self.extended and self.chance(probability)

    def parameter(self, value, spread=0.1, may_be_free=True):
        """A function from `p` to the entries of a new parameter."""
        shape, phase = np.shape(value), self.phase
        if not self.has_parameters:
            return lambda p: np.ravel(value).tolist()
        name = f"p{len(phase.values)}"
        if self.staged and self.chance(0.35):
            phase.per_stage[name] = shape
            if self.chance(0.75):
                value = value * (1 + spread * self.rng.uniform(-1, 1, (phase.horizon + 1, *shape)))
        phase.values[name] = np.asarray(value)
        indices = [index if len(index) > 1 else index[0] for index in np.ndindex(shape) if index]

        def read(p):
            return [p[name][index] for index in indices] if shape else [p[name]]

        if may_be_free and name not in phase.per_stage and self.extra(0.15):
            flat = np.ravel(value)
            margins = self.rng.choice([0.02, 0.2, np.inf], (2, flat.size)) * (0.1 + np.abs(flat))
            phase.free[name] = Rows(None, flat - margins[0], flat + margins[1])
            self.anchors.append((read, flat.tolist()))
        return read

    def anchored(self, cost, size):
        """If there are Free parameters, a cost that also holds them near their values."""
        if not self.anchors:
            return cost
        own = self.cost(size).fn

        def fn(m, v, p):
            pairs = (pair for read, at in self.anchors for pair in zip(read(p), at, strict=True))
            return [own(m, v, p)[0] + sum(20 * (q - at) ** 2 / (0.1 + at**2) for q, at in pairs)]

        return Cost(fn)

    def coefficient(self, value, spread=0.02, may_be_free=True):
        """`value`, or a function of a new parameter that gives about that."""
        value = np.asarray(value, float)
        if not value.size or self.chance(0.5):
            return value
        finite = np.isfinite(value)
        read = self.parameter(np.where(finite, value, 1.0), spread, may_be_free)
        flat = value.ravel().tolist()
        return lambda m, v, p: [
            q + 0.01 * m.sin(q) if np.isfinite(c) else c for q, c in zip(read(p), flat, strict=True)
        ]

    def function(self, matrix, bend=0.15, reads=None):
        """`matrix @ v`, and in each row a nonlinear term of the variables in `reads`."""
        rng, reads = self.rng, range(matrix.shape[1]) if reads is None else reads
        terms = [
            (*rng.choice(reads, 2).tolist(), rng.integers(3), rng.integers(5), bend * rng.normal())
            for _ in matrix
        ]
        sign = float(rng.choice([-1, 1])) if self.extra(0.25) else None

        def fn(m, v, p):
            gains, result = [gain for read in self.gains for gain in read(p)], []
            for weights, (i, j, kind, k, size) in zip(matrix.tolist(), terms, strict=True):
                shapes = (
                    m.sin(v[i] + gains[k]),
                    m.tanh(gains[k] * v[i]) * v[j],
                    m.cos(v[i] - v[j]),
                )
                term = v[i] + gains[k] if self.linear else shapes[kind]
                if sign:
                    term = m.square_root(2 + m.tanh(term), sign)
                linear = sum(w * entry for w, entry in zip(weights, v, strict=True) if w)
                result.append(linear + size * gains[k] * term)
            return result

        return fn

    def cost(self, size):
        rng = self.rng
        target = self.parameter(1.2 * rng.normal(size=size), spread=0.5)
        bent = self.function(np.eye(size) + 0.15 * rng.normal(size=(size, size)), bend=0.08)

        def residual(m, v, p):
            return [a - b for a, b in zip(bent(m, v, p), target(p), strict=True)]

        if self.chance(0.5):
            return Cost(lambda m, v, p: [sum(r * r for r in residual(m, v, p)) + 0.2 * m.sin(v[0])])
        diagonal = rng.uniform(0.5, 2, size)
        weights = [
            diagonal[0],
            diagonal,
            np.diag(diagonal) + 0.1 * rng.uniform(-1, 1, (size, size)),
        ]
        weight = None if self.chance(0.2) else self.coefficient(weights[rng.integers(3)])
        return Cost(residual, True, weight)

    def limits(self, samples):
        """Bounds round `samples`, of shape (stages, rows). Some entries are infinite."""
        rng, size = self.rng, samples.shape[1]
        lower = samples.min(0) - rng.uniform(0.05, 0.3, size)
        upper = samples.max(0) + rng.uniform(0.05, 0.3, size)
        if size and self.chance(0.2):
            return self.coefficient(lower.min()), self.coefficient(upper.max())
        lower[rng.random(size) < 0.3], upper[rng.random(size) < 0.3] = -np.inf, np.inf
        return self.coefficient(lower), self.coefficient(upper)

    def bounds(self, samples):
        return Rows(None, *self.limits(samples)) if self.chance(0.6) else None

    def extend(self, points, before):
        """`before` is the control that comes before stage 0, if any."""
        phase, table = self.phase, np.array(list(points.values()))
        phase.free_x0 = self.rng.random(phase.nx) < self.rng.choice([0, 0.5, 1])
        phase.initial_cost = self.cost(phase.nx) if self.chance(0.4) else None
        if self.chance(0.3):
            phase.initial_constraints = [self.constraint({0: points[0][: phase.nx]}, terminal=True)]
        phase.integral = phase.method != "map" and self.chance(0.6)
        if phase.nu and self.chance(0.6):
            controls = table[:, phase.nx :]
            rates = np.diff(
                np.vstack([controls[0] if before is None else before, controls]), axis=0
            )
            phase.rate_cost = self.cost(phase.nu) if self.chance(0.6) else None
            phase.rate_bounds = self.bounds(rates)
        phase.terminal_cost = self.anchored(phase.terminal_cost, phase.nx)

    def constraint(self, points, terminal=False):
        """`points` maps each stage to its variables on the simulated trajectory."""
        rng, phase, stages = self.rng, self.phase, None
        if self.staged and not terminal and self.chance(0.5):
            stages = [stage for stage in points if self.chance(0.6)]
        width, size = len(next(iter(points.values()))), rng.choice([0, 1, 2], p=[0.08, 0.6, 0.32])
        reads = range(phase.nx if phase.nx and self.chance(0.35) else width)
        matrix = rng.normal(size=(size, width)) * (np.arange(width) < len(reads))
        fn = self.function(matrix, reads=reads)
        if self.chance(0.2):  # affine in one variable
            picks = [(int(rng.choice(reads)), rng.normal(), rng.normal()) for _ in range(size)]

            def fn(m, v, p):
                return [a * v[i] + b for i, a, b in picks]

        chosen = stages or list(points)
        samples = np.array([fn(NUMPY, points[n], phase.at(n, phase.values)) for n in chosen])
        if self.chance(0.4):
            middle, width = samples.mean(0), rng.uniform(0.05, 0.4, size) * self.chance(0.85)
            lower = np.where(rng.random(size) < 0.3, -np.inf, middle - width)
            upper = np.where(rng.random(size) < 0.3, np.inf, middle + width)
            if width.any():
                lower, upper = self.coefficient(lower, 0.01), self.coefficient(upper, 0.01)
            l1, l2 = (
                self.coefficient(
                    rng.uniform(0.2, 3, size if self.chance(0.5) else ()), may_be_free=False
                )
                for _ in "12"
            )
            return Rows(fn, lower, upper, stages, [(l1, 0.0), (0.0, l2), (l1, l2)][rng.integers(3)])
        if self.chance(0.3):
            level = self.coefficient(samples[-1])
            return Rows(fn, level, level, chosen[-1:] if self.staged and not terminal else None)
        return Rows(fn, *self.limits(samples), stages)

    def dynamics(self):
        rng, phase = self.rng, self.phase
        phase.method = str(rng.choice(["map", "euler", "rk4", "radau", "legendre"]))
        phase.steps, phase.degree = int(rng.integers(1, 3)), int(rng.integers(1, 4))
        matrix = rng.normal(size=(phase.nx, phase.nx + phase.nu))
        matrix[:, : phase.nx] *= 0.5
        if phase.method == "map":
            phase.dynamics = self.function(0.4 * matrix + 0.8 * np.eye(*matrix.shape), bend=0.08)
        else:
            phase.dynamics, phase.dt = self.function(matrix), self.coefficient(0.3, spread=0.3)

    def simulate(self, x):
        """A trajectory, to within the margins that the bounds leave."""
        phase, points = self.phase, {}
        for stage in range(phase.horizon):
            u, p = self.rng.uniform(-0.5, 0.5, phase.nu), phase.at(stage, phase.values)
            points[stage] = [*x, *u]
            if phase.method == "map":
                x = np.array(phase.dynamics(NUMPY, [*x, *u], p))
                continue
            steps = phase.steps if phase.method == "euler" else 10
            h = evaluate(NUMPY, phase.dt, p, 1)[0] / steps
            for _ in range(steps):
                x = x + h * np.array(phase.dynamics(NUMPY, [*x, *u], p))
        return points, x


def _draw_nlp(rng, tau_min, extended):
    phase = Phase(1, 0, int(rng.integers(1, 7)))
    drawer, z = _Drawer(rng, phase, False, extended), rng.uniform(-0.5, 0.5, phase.nu)
    phase.stage_cost, phase.u_bounds = drawer.cost(phase.nu), drawer.bounds(z[None])
    phase.constraints = [drawer.constraint({0: list(z)}) for _ in range(rng.integers(4))]
    phase.stage_cost = drawer.anchored(phase.stage_cost, phase.nu)
    return Case("nlp", [phase], np.zeros(0), None, tau_min)


def draw(rng, kind, smoothed, extended=False):
    tau_min = smoothed * float(10 ** rng.uniform(-5, -1))
    if kind == "nlp":
        return _draw_nlp(rng, tau_min, extended)
    phases = [
        Phase(
            int(rng.choice([1, 2, 3, 5, 9][: 5 if kind == "ocp" else 3])),
            int(rng.integers(1, 4)),
            int(nu),
        )
        for nu in rng.choice(
            4, 1 if kind == "ocp" else rng.integers(1, 4), p=[0.15, 0.3, 0.4, 0.15]
        )
    ]
    x = x0 = 0.5 * rng.normal(size=phases[0].nx)
    u0 = None
    before = u_previous = rng.uniform(-0.5, 0.5, phases[0].nu) if extended else None
    for phase, following in zip(phases, [*phases[1:], None], strict=True):
        drawer, nx, last = _Drawer(rng, phase, True, extended), phase.nx, phase.horizon
        drawer.dynamics()
        points, x = drawer.simulate(x)
        table = np.array(list(points.values()))
        if phase is phases[0] and drawer.chance(0.3):
            u0 = table[0, nx:]
        phase.stage_cost = drawer.cost(nx + phase.nu)
        phase.terminal_cost = drawer.cost(nx) if drawer.chance(0.7) else None
        phase.u_bounds = drawer.bounds(table[:, nx:])
        phase.x_bounds = drawer.bounds(np.vstack([table[int(phase is phases[0]) :, :nx], x]))
        phase.constraints = [drawer.constraint(points) for _ in range(rng.integers(4))]
        phase.terminal_constraints = [
            drawer.constraint({last: list(x)}, terminal=True) for _ in range(rng.integers(3))
        ]
        if following and (following.nx != nx or drawer.chance(0.5)):
            phase.transition = drawer.function(0.7 * rng.normal(size=(following.nx, nx)))
            x = np.array(phase.transition(NUMPY, list(x), phase.at(last, phase.values)))
        if extended:
            drawer.extend(points, before if np.size(before) == phase.nu else None)
            before = table[-1, nx:]
    has_rates = phases[0].rate_cost or phases[0].rate_bounds
    return Case(
        kind, phases, x0, u0, tau_min, u_previous if has_rates and rng.random() < 0.6 else None
    )
