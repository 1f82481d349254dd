"""Run-time checks, such as `equinox.error_if`. Where one fails, the whole function is NaN.

A NaN in the checked value alone could be lost again, in a comparison or a `clip`.
"""

import contextlib
from collections.abc import Iterator

import casadi as ca


class Assertions:
    """The checks in one function."""

    def __init__(self) -> None:
        self._failures: list[ca.SX] = []

    def add(self, failed: ca.SX) -> None:
        self._failures.append(failed)

    @contextlib.contextmanager
    def in_branch(self, which: ca.SX, index: int) -> Iterator[None]:
        """Every branch is evaluated, but a check counts only in the one that is taken."""
        start = len(self._failures)
        yield
        self._failures[start:] = [ca.logic_and(which == index, f) for f in self._failures[start:]]

    @contextlib.contextmanager
    def if_finished(self) -> Iterator["Assertions"]:
        yield (part := Assertions())
        self._failures += part._failures

    def enforce(self, result: ca.SX) -> ca.SX:
        if not self._failures:
            return result
        # The root of a count has no slope, and is 0 or NaN.
        return result + ca.sqrt(-ca.sum1(ca.vertcat(*self._failures)))
