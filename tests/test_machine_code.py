"""Generated code against the interpreter, and what it may do to the process."""

import collections
import gc
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from support import pendulum, run_python

import jax_diffmpc as dm
from jax_diffmpc.calls.evaluation import NativeFunction
from jax_diffmpc.native import Operation, available_instruction_sets, core

pytestmark = pytest.mark.skipif(not core.generates_code(), reason="all is interpreted here")

NAMES = [
    name for name in Operation.__members__ if name not in ("CONST", "INPUT", "OUTPUT", "ASSIGN")
]
BINARY = [operation.name for operation in Operation if operation.is_binary]
POINTS = [1, 2, 3, 4, 7, 8, 9, 21, 64]  # one stage, parts of a vector, and overlapping last ones
SEEDS = range(6)
SPECIAL = np.array([0.0, -0.0, 1, -1, 2, 0.5, -2.5, 1e300, np.inf, -np.inf, np.nan])


SUMS = [
    lambda a, b, c: a * b + c,
    lambda a, b, c: a * b - c,
    lambda a, b, c: c - a * b,
    lambda a, b, c: a * b - c * a,
    lambda a, b, c: a / (3 + b),
    lambda a, b, c: 0.7 * a - b,
]


def applied(name, a, b):
    code = getattr(ca, f"OP_{name}")
    return ca.SX.binary(code, a, b) if name in BINARY else ca.SX.unary(code, a)


def both_ways(inputs, outputs, *batches):
    """The generated code's results and the interpreter's. Each batch gets code of its own."""
    function = NativeFunction(inputs, ca.vertcat(*outputs), [])
    return [np.vstack([function(points, way) for points in batches]) for way in (True, False)]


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


@pytest.mark.parametrize("seed", SEEDS)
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
    generated, interpreted = both_ways(x, outputs, *(random.normal(size=(n, 12)) for n in POINTS))
    assert np.unique(interpreted[0]).size > 8
    assert_same_bits(generated, interpreted)


@pytest.mark.parametrize("seed", SEEDS)
def test_random_tapes_of_sums_and_products(seed):
    """All values stay near 1, so that rounding does not grow."""
    random, x = np.random.default_rng(seed), ca.SX.sym("x", 30)

    def make(a, b, c):
        a, b, c = ([a, b, c][k] for k in random.integers(0, 3, 3))  # also twice the same
        scale = random.uniform(0.2, 0.4)
        return ca.fmin(scale * SUMS[random.integers(len(SUMS))](a, b, c) + scale, 1)

    outputs = grown(random, x.nonzeros(), 2000, [6, 60, 1800][seed % 3], make)
    generated, interpreted = both_ways(
        x, outputs, *(random.uniform(-1, 1, (n, 30)) for n in POINTS)
    )
    np.testing.assert_allclose(generated, interpreted, rtol=0, atol=1e-14)


def check_random_tapes():
    test_every_operation_at_special_points()
    for seed in SEEDS:
        test_random_tapes_of_every_operation(seed)
        test_random_tapes_of_sums_and_products(seed)


@pytest.mark.skipif(core.instruction_set != "avx512", reason="the tests above have checked AVX2")
def test_random_tapes_with_avx2():
    if "avx2" not in available_instruction_sets():
        pytest.skip("it was not built")
    code = "import test_machine_code as t\nassert t.core.generates_code()\nt.check_random_tapes()"
    process = run_python(code, JAX_DIFFMPC_ISA="avx2")
    assert (process.returncode, process.stderr) == (0, "")


def anonymous_code():
    """The bytes of executable memory that has no file, by its permissions."""
    sizes = collections.Counter()
    for line in Path("/proc/self/maps").read_text().splitlines():
        addresses, permissions, *rest = line.split()
        if "x" in permissions and len(rest) == 3:
            start, end = (int(address, 16) for address in addresses.split("-"))
            sizes[permissions] += end - start
    return sizes


def check_memory_of_code():
    ocp, before = pendulum(), anonymous_code()
    mpc = dm.MPC(ocp)  # XLA has compiled nothing yet
    assert set(anonymous_code() - before) == ({"r-xp"} if core.generates_code() else set())
    del mpc
    gc.collect()
    assert anonymous_code() == before


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs /proc")
@pytest.mark.parametrize("setting", ["0", "1"])
def test_code_is_not_writable_and_goes_with_its_solver(setting):
    code = f"import test_machine_code as t\nassert t.core.generates_code() == {setting}\n"
    process = run_python(code + "t.check_memory_of_code()", JAX_DIFFMPC_MACHINE_CODE=setting)
    assert (process.returncode, process.stderr) == (0, "")
