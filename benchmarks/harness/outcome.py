"""What a solver made of a batch, and whether it is right."""

from typing import NamedTuple

import numpy as np

# IPOPT relaxes every bound by 1e-8, which with large multipliers moves a cost by about 1e-5.
SAME_COST = 1e-4


class Outcome(NamedTuple):
    """Each field has an entry a problem."""

    success: np.ndarray
    cost: np.ndarray
    u0: np.ndarray
    iterations: np.ndarray

    @classmethod
    def collect(cls, rows: list[tuple[bool, float, np.ndarray, int]]) -> "Outcome":
        return cls(*map(np.array, zip(*rows, strict=True)))


class WrongAnswerError(RuntimeError):
    """A time is worth nothing if the answer is wrong, so this ends the benchmark."""


def check_solved(what: str, success: np.ndarray) -> None:
    if (failed := np.flatnonzero(~np.asarray(success))).size:
        raise WrongAnswerError(
            f"{what}: {failed.size} of {np.size(success)} solves failed, first number {failed[0]}."
        )


def relative_error(found: np.ndarray, expected: np.ndarray) -> float:
    """Relative to the largest entry, or to 1 if that is more."""
    return float(np.max(np.abs(found - expected)) / max(1, np.max(np.abs(expected))))


def check_close(what: str, found: np.ndarray, expected: np.ndarray, limit: float) -> float:
    """Returns the relative error."""
    error = relative_error(found, expected)
    if not error <= limit:
        raise WrongAnswerError(f"{what} differ by {error:.1e}, and the limit is {limit:.0e}.")
    return error


def check_agree(what: str, ours: Outcome, theirs: Outcome) -> float:
    """Both must solve everything, and find the same first controls. Returns their difference."""
    check_solved(f"{what}, our solver", ours.success)
    check_solved(f"{what}, the peer", theirs.success)
    # Where a bound is nearly degenerate, an interior point lies about sqrt(tol) from it.
    return check_close(f"{what}: the first controls", ours.u0, theirs.u0, 1e-3)


def compare_costs(ours: Outcome, theirs: Outcome) -> np.ndarray:
    """-1 where our cost is lower, 0 where equal, 1 where higher, and NaN unless both succeeded."""
    both = ours.success & theirs.success
    gap = (ours.cost[both] - theirs.cost[both]) / np.maximum(1, np.abs(theirs.cost[both]))
    signs = np.full(both.size, np.nan)
    signs[both] = np.sign(gap) * (np.abs(gap) > SAME_COST)
    return signs
