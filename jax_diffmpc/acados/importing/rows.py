"""Reads acados's bounds and constraints."""

from typing import NamedTuple

import numpy as np

from jax_diffmpc.acados.conventions import is_empty
from jax_diffmpc.acados.importing.source import (
    SourcePhase,
    StageFunction,
    sized,
    unsupported,
    vector,
)
from jax_diffmpc.acados.loading import has_initial_constraints, infinity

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


def group_names(suffix: str) -> list[str]:
    """The fields of stage 0 ("_0"), the inner stages ("") or the last ("_e"), in acados's order."""
    own = suffix if has_initial_constraints() else ""
    return {
        "_0": ["bu", "bx_0", "g", f"h{own}", f"phi{own}"],
        "": ["bu", "bx", "g", "h", "phi"],
        "_e": ["bx_e", "g_e", "h_e", "phi_e"],
    }[suffix]


def read_group(source: SourcePhase, name: str) -> Group | None:
    constraints, variables = source.constraints, None
    kind, _, ending = name.partition("_")
    suffix = f"_{ending}" if ending else ""
    if kind in ("bu", "bx"):
        variables = read_indices(source, f"idx{name}", source.nu if kind == "bu" else source.nx)
        size = variables.size
    elif kind == "g":
        size = vector(constraints, f"l{name}").size
    else:
        expression = getattr(source.model, f"con_{kind}_expr{suffix}")
        size = 0 if is_empty(expression) else expression.numel()
    lower, upper = (sized(constraints, side + name, size) for side in "lu")
    if size == 0:
        return None

    lower, upper = lower_bound(lower), -lower_bound(-upper)
    if variables is not None:
        function = _box(kind, variables.tolist())
    elif kind == "g":
        function = source.linear_function(constraints, size, f"C{suffix}", None if suffix else "D")
    else:
        function = _nonlinear(source, kind, suffix)
    return Group(name, function, lower, upper, variables, np.zeros(size, bool), np.zeros((4, size)))


def lower_bound(values: np.ndarray) -> np.ndarray:
    """With minus infinity for what acados takes to be no bound."""
    return np.where(values <= -(infinity() or _OLD_INFINITY), -np.inf, values)


def read_indices(source: SourcePhase, name: str, limit: int) -> np.ndarray:
    indices = vector(source.constraints, name).astype(int)
    if ((indices < 0) | (indices >= limit)).any():
        raise ValueError(f"constraints.{name} must lie in range({limit}), but is {indices}.")
    if np.unique(indices).size < indices.size:
        raise unsupported(f"constraints.{name}", "it repeats an index")
    return indices


def _box(kind: str, variables: list[int]) -> StageFunction:
    return lambda x, u, p: (u if kind == "bu" else x)[variables, 0]


def _nonlinear(source: SourcePhase, kind: str, suffix: str) -> StageFunction:
    stated = getattr(source.constraints, f"constr_type{suffix}")
    if has_initial_constraints() and not is_empty(getattr(source.model, f"con_phi_expr{suffix}")):
        stated = "BGP"  # as acados will set it
    if stated != {"h": "BGH", "phi": "BGP"}[kind]:
        raise ValueError(
            f"model.con_{kind}_expr{suffix} is set, but constr_type{suffix} is {stated}."
        )
    if kind == "h":
        return source.stage_function(f"model.con_h_expr{suffix}", "z")
    inner = source.stage_function(f"model.con_r_expr{suffix}", "z")
    outer = source.function(f"model.con_phi_expr{suffix}", f"con_r_in_phi{suffix}")
    return lambda x, u, p: outer(inner(x, u, p), p)
