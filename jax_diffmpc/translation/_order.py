"""How many derivatives of JAX's custom rules a translation keeps. One more triples the work."""

import contextlib
import contextvars
from collections.abc import Iterator

import casadi as ca

from ._maths import SLOPE_MARK
from ._stops import has_constant

EXTRA_ORDERS = contextvars.ContextVar("extra_orders", default=0)


@contextlib.contextmanager
def one_order_more() -> Iterator[None]:
    token = EXTRA_ORDERS.set(EXTRA_ORDERS.get() + 1)
    try:
        yield
    finally:
        EXTRA_ORDERS.reset(token)


def has_limited_order(expression: ca.SX) -> bool:
    """Whether it may have been translated from a rule. Those hold a value without its slope."""
    return has_constant(ca.Function("scan", [], [expression], {"allow_free": True}), SLOPE_MARK)
