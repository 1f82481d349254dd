"""`plot`: a solution's states and controls, with their bounds."""

from typing import TYPE_CHECKING, Any

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np

from jax_diffmpc.calls.engine import CASADI_LOCK
from jax_diffmpc.modeling.derived import leaves_of
from jax_diffmpc.modeling.segment import uses
from jax_diffmpc.problems.ocp import OCP
from jax_diffmpc.problems.phases import MultiPhaseOCP
from jax_diffmpc.problems.problem import statement_of
from jax_diffmpc.solution import Solution
from jax_diffmpc.terms.parameters import Leaf
from jax_diffmpc.tools.function_checks import values_at
from jax_diffmpc.translation import Origin, compute
from jax_diffmpc.validation import describe

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STYLES: dict[str, dict[str, Any]] = {
    "solution": {"color": "C0"},
    "failed solve": {"color": "C3"},
    "bound": {"color": "0.4", "linestyle": "--", "linewidth": 1},
}


def plot(solution: Solution, ocp: OCP | MultiPhaseOCP, params: Any = None) -> "Figure":
    """Draws each state and control against the stage, and returns the matplotlib figure.

    `params` are those of the solve, for bounds that depend on them. A batch is overlaid, with
    failed solves in red, and any parameter may have the batch's leading axes. The phases of a
    `MultiPhaseOCP` follow one another, and share panels by index.
    """
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("dm.plot needs matplotlib: pip install matplotlib") from error

    pieces = _phases(solution, ocp)
    success = np.asarray(solution.success)
    values = iter(values_at(ocp, solution, params))
    curves: list[tuple[str, int, str, np.ndarray, np.ndarray]] = []
    starts = np.cumsum([0, *(phase.horizon for phase, _, _ in pieces)])
    for first, (phase, x, u) in zip(starts, pieces, strict=False):
        stages = first + np.arange(phase.horizon + 1)
        given = [_by_stage(leaf, next(values), phase, success.shape) for leaf in _leaves(phase)]
        x_bounds = _bounds(phase, phase.x_bounds, phase.nx, given)
        u_bounds = _bounds(phase, phase.u_bounds, phase.nu, given)
        is_given = ~statement_of(phase).phases[0].free_x0
        x_bounds[:, 0, is_given] = np.nan  # a given state is not bounded
        u_bounds[:, -1] = u_bounds[:, -2]
        u = np.concatenate([u, u[:, -1:]], axis=1)  # holds the last control for its stage
        for name, paths, bounds in ("x", x, x_bounds), ("u", u, u_bounds):
            for i in range(paths.shape[-1]):
                curves += [
                    (name, i, "bound", stages, _distinct(bounds[..., i])),
                    (name, i, "solution", stages, paths[success.ravel(), :, i]),
                    (name, i, "failed solve", stages, paths[~success.ravel(), :, i]),
                ]

    names = sorted({curve[:2] for curve in curves}, key=lambda key: (key[0] == "u", key[1]))
    columns = -(-len(names) // 6)
    rows = -(-len(names) // columns)
    figure = plt.figure(figsize=(3 + 4 * columns, 0.8 + 1.4 * rows), layout="constrained")
    panels: dict[tuple[str, int], Axes] = {}
    for place, (name, i) in enumerate(names):
        column, row = divmod(place, rows)
        panel = panels[name, i] = figure.add_subplot(rows, columns, row * columns + column + 1)
        lowest = row == rows - 1 or place == len(names) - 1
        panel.set(ylabel=f"{name}[{i}]", xlabel="stage" if lowest else "", xlim=(0, starts[-1]))
        panel.locator_params(axis="x", integer=True)
        for start in starts[1:-1]:
            panel.axvline(start, color="0.8", linewidth=0.8)

    legend = {}
    for name, i, kind, stages, paths in curves:
        for line in panels[name, i].plot(stages, paths.T, label=kind, **_STYLES[kind]):
            line.set_drawstyle("steps-post" if name == "u" else "default")
            line.set_alpha(max(0.25, len(paths) ** -0.3) if kind == "solution" else 1)
            legend[kind] = line
    figure.legend(handles=list(legend.values()), loc="outside upper center", ncols=3, frameon=False)
    figure.align_ylabels()
    return figure


def _phases(solution: Any, ocp: Any) -> list[tuple[OCP, np.ndarray, np.ndarray]]:
    """Each phase with its states and controls, which have exactly one batch axis."""
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must come from an MPC, but got {describe(solution)}.")
    if not isinstance(ocp, OCP | MultiPhaseOCP):
        raise TypeError(f"ocp must be an OCP or a MultiPhaseOCP, but got {describe(ocp)}.")
    phases = (ocp,) if isinstance(ocp, OCP) else ocp.phases
    xs, us = (part if type(part) is tuple else (part,) for part in (solution.x, solution.u))
    found = [(x.shape[-2:], u.shape[-2:]) for x, u in zip(xs, us, strict=True)]
    expected = [((p.horizon + 1, p.nx), (p.horizon, p.nu)) for p in phases]
    if found != expected:
        raise ValueError(
            f"solution belongs to another problem: its x and u have the shapes {found}, "
            f"but ocp's have {expected}."
        )

    def flatten(part: Any) -> np.ndarray:
        return np.asarray(part).reshape(np.size(solution.status), *part.shape[-2:])

    return list(zip(phases, map(flatten, xs), map(flatten, us), strict=True))


def _leaves(phase: OCP) -> list[Leaf]:
    return statement_of(phase).scopes[0].leaves


def _by_stage(leaf: Leaf, value: Any, phase: OCP, batch: tuple[int, ...]) -> np.ndarray:
    """A parameter, with the shape (problems or 1, stages, entries)."""
    value = np.asarray(leaf.default if value is None else value, dtype=float)
    single = {leaf.shape: 1} | ({leaf.default.shape: phase.horizon + 1} if leaf.per_stage else {})
    # Where a shape could be either, its leading axis counts as the stage.
    for leading in (), batch:
        for shape, stages in single.items():
            if value.shape == leading + shape:
                count = int(np.prod(leading))
                value = value.reshape(count, stages, leaf.size)
                return np.broadcast_to(value, (count, phase.horizon + 1, leaf.size))
    raise ValueError(
        f"{leaf.name} must have shape {' or '.join(map(str, single))}, with or without the "
        f"batch's axes {batch}, but has shape {value.shape}."
    )


def _bounds(phase: OCP, bounds: Any, size: int, given: list[np.ndarray]) -> np.ndarray:
    """Lower and upper bounds, with the shape (curves, stages, size), and NaN for no bound."""
    stages, scope = phase.horizon + 1, statement_of(phase).scopes[0].unrolled()
    sides = [np.empty((0, stages, size))]
    for side in bounds or ():
        if side is None:
            continue
        # Going through the model's symbols serves both languages.
        with CASADI_LOCK:
            bound = scope.coefficient(side, "a bound", size)
            by_leaf = dict(zip(scope.leaves, given, strict=False))  # the model may add leaves
            known = [(scope.symbols_of(leaf), value) for leaf, value in by_leaf.items()]
            known += [(x.values, _computed(o, by_leaf)) for o, x in scope.store.prepared.items()]
            used = [(symbols, value) for symbols, value in known if uses(bound, symbols)]
            p = ca.vertcat(ca.SX(0, 1), *(symbol for symbol, _ in used))
            function = ca.Function("bound", [p], [bound])
            count = max((len(value) for _, value in used), default=1)
            parts = [np.broadcast_to(value, (count, *value.shape[1:])) for _, value in used]
            points = np.concatenate([np.empty((count, stages, 0)), *parts], axis=-1)
            found = [function(point).full() for problem in points for point in problem]
        sides.append(np.reshape(found, (count, stages, size)))
    curves = np.concatenate(sides)
    return np.where(np.isfinite(curves), curves, np.nan)


def _computed(origin: Origin, given: dict[Leaf, np.ndarray]) -> np.ndarray:
    """A value that JAX computes from parameters, in the layout of `_by_stage`."""
    leaves = leaves_of(origin)

    def one(*values: jax.Array) -> jax.Array:
        shaped = {leaf: x.reshape(leaf.shape) for leaf, x in zip(leaves, values, strict=True)}
        return compute([origin], shaped)[0].ravel()

    with jax.enable_x64(True):
        signature = ",".join(f"(n{k})" for k in range(len(leaves))) + "->(m)"
        return np.asarray(jnp.vectorize(one, signature=signature)(*map(given.get, leaves)), float)


def _distinct(curves: np.ndarray) -> np.ndarray:
    """Leaves out the curves that are absent or repeated."""
    first = {curve.tobytes(): i for i, curve in enumerate(curves) if not np.isnan(curve).all()}
    return curves[list(first.values())]
