"""Element-wise functions of SX whose values and derivatives follow JAX's."""

import enum
import math
from collections.abc import Callable
from typing import Any

import casadi as ca

# From SX columns to one. CasADi's stubs would type the result of a lambda as float.
Elementwise = Callable[..., Any]

# The test for a finite maximum uses this limit, by which its tie-breaking term can be recognised.
TIE_MARK = 2.0**1023


class Ties(enum.Enum):
    """How `abs`, `max` and `min` are differentiated exactly at their kinks.

    Custom derivative rules cannot be put into SX. Often their job is to hide kinks that cancel, as
    in logaddexp(a, b) = max(a, b) + log1p(exp(-|a - b|)), and the choice here does that instead.
    """

    # As JAX does: abs takes the slope 1, max and min the mean of their operands'.
    JAX = enum.auto()
    # As if the first operand had just lost. In JAX's own functions this picks one smooth piece
    # throughout, so derivatives of every order are those of their rules.
    ONE_SIDED = enum.auto()
    # The mean of both sides, which gives the slope of cancelling kinks however they are written.
    MEAN = enum.auto()


def absolute(x: ca.SX, ties: Ties) -> ca.SX:
    if ties is Ties.ONE_SIDED:
        return x * (2 * (x > 0) - 1)
    if ties is Ties.MEAN:
        return ca.fabs(x)
    return ca.fabs(x) + ca.if_else(x == 0, x, 0)


def maximum(a: ca.SX, b: ca.SX, ties: Ties = Ties.JAX) -> ca.SX:
    return ca.if_else(a <= b, b, a) if ties is Ties.ONE_SIDED else ca.fmax(a, b)


def minimum(a: ca.SX, b: ca.SX, ties: Ties = Ties.JAX) -> ca.SX:
    return ca.if_else(a >= b, b, a) if ties is Ties.ONE_SIDED else ca.fmin(a, b)


def without_slope(x: ca.SX, large: float = 2.0**970) -> ca.SX:
    """The value of x with the derivative 0. It is exact unless 0 < |x| < 2**52 / `large`.

    In SX only rounding has no derivative, so x is scaled until it is a whole number.
    """
    scale = 1 + ca.if_else(ca.fabs(x) < 2.0**52, large, 0)
    return ca.floor(x * scale) / scale


def is_number(x: ca.SX) -> ca.SX:
    """False for NaN. CasADi would simplify `x == x` to true."""
    return ca.logic_or(x < math.inf, x == math.inf)


def is_finite(x: ca.SX) -> ca.SX:
    return ca.fabs(x) < math.inf


def truncate(x: ca.SX) -> ca.SX:
    return ca.sign(x) * ca.floor(ca.fabs(x))


def nearest(x: ca.SX, to_even: bool) -> ca.SX:
    below = ca.floor(x)
    rest = x - below
    tie_goes_up = ca.fmod(below, 2) != 0 if to_even else x > 0
    return below + ca.logic_or(rest > 0.5, ca.logic_and(rest == 0.5, tie_goes_up))


def logistic(x: ca.SX) -> ca.SX:
    """Keeps its relative accuracy in both tails, and never overflows."""
    negative = x < 0
    small = ca.exp(x * (2 * negative - 1))
    return (ca.if_else(negative, small, 0) + ca.logic_not(negative)) / (1 + small)


def logaddexp(a: ca.SX, b: ca.SX) -> ca.SX:
    gap = absolute(a - b, Ties.ONE_SIDED)
    # The gap between equal infinities is NaN.
    rest = ca.if_else(gap < math.inf, ca.log1p(ca.exp(-gap)), 0)
    return maximum(a, b, Ties.ONE_SIDED) + rest


def erfc(x: ca.SX) -> ca.SX:
    """1 - erf(x) cancels in the tail, where Laplace's continued fraction takes over."""
    start, terms = 3.0, 12
    far = ca.fmax(x, start)
    twice_square = 2 * far**2
    fraction = twice_square + (4 * terms + 1)
    for k in range(terms, 0, -1):
        fraction = twice_square + (4 * k - 3) - (2 * k - 1) * 2 * k / fraction
    tail = 2 / math.sqrt(math.pi) * far * ca.exp(-(far**2)) / fraction
    return ca.if_else(x > start, tail, 1 - ca.erf(x))


def erf_inv(x: ca.SX) -> ca.SX:
    """CasADi's has about eight digits; a Newton step gives the rest."""
    y = ca.erfinv(x)
    step = (ca.erf(y) - x) * (math.sqrt(math.pi) / 2) * ca.exp(y**2)
    return y - ca.if_else(is_finite(y), step, 0)


def power(x: ca.SX, y: ca.SX) -> ca.SX:
    if y.is_constant():
        return ca.power(x, y)
    # CasADi's derivative in y is log(x) * x**y, which is NaN at x = 0 where the limit is 0.
    smooth_zero = ca.logic_and(x == 0, ca.logic_or(y == 1, y >= 2))
    # Between 2 and 3 the third derivative is infinite, for which a huge number stands.
    cubic = (y == 3) + 1e300 * ca.logic_and(y > 2, y < 3)
    return ca.if_else(smooth_zero, (y == 1) * x + ((y == 2) + cubic * x) * x**2, ca.power(x, y))
