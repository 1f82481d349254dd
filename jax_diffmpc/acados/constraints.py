"""acados's rows as our bounds and `Constraint`s."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jax_diffmpc.acados.rows import Group, read_groups
from jax_diffmpc.acados.source import Source, at_the_end, unsupported, vector
from jax_diffmpc.problems.terms import Constraint, Soft


class _Span(NamedTuple):
    """A group, the stages it holds at, and its scaled slack weights as (stage, weight, row)."""

    group: Group
    stages: range
    weights: np.ndarray


def constraint_arguments(source: Source) -> dict[str, Any]:
    """The bounds and constraints of an `OCP`. Hard boxes become its bounds."""
    if source.is_first:
        _check_initial_state(source)
    spans = _spans(source)
    running = [span for span in spans if span.stages[0] < source.horizon]
    last = [span for span in spans if span.stages[0] == source.horizon]
    states = range(int(source.is_first), source.horizon + 1)
    return {
        "u_bounds": _bounds(source, spans, "bu", source.nu, range(source.horizon)),
        "x_bounds": _bounds(source, spans, "bx", source.nx, states),
        "constraints": [c for span in running for c in _constraints(source, span)],
        "terminal_constraints": [c for span in last for c in _constraints(source, span)],
    }


def _check_initial_state(source: Source) -> None:
    indices, lower, upper = (vector(source.constraints, n) for n in ("idxbx_0", "lbx_0", "ubx_0"))
    if sorted(indices) != list(range(source.nx)):
        raise unsupported(
            "constraints.idxbx_0",
            f"it bounds {indices.size} of the {source.nx} initial states, and an OCP is given all "
            "of them. Set constraints.x0",
        )
    if not np.array_equal(lower, upper):
        raise unsupported(
            "constraints.lbx_0 and ubx_0",
            "they differ, and an OCP is given its whole initial state. Set constraints.x0",
        )


def _spans(source: Source) -> list[_Span]:
    horizon = source.horizon

    def spans(suffix: str, stages: range) -> list[_Span]:
        groups = read_groups(source, suffix) if stages else []
        return [_Span(g, stages, source.scaling[:, None, None] * g.weights) for g in groups]

    result = spans("", range(int(source.is_first), horizon))
    for initial in spans("_0", range(int(source.is_first))):
        for index, path in enumerate(result):
            a, b = initial.group, path.group
            if a.name == b.name and np.array_equal(a.soft, b.soft):
                path.weights[0] = initial.weights[0]
                result[index] = path._replace(stages=range(horizon))
                break
        else:
            result.append(initial)
    return result + spans("_e", range(horizon, horizon + source.is_last))


def _bounds(source: Source, spans: list[_Span], kind: str, size: int, stages: range) -> Any:
    lower, upper = (np.full((source.horizon + 1, size), side) for side in (-np.inf, np.inf))
    for group, holds, _ in spans:
        if group.variables is not None and group.name.startswith(kind):
            places = np.ix_(holds, group.variables[~group.soft])
            lower[places], upper[places] = group.lower[~group.soft], group.upper[~group.soft]
    if np.isinf(lower).all() and np.isinf(upper).all():
        return None
    return source.constant(f"l{kind}", lower, stages), source.constant(f"u{kind}", upper, stages)


def _constraints(source: Source, span: _Span) -> Iterator[Constraint]:
    """The hard rows, the soft ones, and the upper sides of those whose sides cost differently."""
    group, stages, weights = span
    shape = (source.horizon + 1, group.soft.size)
    lower, upper = np.broadcast_to(group.lower, shape), np.broadcast_to(group.upper, shape)
    if group.variables is None and not group.soft.all():
        yield _constraint(source, span, "hard", ~group.soft, lower, upper)
    if not group.soft.any():
        return
    if (weights[stages] < 0).any():
        raise unsupported(f"the slack weights of {group.name}", "zl, zu, Zl or Zu is negative")

    # A side whose slack costs nothing is no bound.
    below, above = weights[:, :2], weights[:, 2:]
    lower = np.where(below.any(axis=1), lower, -np.inf)
    upper = np.where(above.any(axis=1), upper, np.inf)
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    split = (has_lower & has_upper & (below != above).any(axis=1))[stages].any(axis=0)
    rows = group.soft & (has_lower | has_upper)[stages].any(axis=0)
    if rows.any():
        joint = np.where(has_lower[:, None], below, above)
        yield _constraint(source, span, "soft", rows, lower, np.where(split, np.inf, upper), joint)
    if split.any():
        yield _constraint(source, span, "upper", split, np.full(shape, -np.inf), upper, above)


def _constraint(
    source: Source,
    span: _Span,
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
    if stages[0] == source.horizon:
        return Constraint(at_the_end(function), *bounds, soft=soft)
    everywhere = len(stages) == source.horizon
    return Constraint(function, *bounds, stages=None if everywhere else stages, soft=soft)
