"""Chooses among the solutions (xdot, z) of an implicit model, and keeps every node on that one."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import casadi as ca
import jax.numpy as jnp
import numpy as np

from jax_diffmpc.acados.importing.initial_state import typical_state
from jax_diffmpc.acados.importing.rows import read_group
from jax_diffmpc.acados.importing.source import SourcePhase, unsupported
from jax_diffmpc.modeling.segment import uses
from jax_diffmpc.terms.parameters import PerStage
from jax_diffmpc.translation import to_casadi

_NEWTON_STEPS = 100
_TOLERANCE = 1e-10  # on a Newton step, relative to the unknown
_MAX_CONDITION = 1e12  # of a regular Jacobian, with its rows and columns scaled

_Linearise = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Branch(NamedTuple):
    """The `start` of (xdot, z) for p. If we chose it, it solves the model at (x, u) = `anchor`."""

    start: Callable[[Any], Any]
    anchor: np.ndarray | None


def declare_z_start(source: SourcePhase, z_start: Any) -> None:
    if not source.nz or not source.is_implicit:
        raise ValueError("z_start is given, but there is no model.z with an implicit integrator.")
    values, shape = np.array(z_start, dtype=np.float64), (source.horizon + 1, source.nz)
    if values.shape not in ((), shape[1:], shape) or not np.isfinite(values).all():
        raise ValueError(
            f"z_start must be finite, and a scalar or of shape {shape[1:]} or {shape}, "
            f"but got {values}."
        )
    is_stacked = values.ndim == 2
    source.params["z_start"] = PerStage(
        values if is_stacked else np.full(source.nz, values), is_stacked
    )


def choose_branch(source: SourcePhase) -> Branch | None:
    """None if the model is linear in (xdot, z), so that there is nothing to choose.

    Without "z_start" it is the root that Newton's method finds at the initial state: from zero, as
    in acados, or if that fails from other points.
    """
    residual = source.expression("model.f_impl_expr")
    unknowns = ca.vertcat(source.symbol("xdot"), source.symbol("z"))
    if ca.is_linear(residual, unknowns):
        return None
    linearise, anchor = _linearisation(source, residual, unknowns), _anchor(source)
    if "z_start" in source.params:
        first = np.atleast_2d(source.params["z_start"].value)[0]
        starts = [np.append(xdot, first) for xdot in _candidates(source.nx)]
        usable = (start for start in starts if _is_usable(linearise, start, anchor))
        xdot = ca.DM(next(usable, starts[0])[: source.nx])
        return Branch(lambda p: ca.vertcat(xdot, p["z_start"]), None)

    for candidate in _candidates(unknowns.numel()):
        if (root := _newton(linearise, candidate, anchor)) is not None:
            return _fixed(root, anchor)
    # The problem's x0 may be a mere placeholder, at which the model has no regular root.
    for candidate in _candidates(unknowns.numel()):
        if _is_usable(linearise, candidate, anchor):
            return _fixed(candidate, None)
    raise unsupported(
        "model.f_impl_expr",
        "its Jacobian in xdot and z is singular wherever it was tried. Reduce the model to index "
        "1, or pass a z_start at which the Jacobian is regular",
    )


def guarded_start(
    start: ca.SX, residual: ca.SX, unknowns: ca.SX, variables: ca.SX, anchor: np.ndarray
) -> ca.SX:
    """`start`, or NaN where a fold has moved across it since `variables` were at `anchor`.

    Beyond the fold the same start lies on another branch, and a determinant has changed its sign.
    """
    jacobian = ca.jacobian(residual, unknowns)
    _, rows, columns, row_ends, column_ends, *_ = jacobian.sparsity().btf()
    guard = ca.SX(0)
    for index in range(len(row_ends) - 1):
        own = columns[column_ends[index] : column_ends[index + 1]]
        block = ca.densify(jacobian[rows[row_ends[index] : row_ends[index + 1]], own])
        if not block.is_square() or not uses(block, unknowns[own]):
            continue  # linear equations have one root
        block = ca.substitute(block, unknowns, start)
        if uses(block, variables):
            anchored = ca.substitute(block, variables, ca.SX(anchor))
            guard += ca.log(_determinant(block) / _determinant(anchored))
    return start + np.finfo(float).tiny * guard  # CasADi would simplify a product with zero


def _determinant(matrix: ca.SX) -> ca.SX:
    matrix.array_shape = matrix.shape
    return to_casadi(jnp.linalg.det)(matrix)


def _fixed(start: np.ndarray, anchor: np.ndarray | None) -> Branch:
    values = ca.DM(start)
    return Branch(lambda p: values, anchor)


def _anchor(source: SourcePhase) -> np.ndarray:
    control, bounds = np.zeros(source.nu), read_group(source, "bu")
    if bounds is not None:
        control[bounds.variables] = np.clip(0.0, bounds.lower, bounds.upper)
    return np.append(typical_state(source), control)


def _linearisation(source: SourcePhase, residual: Any, unknowns: Any) -> _Linearise:
    """The residual and its Jacobian for (xdot, z) and (x, u), at time zero and the default p."""
    variables = ca.vertcat(source.symbol("x"), source.symbol("u"))
    inputs = [unknowns, variables, *map(source.symbol, ("t", "p", "p_global"))]
    function = ca.Function("linearise", inputs, [residual, ca.jacobian(residual, unknowns)])
    defaults = (source.params.get(key, []) for key in ("p", "p_global"))
    others = [0.0, *(getattr(values, "value", values) for values in defaults)]

    def linearise(point: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, jacobian = function(point, at, *others)
        return value.full().ravel(), jacobian.full()

    return linearise


def _candidates(size: int) -> Iterator[np.ndarray]:
    random = np.random.default_rng(0)
    yield from (np.full(size, value) for value in (0.0, 1.0, -1.0))
    for scale in 1.0, 100.0:
        yield scale * random.uniform(0.1, 1.0, size)
        yield scale * random.uniform(-1.0, 1.0, size)


def _newton(linearise: _Linearise, point: np.ndarray, at: np.ndarray) -> np.ndarray | None:
    """A regular root. The steps towards a singular one shrink no faster than the point does."""
    previous = np.inf
    for _ in range(_NEWTON_STEPS):
        value, jacobian = linearise(point, at)
        if not _is_regular(value, jacobian):
            return None
        step = np.linalg.solve(jacobian, value)
        point, length = point - step, np.abs(step).max()
        if length <= _TOLERANCE * max(1.0, np.abs(point).max()):
            return point if length < 0.1 * previous else None
        previous = length
    return None


def _is_usable(linearise: _Linearise, start: np.ndarray, anchor: np.ndarray) -> bool:
    points = (anchor + shift for shift in _candidates(anchor.size))
    return any(_is_regular(*linearise(start, point)) for point in points)


def _is_regular(value: np.ndarray, jacobian: np.ndarray) -> bool:
    if not (np.isfinite(value).all() and np.isfinite(jacobian).all()):
        return False
    for axis in 1, 0:
        if not (sizes := np.abs(jacobian).max(axis=axis, keepdims=True)).all():
            return False
        jacobian = jacobian / sizes
    return bool(np.linalg.cond(jacobian) < _MAX_CONDITION)
