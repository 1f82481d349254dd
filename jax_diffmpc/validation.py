"""Argument checks whose errors name the argument, what came and what was expected."""

import numbers
from collections.abc import Collection
from typing import Any


def describe(value: Any) -> str:
    """A short account of a value, for an error message."""
    if hasattr(value, "shape") and value.shape != ():
        return f"an array of shape {tuple(value.shape)}"
    text = repr(value)
    return text if len(text) <= 60 else f"a {type(value).__name__}"


def is_integer(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def check_count(name: str, value: Any, minimum: int) -> int:
    if not is_integer(value):
        raise TypeError(f"{name} must be an integer, but got {describe(value)}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but got {value}.")
    return int(value)


def check_positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but got {describe(value)}.")
    if not 0 < float(value) < float("inf"):
        raise ValueError(f"{name} must be positive and finite, but got {value}.")
    return float(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, but got {describe(value)}.")


def check_callable(name: str, value: Any, signature: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function of {signature}, but got {describe(value)}.")
