"""acados's rows as our bounds and `Constraint`s."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jax_diffmpc.acados.importing.initial_state import given_entries, initial_rows
from jax_diffmpc.acados.importing.rows import Group, group_names, read_group
from jax_diffmpc.acados.importing.slacks import Penalty, soften
from jax_diffmpc.acados.importing.source import SourcePhase, at_the_end, unsupported
from jax_diffmpc.terms.costs_and_constraints import Constraint, Soft

Penalties = dict[str, Penalty]  # by the ending of the stage's fields


class _GroupSpan(NamedTuple):
    """A group, the stages it holds at, and its scaled slack weights as (stage, weight, row)."""

    group: Group
    stages: range
    weights: np.ndarray


def constraint_arguments(source: SourcePhase) -> tuple[dict[str, Any], Penalties]:
    """The arguments of an `OCP` that constrain it. Hard boxes become its bounds."""
    free = ~given_entries(source) if source.is_first else np.zeros(0, dtype=bool)
    spans, penalties = _spans(source)
    # Our x_bounds would also hold for the free entries of stage 0, so there they are infinite.
    states = range(int(source.is_first and not free.any()), source.horizon + 1)
    arguments: dict[str, Any] = {
        "u_bounds": _bounds(source, spans, "bu", source.nu, range(source.horizon)),
        "x_bounds": _bounds(source, spans, "bx", source.padded_nx, states),
        "constraints": [],
        "terminal_constraints": [],
    }
    if free.any():
        arguments["free_x0"] = free
    for span in spans:
        for constraint in _constraints(source, span):
            arguments.setdefault(_argument(source, span), []).append(constraint)
    return arguments, penalties


def nlp_constraint_arguments(source: SourcePhase) -> tuple[dict[str, Any], Penalties]:
    """The same for an `NLP`, which has the terminal fields alone."""
    spans, penalties = _spans(source)
    return {
        "bounds": _bounds(source, spans, "bx", source.nx, range(1)),
        "constraints": [c for span in spans for c in _constraints(source, span)],
    }, penalties


def _argument(source: SourcePhase, span: _GroupSpan) -> str:
    if span.stages[0] == source.horizon:
        return "terminal_constraints"
    return "initial_constraints" if span.group.name == "bx_0" else "constraints"


def _spans(source: SourcePhase) -> tuple[list[_GroupSpan], Penalties]:
    horizon, penalties = source.horizon, {}

    def spans(suffix: str, stages: range) -> list[_GroupSpan]:
        if not stages:
            return []
        read = (
            initial_rows(source) if name == "bx_0" else read_group(source, name)
            for name in group_names(suffix)
        )
        groups, penalty = soften(source, suffix, [group for group in read if group is not None])
        if penalty is not None:
            penalties[suffix] = penalty
        return [_GroupSpan(g, stages, source.scaling[:, None, None] * g.weights) for g in groups]

    result = spans("", range(int(source.is_first), horizon))
    for initial in spans("_0", range(min(int(source.is_first), horizon))):
        for index, path in enumerate(result):
            if _same_rows(initial.group, path.group):
                path.weights[0] = initial.weights[0]
                result[index] = path._replace(stages=range(horizon))
                break
        else:
            result.append(initial)
    return result + spans("_e", range(horizon, horizon + source.is_last)), penalties


def _same_rows(a: Group, b: Group) -> bool:
    columns = [(a.soft, b.soft), (a.lower, b.lower), (a.upper, b.upper)]
    return a.name == b.name and all(np.array_equal(*pair) for pair in columns)


def _bounds(
    source: SourcePhase, spans: list[_GroupSpan], kind: str, size: int, stages: range
) -> Any:
    lower, upper = (np.full((source.horizon + 1, size), side) for side in (-np.inf, np.inf))
    for group, holds, _ in spans:
        if group.variables is not None and group.name.startswith(kind):
            places = np.ix_(holds, group.variables[~group.soft])
            lower[places], upper[places] = group.lower[~group.soft], group.upper[~group.soft]
    if np.isinf(lower).all() and np.isinf(upper).all():
        return None
    return source.constant(f"l{kind}", lower, stages), source.constant(f"u{kind}", upper, stages)


def _constraints(source: SourcePhase, span: _GroupSpan) -> Iterator[Constraint]:
    """The hard rows, the soft ones, and the upper sides of those whose sides cost differently."""
    group, stages, weights = span
    shape = (source.horizon + 1, group.soft.size)
    lower, upper = np.broadcast_to(group.lower, shape), np.broadcast_to(group.upper, shape)
    hard = ~group.soft
    if group.name == "bx_0":
        hard &= np.isfinite(group.lower) | np.isfinite(group.upper)
    if group.variables is None and hard.any():
        yield _constraint(source, span, "hard", hard, lower, upper)
    if not group.soft.any():
        return
    if (weights[stages] < 0).any():
        raise unsupported("solver_options.cost_scaling", "it makes a slack's weight negative")

    # A side whose slack costs nothing is no bound.
    below, above = weights[:, :2], weights[:, 2:]
    lower = np.where(below.any(axis=1), lower, -np.inf)
    upper = np.where(above.any(axis=1), upper, np.inf)
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    differ = (below != above).any(axis=1) | (lower > upper)
    split = (has_lower & has_upper & differ)[stages].any(axis=0)
    rows = group.soft & (has_lower | has_upper)[stages].any(axis=0)
    if rows.any():
        joint = np.where(has_lower[:, None], below, above)
        yield _constraint(source, span, "soft", rows, lower, np.where(split, np.inf, upper), joint)
    if split.any():
        yield _constraint(source, span, "upper", split, np.full(shape, -np.inf), upper, above)


def _constraint(
    source: SourcePhase,
    span: _GroupSpan,
    part: str,
    rows: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    weights: np.ndarray | None = None,
) -> Constraint:
    stages, whole, chosen = span.stages, span.group.function, np.flatnonzero(rows).tolist()

    def constant(name: str, table: np.ndarray) -> Any:
        key = f"{name} of {span.group.name}, {part}, from stage {stages[0]}"
        return source.constant(key, table[:, rows], stages)

    def function(x: Any, u: Any, p: Any) -> Any:
        return whole(x, u, p)[chosen, 0]

    bounds, soft = (constant("lower", lower), constant("upper", upper)), None
    if weights is not None:
        # Soft needs a weight also at a stage where both sides are free.
        l1 = np.where(weights.any(axis=1), weights[:, 0], 1.0)
        soft = Soft(constant("l1", l1), constant("l2", weights[:, 1]))
    if _argument(source, span) != "constraints":
        return Constraint(at_the_end(function), *bounds, soft=soft)
    everywhere = len(stages) == source.horizon
    return Constraint(function, *bounds, stages=None if everywhere else stages, soft=soft)
