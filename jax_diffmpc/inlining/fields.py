"""Reads numbers that a CasADi Function shows only when it is serialised."""

import casadi as ca
import numpy as np

_TYPES = {b"J": "=i8", b"d": "=f8"}


class Fields:
    """The named members of a Function and of all that it holds.

    With the option "debug", CasADi writes each member's name before it, and a letter for the type
    before each item. Each byte of that becomes two letters from "a" to "p".
    """

    def __init__(self, function: ca.Function) -> None:
        halves = np.frombuffer(function.serialize({"debug": True}).encode(), np.uint8) - ord("a")
        self._bytes = (halves[::2] + (halves[1::2] << 4)).tobytes()

    def __getitem__(self, name: str) -> np.ndarray:
        """A number or a vector. Raises ValueError unless exactly one member has this name."""
        label = np.int32(len(name)).tobytes() + name.encode()
        if self._bytes.count(label) != 1:
            raise ValueError(f"{name} occurs {self._bytes.count(label)} times")
        start = self._bytes.index(label) + len(label)
        if self._bytes[start : start + 1] != b"V":
            return self._items(start, 1)[0]
        return self._items(start + 10, int(self._items(start + 1, 1)[0]))

    def _items(self, start: int, count: int) -> np.ndarray:
        if count == 0:
            return np.zeros(0)
        letter = self._bytes[start : start + 1]
        if letter not in _TYPES:
            raise ValueError(f"an item has the unknown type {letter!r}")
        layout = np.dtype([("letter", "S1"), ("value", _TYPES[letter])])
        return np.frombuffer(self._bytes, layout, count, start)["value"].copy()
