"""Generated code against the interpreter, and what it may do to the process."""

import os
import subprocess
import sys
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

from jax_diffmpc.modeling.tape import OPERATIONS
from jax_diffmpc.native import available_instruction_sets
from jax_diffmpc.native.evaluation import NativeFunction

NAMES = [name for name in OPERATIONS if name not in ("CONST", "INPUT", "OUTPUT", "ASSIGN")]
BINARY = OPERATIONS[OPERATIONS.index("ADD") :]
POINTS = [1, 2, 3, 4, 7, 8, 9, 21, 64]  # one stage, parts of a vector, and overlapping last ones
SPECIAL = np.array([0.0, -0.0, 1, -1, 2, 0.5, -2.5, 1e300, np.inf, -np.inf, np.nan])


def applied(name, a, b):
    code = getattr(ca, f"OP_{name}")
    return ca.SX.binary(code, a, b) if name in BINARY else ca.SX.unary(code, a)


def both_ways(inputs, outputs, points):
    function = NativeFunction(inputs, ca.vertcat(*outputs), [])
    return function(points, may_generate=True), function(points, may_generate=False)


def assert_same_bits(generated, interpreted):
    np.testing.assert_array_equal(generated, interpreted)
    is_zero = interpreted == 0
    np.testing.assert_array_equal(np.signbit(generated[is_zero]), np.signbit(interpreted[is_zero]))


def grown(random, pool, steps, reach, make):
    """Values that live for up to `reach` steps, so that few or many need a place in memory."""
    for _ in range(steps):
        picks = random.integers(max(0, len(pool) - reach), len(pool), 3)
        pool.append(make(*(pool[pick] for pick in picks)))
    return [pool[k] for k in random.integers(0, len(pool), 40)] + pool[-reach:]


def test_every_operation_at_special_points():
    x = ca.SX.sym("x", 2)
    points = np.stack(np.meshgrid(SPECIAL, SPECIAL), axis=-1).reshape(-1, 2)
    operands = [(x[0], x[1]), (x[0], ca.SX(2)), (ca.SX(0.5), x[1]), (x[0] < x[1], x[1])]
    outputs = [applied(name, *pair) for name in NAMES for pair in operands]
    assert_same_bits(*both_ways(x, outputs, points))


@pytest.mark.parametrize("seed", range(27))
def test_random_tapes_of_every_operation(seed):
    """No product meets a sum, which the two could fuse differently, so they agree in every bit."""
    random, x = np.random.default_rng(seed), ca.SX.sym("x", 12)

    def make(a, b, c):
        b = ca.SX(random.normal()) if random.random() < 0.15 else b
        value = applied(random.choice(NAMES), a, b)
        return (
            ca.atan2(value, 1 + ca.fabs(ca.fmin(c, 2)))
            if random.random() < 0.5
            else (ca.fmax(ca.fmin(value, 3), -3))
        )

    outputs = grown(random, x.nonzeros(), 400, [5, 40, 300][seed % 3], make)
    generated, interpreted = both_ways(x, outputs, random.normal(size=(POINTS[seed // 3], 12)))
    assert np.unique(interpreted[0]).size > 8
    assert_same_bits(generated, interpreted)


@pytest.mark.parametrize("seed", range(27))
def test_random_tapes_of_sums_and_products(seed):
    """All values stay near 1, so that rounding does not grow."""
    random, x = np.random.default_rng(seed), ca.SX.sym("x", 30)

    def make(a, b, c):
        a, b, c = ([a, b, c][k] for k in random.integers(0, 3, 3))  # also twice the same
        scale = random.uniform(0.2, 0.4)
        forms = [a * b + c, a * b - c, c - a * b, a * b - c * a, a / (3 + b), scale * a - b]
        return ca.fmax(ca.fmin(scale * forms[random.integers(len(forms))] + scale, 1), -1)

    outputs = grown(random, x.nonzeros(), 3000, [6, 60, 2500][seed % 3], make)
    generated, interpreted = both_ways(x, outputs, random.uniform(-1, 1, (POINTS[seed // 3], 30)))
    np.testing.assert_allclose(generated, interpreted, rtol=0, atol=1e-14)
