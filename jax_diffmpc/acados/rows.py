"""Reads acados's bounds and constraints, with the weights of their slacks."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from jax_diffmpc.acados.loading import has_initial_constraints, infinity
from jax_diffmpc.acados.source import (
    Source,
    StageFunction,
    is_empty,
    parameter_column,
    sized,
    unsupported,
    vector,
)

_OLD_INFINITY = 1e9  # ACADOS_POS_INFTY of 0.2.2


class Group(NamedTuple):
    """The rows of one of acados's fields, such as "bx", "g" or "h_e"."""

    name: str
    function: StageFunction
    lower: np.ndarray
    upper: np.ndarray
    variables: np.ndarray | None  # the entries of x or u that a box bounds
    soft: np.ndarray
    weights: np.ndarray  # zl, Zl, zu and Zu, before scaling, with a column a row


def read_groups(source: Source, suffix: str) -> list[Group]:
    """The rows of stage 0 ("_0"), the inner stages ("") or the last ("_e"), in acados's order."""
    own = suffix if has_initial_constraints() else ""
    names = {
        "_0": ["bu", "g", f"h{own}", f"phi{own}"],
        "": ["bu", "bx", "g", "h", "phi"],
        "_e": ["bx_e", "g_e", "h_e", "phi_e"],
    }[suffix]
    groups = [group for name in names if (group := _read_group(source, name)) is not None]
    if is_empty(getattr(source.constraints, f"idxs_rev{suffix}", None)):
        slacks = _slacks_by_field(source, names, groups)
    else:
        slacks = _slacks_by_row(source, suffix, groups)
    if count := max((indices.max() + 1 for indices in slacks), default=0):
        weights = _slack_weights(source, suffix, count)
        return [
            group._replace(soft=indices >= 0, weights=weights[:, indices] * (indices >= 0))
            for group, indices in zip(groups, slacks, strict=True)
        ]
    return groups


def _read_group(source: Source, name: str) -> Group | None:
    constraints, variables = source.constraints, None
    kind, _, ending = name.partition("_")
    suffix = f"_{ending}" if ending else ""
    if kind in ("bu", "bx"):
        variables = _indices(source, f"idx{name}", source.nu if kind == "bu" else source.nx)
        size = variables.size
    elif kind == "g":
        size = vector(constraints, f"l{name}").size
    else:
        expression = getattr(source.model, f"con_{kind}_expr{suffix}")
        size = 0 if is_empty(expression) else expression.numel()
    lower, upper = (sized(constraints, side + name, size) for side in "lu")
    if size == 0:
        return None

    limit = infinity() or _OLD_INFINITY
    lower, upper = (
        np.where(lower <= -limit, -np.inf, lower),
        np.where(upper >= limit, np.inf, upper),
    )
    if variables is not None:
        function = _box(kind, variables.tolist())
    elif kind == "g":
        function = _linear(source, suffix, size)
    else:
        function = _nonlinear(source, kind, suffix)
    return Group(name, function, lower, upper, variables, np.zeros(size, bool), np.zeros((4, size)))


def _indices(source: Source, name: str, limit: int) -> np.ndarray:
    indices = vector(source.constraints, name).astype(int)
    if ((indices < 0) | (indices >= limit)).any():
        raise ValueError(f"constraints.{name} must lie in range({limit}), but is {indices}.")
    if np.unique(indices).size < indices.size:
        raise unsupported(f"constraints.{name}", "it repeats an index")
    return indices


def _box(kind: str, variables: list[int]) -> StageFunction:
    return lambda x, u, p: (u if kind == "bu" else x)[variables, 0]


def _linear(source: Source, suffix: str, size: int) -> StageFunction:
    of_x = ca.sparsify(ca.DM(sized(source.constraints, f"C{suffix}", size, source.nx)))
    if suffix == "_e" or source.nu == 0:
        return lambda x, u, p: of_x @ x
    of_u = ca.sparsify(ca.DM(sized(source.constraints, "D", size, source.nu)))
    return lambda x, u, p: of_x @ x + of_u @ u


def _nonlinear(source: Source, kind: str, suffix: str) -> StageFunction:
    stated = getattr(source.constraints, f"constr_type{suffix}")
    if has_initial_constraints() and not is_empty(getattr(source.model, f"con_phi_expr{suffix}")):
        stated = "BGP"  # as acados will set it
    if stated != {"h": "BGH", "phi": "BGP"}[kind]:
        raise ValueError(
            f"model.con_{kind}_expr{suffix} is set, but constr_type{suffix} is {stated}."
        )
    if kind == "h":
        return source.stage_function(f"con_h_expr{suffix}")
    inner = source.stage_function(f"con_r_expr{suffix}")
    outer = source.function(f"con_phi_expr{suffix}", f"con_r_in_phi{suffix}")
    return lambda x, u, p: outer(inner(x, u, p), parameter_column(p))


def _slacks_by_field(source: Source, names: list[str], groups: list[Group]) -> list[np.ndarray]:
    """Each row's slack, or -1, where fields such as `idxsbx` list the soft rows."""
    sizes = {group.name: group.lower.size for group in groups}
    slacks, count = [], 0
    for name in names:
        rows = _indices(source, f"idxs{name}", sizes.get(name, 0))
        _check_slack_bounds(source, name)
        if name in sizes:
            slacks.append(np.full(sizes[name], -1))
            slacks[-1][rows] = count + np.arange(rows.size)
            count += rows.size
    return slacks


def _slacks_by_row(source: Source, suffix: str, groups: list[Group]) -> list[np.ndarray]:
    """The same, where `idxs_rev` has an entry for each row."""
    name, sizes = f"idxs_rev{suffix}", [group.lower.size for group in groups]
    _check_slack_bounds(source, suffix)
    given = source.nx if suffix == "_0" else 0
    slacks = sized(source.constraints, name, sum(sizes) + given).astype(int)
    start = vector(source.constraints, "idxbu").size
    if (slacks[start : start + given] >= 0).any():
        raise unsupported(f"constraints.{name}", "it makes the initial state soft")
    slacks = np.delete(slacks, np.arange(start, start + given))
    if np.unique(slacks[slacks >= 0]).size < (slacks >= 0).sum():
        raise unsupported(f"constraints.{name}", "several rows share a slack")
    return np.split(slacks, np.cumsum(sizes))[:-1]


def _check_slack_bounds(source: Source, ending: str) -> None:
    for name in (f"ls{ending}", f"us{ending}"):
        if vector(source.constraints, name).any():
            raise unsupported(f"constraints.{name}", "a slack's lower bound must be zero")


def _slack_weights(source: Source, suffix: str, count: int) -> np.ndarray:
    names, cost = ("zl", "Zl", "zu", "Zu"), source.cost
    if suffix == "_0" and not has_initial_constraints():
        # 0.2.2 takes the first of the path's weights, although stage 0 lacks the soft state bounds.
        total = count + vector(source.constraints, "idxsbx").size
        return np.array([sized(cost, name, total)[:count] for name in names])
    if suffix == "_0" and all(getattr(cost, f"{name}_0") is None for name in names):
        if vector(cost, "zl").size != count:
            raise ValueError(f"Stage 0 has {count} slacks, so set cost.zl_0, zu_0, Zl_0 and Zu_0.")
        suffix = ""
    return np.array([sized(cost, name + suffix, count) for name in names])
