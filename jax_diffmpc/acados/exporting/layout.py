"""Which of acados's constraint fields holds each of our rows."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from jax_diffmpc.acados.loading import has_initial_constraints
from jax_diffmpc.modeling.segment import Segment


class Block(NamedTuple):
    """Rows of a segment that acados has as the fields `l<kind><suffix>` and `u<kind><suffix>`."""

    kind: str  # "bu", "bx" or "h"
    suffix: str
    stages: range
    rows: list[int]
    variables: list[int]  # the entries of u or x that a box bounds


def running_blocks(segment: Segment, live: np.ndarray, boxed: list[int]) -> list[Block]:
    """`live` says which rows bound anything at each stage. The blocks come in acados's order.

    The rows in `boxed` are among the bounds on the initial state, as far as stage 0 goes.
    """
    every, later = range(segment.count), range(1, segment.count)
    general = live.copy()
    general[0, boxed] = False
    anywhere = np.asarray(general.any(axis=0))
    controls = _box("bu", "", every, segment, anywhere)
    states = _box("bx", "", later, segment, anywhere & ~general[0])
    general[:, controls.rows + states.rows] = False
    spans = {"_0": range(1), "": later} if has_initial_constraints() else {"": every}
    blocks = [controls, states]
    for suffix, stages in spans.items():
        blocks.append(
            Block("h", suffix, stages, np.flatnonzero(general[stages].any(axis=0)).tolist(), [])
        )
    return [block for block in blocks if block.rows]


def bare_rows(segment: Segment, vector: ca.SX, allowed: np.ndarray) -> dict[int, list[int]]:
    """For each entry of `vector` that has any, the allowed rows that are that entry itself."""
    entries = {symbol.element_hash(): entry for entry, symbol in enumerate(vector.nonzeros())}
    found: dict[int, list[int]] = {}
    for row, value in enumerate(segment.stacked(lambda rows: rows.value).nonzeros()):
        if allowed[row] and value.element_hash() in entries:
            found.setdefault(entries[value.element_hash()], []).append(row)
    return dict(sorted(found.items()))


def terminal_blocks(segment: Segment, live: np.ndarray, stage: int) -> list[Block]:
    stages = range(stage, stage + 1)
    states = _box("bx", "_e", stages, segment, live[0])
    general = [row for row in np.flatnonzero(live[0]).tolist() if row not in states.rows]
    return [block for block in (states, Block("h", "_e", stages, general, [])) if block.rows]


def row_name(segment: Segment, row: int) -> str:
    """The bound or constraint that a row belongs to, as the user stated it."""
    return [rows.name for rows in segment.rows for _ in rows.kept][row]


def _box(kind: str, suffix: str, stages: range, segment: Segment, allowed: np.ndarray) -> Block:
    """The rows that are a bare variable. acados takes one for each variable."""
    found = bare_rows(segment, segment.u if kind == "bu" else segment.x, allowed)
    return Block(kind, suffix, stages, [rows[0] for rows in found.values()], list(found))
