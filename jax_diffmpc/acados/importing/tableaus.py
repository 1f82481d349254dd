"""The Runge-Kutta rules that acados has."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from jax_diffmpc.acados.conventions import SCHEMES
from jax_diffmpc.acados.importing.source import unsupported
from jax_diffmpc.terms.integrators import collocation_tableau

EXPLICIT = "EXPLICIT_RUNGE_KUTTA"

# Butcher's A and b, by the number of stages: Euler, midpoint, Kutta's third order, classic.
_EXPLICIT_RULES: dict[int, tuple[Any, Any]] = {
    1: ([[0]], [1]),
    2: ([[0, 0], [1 / 2, 0]], [0, 1]),
    3: ([[0, 0, 0], [1 / 2, 0, 0], [-1, 2, 0]], [1 / 6, 2 / 3, 1 / 6]),
    4: (np.diag([1 / 2, 1 / 2, 1], -1), [1 / 6, 1 / 3, 1 / 3, 1 / 6]),
}


class Tableau(NamedTuple):
    """Butcher's A, and as columns b, c and the weights that extrapolate the nodes to time zero."""

    a: ca.SX
    b: ca.SX
    c: ca.SX
    at_start: ca.SX

    @classmethod
    def unpack(cls, packed: ca.SX, size: int) -> "Tableau":
        columns = ca.reshape(packed, size, size + 3)
        return cls(columns[:, :size].T, *ca.horzsplit(columns[:, size:]))


def packed_tableaus(collocation_type: str, counts: Sequence[int]) -> np.ndarray:
    """A row for each count of nodes. Short rules end in nodes at time zero that weigh nothing."""
    size = max(counts)
    packed = {}
    for count in set(counts):
        a, b = _rule(collocation_type, count)
        c, table = a.sum(axis=1), np.zeros((size + 3, size))
        table[:count, :count], table[size:, :count] = a, [b, c, _extrapolation(c)]
        packed[count] = table.ravel()
    return np.array([packed[count] for count in counts])


def _rule(collocation_type: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    if collocation_type == EXPLICIT:
        if count not in _EXPLICIT_RULES:
            raise ValueError(
                f"With an explicit rule, sim_method_num_stages must be 1 to 4, but is {count}."
            )
        a, b = _EXPLICIT_RULES[count]
        return np.array(a, dtype=float), np.array(b, dtype=float)
    if collocation_type not in SCHEMES:
        raise unsupported("solver_options.collocation_type", f"{collocation_type} is not known")
    if count > 9:
        raise unsupported("solver_options.sim_method_num_stages", "it is more than 9")
    return collocation_tableau(count, SCHEMES[collocation_type])


def _extrapolation(times: np.ndarray) -> np.ndarray:
    """The values of the nodes' Lagrange polynomials at zero."""
    if times[0] == 0:
        return np.eye(times.size)[0]
    others = [np.delete(times, node) for node in range(times.size)]
    return np.array([np.prod(rest / (rest - t)) for t, rest in zip(times, others, strict=True)])
