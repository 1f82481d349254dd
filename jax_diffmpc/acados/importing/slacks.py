"""acados's slacks as the weights of soft rows, or where that cannot be, as a term of the cost.

A slack s >= floor costs z s + Z s^2 / 2, and widens one side of each of its rows. With one row,
s - floor is our slack for a bound that is moved by the floor. Otherwise s is the largest violation.
"""

import functools
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from jax_diffmpc.acados.conventions import is_empty
from jax_diffmpc.acados.importing.rows import Group, group_names, lower_bound, read_indices
from jax_diffmpc.acados.importing.source import (
    SourcePhase,
    StageFunction,
    sized,
    unsupported,
    vector,
)
from jax_diffmpc.acados.loading import has_initial_constraints


class Penalty(NamedTuple):
    """What the slacks of a stage cost besides the soft rows' own penalties, before scaling."""

    function: StageFunction
    is_constant: bool


class _SlackWeights(NamedTuple):
    """Each has a row for the lower and for the upper sides, and a column a slack."""

    floor: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray


def soften(
    source: SourcePhase, suffix: str, groups: list[Group]
) -> tuple[list[Group], Penalty | None]:
    """`groups`, which are all those of a stage, with their slacks."""
    by_row = not is_empty(getattr(source.constraints, f"idxs_rev{suffix}", None))
    owners, floor = (_owners_by_row if by_row else _owners_by_field)(source, suffix, groups)
    if floor.size == 0:
        return groups, None
    slacks = _read_slacks(source, suffix, floor, groups, owners)

    bounded = np.hstack([np.isfinite([group.lower, group.upper]) for group in groups])
    uses = bounded @ (np.concatenate(owners)[:, None] == np.arange(floor.shape[1])).astype(int)
    is_priced = (slacks.linear != 0) | (slacks.quadratic != 0)
    in_cost = is_priced & ((uses > 1) | np.isinf(slacks.floor))
    if (np.isinf(slacks.floor) & (uses == 0)).any():
        raise unsupported(
            f"constraints.ls{suffix} and us{suffix}", "a slack has neither a bound nor a row"
        )
    in_rows = _SlackWeights(*(np.where(in_cost, 0.0, values) for values in slacks))
    softened = [_with_slacks(*pair, in_rows) for pair in zip(groups, owners, strict=True)]

    constant = float(_price(*in_rows).sum())
    if not in_cost.any() and constant == 0:
        return softened, None
    terms = [_largest_violation(groups, owners, slacks, *place) for place in np.argwhere(in_cost)]
    return softened, Penalty(
        lambda x, u, p: constant + sum(term(x, u, p) for term in terms), is_constant=not terms
    )


def _price(slack: Any, linear: Any, quadratic: Any) -> Any:
    return linear * slack + quadratic * slack**2 / 2


def _with_slacks(group: Group, owners: np.ndarray, slacks: _SlackWeights) -> Group:
    soft = owners >= 0
    floor, linear, quadratic = (values[:, owners] * soft for values in slacks)
    slope = np.maximum(linear + quadratic * floor, 0.0)  # only rounding makes it negative
    return group._replace(
        lower=group.lower - floor[0],
        upper=group.upper + floor[1],
        soft=soft,
        weights=np.array([slope[0], quadratic[0], slope[1], quadratic[1]]),
    )


def _largest_violation(
    groups: list[Group], owners: list[np.ndarray], slacks: _SlackWeights, side: int, slack: int
) -> StageFunction:
    """The price of a slack that is as small as its floor and its rows allow."""
    floor, linear, quadratic = (float(values[side, slack]) for values in slacks)
    rows = [
        (group.function, row, float(bound))
        for group, indices in zip(groups, owners, strict=True)
        for row, bound in enumerate(group.upper if side else group.lower)
        if indices[row] == slack and np.isfinite(bound)
    ]
    sign = 1.0 if side else -1.0

    def price(x: ca.SX, u: ca.SX, p: Any) -> ca.SX:
        needed = [sign * (function(x, u, p)[row] - bound) for function, row, bound in rows]
        needed += [floor] if np.isfinite(floor) else []
        return _price(functools.reduce(ca.fmax, needed), linear, quadratic)

    return price


def _owners_by_field(
    source: SourcePhase, suffix: str, groups: list[Group]
) -> tuple[list[np.ndarray], np.ndarray]:
    """Each row's slack or -1, and the floors, where fields such as `idxsbx` list the soft rows."""
    sizes = {group.name: group.lower.size for group in groups}
    owners, floor = [], np.zeros((2, 0))
    for name in group_names(suffix):
        rows = read_indices(source, f"idxs{name}", sizes.get(name, 0))
        if name in sizes:
            owners.append(np.full(sizes[name], -1))
            owners[-1][rows] = floor.shape[1] + np.arange(rows.size)
        if rows.size:
            floor = np.hstack([floor, _floor(source, name, rows.size)])
    return owners, floor


def _owners_by_row(
    source: SourcePhase, suffix: str, groups: list[Group]
) -> tuple[list[np.ndarray], np.ndarray]:
    """The same, where `idxs_rev` has an entry for each row."""
    sizes = [group.lower.size for group in groups]
    owners = sized(source.constraints, f"idxs_rev{suffix}", sum(sizes)).astype(int)
    return np.split(owners, np.cumsum(sizes))[:-1], _floor(source, suffix, owners.max() + 1)


def _floor(source: SourcePhase, ending: str, count: int) -> np.ndarray:
    def read(name: str) -> np.ndarray:
        if is_empty(getattr(source.constraints, name, None)):
            return np.zeros(count)
        return lower_bound(sized(source.constraints, name, count))

    return np.array([read(f"ls{ending}"), read(f"us{ending}")])


def _read_slacks(
    source: SourcePhase,
    suffix: str,
    floor: np.ndarray,
    groups: list[Group],
    owners: list[np.ndarray],
) -> _SlackWeights:
    weights = _weights(source, suffix, floor.shape[1])
    linear, quadratic = weights[::2], weights[1::2]
    for slack in np.flatnonzero(((quadratic < 0) | ((quadratic == 0) & (linear < 0))).any(axis=0)):
        names = [g.name for g, indices in zip(groups, owners, strict=True) if slack in indices]
        raise unsupported(
            f"the slack weights of {', '.join(names) or f'idxs_rev{suffix}'}",
            "Zl or Zu is negative, or is zero beside a negative zl or zu",
        )
    # No slack stays below the value at which it is cheapest.
    cheapest = np.divide(-linear, quadratic, out=np.full_like(floor, -np.inf), where=quadratic > 0)
    floor = np.where((linear == 0) & (quadratic == 0), 0.0, np.maximum(floor, cheapest))
    return _SlackWeights(floor, linear, quadratic)


def _weights(source: SourcePhase, suffix: str, count: int) -> np.ndarray:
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
