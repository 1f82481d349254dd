"""How many derivatives of JAX's custom rules a translation keeps. One more triples the work."""

import contextlib
import contextvars
from collections.abc import Iterator

import casadi as ca

from jax_diffmpc.translation.stops import has_constant

EXTRA_ORDERS = contextvars.ContextVar("extra_orders", default=0)
# What a rule was translated to has this constant, or a multiple that tells its extra orders.
_MARK = -(2.0**960)


@contextlib.contextmanager
def one_order_more() -> Iterator[None]:
    token = EXTRA_ORDERS.set(EXTRA_ORDERS.get() + 1)
    try:
        yield
    finally:
        EXTRA_ORDERS.reset(token)


def zero_in_value(change: ca.SX) -> ca.SX:
    """An infinite slope times a zero step is NaN. This lets it into the derivatives only."""
    least = _MARK * (1 + EXTRA_ORDERS.get())
    return ca.fmax(change, least) - ca.if_else(change > least, 0, least)


def has_limited_order(expression: ca.SX) -> bool:
    """Whether some of it was translated from a rule, and not within `one_order_more`."""
    return has_constant(ca.Function("scan", [], [expression], {"allow_free": True}), _MARK)
