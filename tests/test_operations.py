"""Every scalar SX operation through the native tape, against CasADi's own evaluation."""

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from support import assert_solved

import jax_diffmpc as dm
from jax_diffmpc.native import Operation

STAGES = 43  # whole blocks of stages and a remainder
ANY, POSITIVE, UNIT = (-4, 4), (0.01, 6), (-0.98, 0.98)
UNARY = {
    **dict.fromkeys(["NEG", "SQ", "TWICE", "FABS", "SIGN", "FLOOR", "CEIL", "NOT", "EXP"], ANY),
    **dict.fromkeys(["EXPM1", "SIN", "COS", "ATAN", "SINH", "COSH", "TANH", "ASINH", "ERF"], ANY),
    **dict.fromkeys(["INV", "SQRT", "LOG", "LOG1P"], POSITIVE),
    **dict.fromkeys(["TAN", "ASIN", "ACOS", "ATANH", "ERFINV"], UNIT),
    "ACOSH": (1.01, 6),
}
BINARY = {
    **dict.fromkeys(["ADD", "SUB", "MUL", "DIV", "LT", "LE", "EQ", "NE", "AND", "OR"], ANY),
    **dict.fromkeys(["IF_ELSE_ZERO", "FMIN", "FMAX", "COPYSIGN", "FMOD", "REMAINDER"], ANY),
    **dict.fromkeys(["ATAN2", "HYPOT", "LIFT", "PRINTME"], ANY),
    "POW": POSITIVE,
}
EXPONENTS = {"POW 2.5": (2.5, POSITIVE), "POW -3": (-3, ANY), "POW 101": (101, UNIT)}
NAMES = [*UNARY, *BINARY, *EXPONENTS]


def operation(name, a, b):
    if name in EXPONENTS:
        return a ** EXPONENTS[name][0]
    code = getattr(ca, f"OP_{name}")
    return ca.SX.unary(code, a) if name in UNARY else ca.SX.binary(code, a, b)


def reference(name, a, b):
    if name == "ERFINV":  # CasADi's has only six digits, so Newton's method adds the rest
        root = ca.erfinv(a)
        for _ in range(2):
            root -= (ca.erf(root) - a) * ca.exp(root**2) * np.sqrt(np.pi) / 2
        return root
    return a if name == "PRINTME" else operation(name, a, b)  # which would print


def test_every_operation_is_listed():
    assert set(Operation.__members__) - set(NAMES) == {"CONST", "INPUT", "OUTPUT", "ASSIGN"}


def samples(name):
    low, high = EXPONENTS[name][1] if name in EXPONENTS else (UNARY | BINARY)[name]
    points = np.random.default_rng(0).uniform(low, high, (STAGES, 2))
    if name in ("LT", "LE", "EQ", "NE", "AND", "OR", "NOT", "IF_ELSE_ZERO", "SIGN"):
        points[:5] = [[0, 0], [0, 2], [-2, 0], [1, 1], [-0.0, 0]]
    return points


@pytest.fixture(scope="module")
def through_the_solver():
    """Equalities pin the operands, and the next state is the result. The multipliers then hold
    the first derivatives, and their tangents the second."""
    count = len(NAMES)
    points = np.stack([samples(name) for name in NAMES], axis=1)

    def results(x, u, p):
        return ca.vertcat(
            *(operation(name, u[2 * i], u[2 * i + 1]) for i, name in enumerate(NAMES))
        )

    ocp = dm.OCP(
        horizon=STAGES,
        nx=count,
        nu=2 * count,
        params=dm.PerStage(np.zeros(2 * count)),
        dynamics=results,
        stage_cost=lambda x, u, p: ca.sum1(x),
        terminal_cost=lambda x, p: ca.sum1(x),
        u_bounds=(lambda p: p, lambda p: p),
        language="casadi",
    )
    mpc, u = dm.MPC(ocp, tol=1e-11), points.reshape(STAGES, -1)
    guess = np.zeros((STAGES + 1, count)), u

    def solve(change):
        pinned = np.vstack([u, u[-1:]]) + jnp.tile(change, (STAGES + 1, count))
        solution = mpc(np.zeros(count), pinned, guess=guess)
        return -solution.multipliers.u_bounds.reshape(points.shape), solution

    second, solution = jax.jit(jax.jacfwd(solve, has_aux=True))(np.zeros(2))
    assert_solved(solution)
    first = -solution.multipliers.u_bounds.reshape(points.shape)
    return jax.device_get((solution.x[1:], first, second))


@pytest.mark.parametrize("name", NAMES)
def test_value_and_two_derivatives(name, through_the_solver):
    v = ca.SX.sym("v", 2)
    value = reference(name, v[0], v[1])
    evaluate = ca.Function("f", [v], [value, *ca.hessian(value, v)[::-1]])
    expected = zip(*(evaluate(point) for point in samples(name)), strict=True)
    tolerances = 1e-9, 1e-9, 1e-5  # the second derivatives come out of a sensitivity solve
    for found, wanted, tolerance in zip(through_the_solver, expected, tolerances, strict=True):
        found = found[:, NAMES.index(name)]
        wanted = np.reshape([entry.full() for entry in wanted], found.shape)
        np.testing.assert_allclose(found, wanted, rtol=tolerance, atol=tolerance)


SIZES = np.array(
    [0, 1e-300, 1e-20, 1e-8, 0.5, 1 - 1e-12, 1, 2.5, 3, 20, 700, 800, 1e6, 1e15, 1e300]
)
EXTREMES = np.concatenate([SIZES, -SIZES, np.pi * np.array([0.5, 1, 1e3, 1e8])])


@pytest.mark.parametrize("per_stage", [True, False], ids=["per stage", "shared"])
def test_values_at_extreme_arguments(per_stage):
    """The cost picks one operation of two parameters. A value that is not finite is a failure."""
    v = ca.SX.sym("v", 2)
    evaluate = ca.Function("f", [v], [ca.vertcat(*(reference(n, v[0], v[1]) for n in NAMES))])

    def picked(x, p):
        results = (operation(name, p["v"][0], p["v"][1]) for name in NAMES)
        return sum(ca.if_else(p["index"] == i, result, 0) for i, result in enumerate(results))

    ocp = dm.OCP(
        horizon=1,
        nx=1,
        nu=0,
        params={"index": 0, "v": dm.PerStage(np.zeros(2)) if per_stage else np.zeros(2)},
        dynamics=lambda x, u, p: x,
        stage_cost=lambda x, u, p: picked(x, p),
        language="casadi",
    )
    mpc = dm.MPC(ocp)
    points = np.array([(a, b) for a in EXTREMES for b in (0, -0.5, 2, -3, 1e300, a)])
    grid = jax.vmap(jax.vmap(lambda i, v: mpc([0.0], {"index": i, "v": v}), (None, 0)), (0, None))
    solutions = grid(np.arange(len(NAMES)), points)
    found, expected = np.where(solutions.success, solutions.cost, np.nan), evaluate(points.T).full()
    expected[NAMES.index("ERFINV")] = scipy.special.erfinv(points[:, 0])
    expected[~np.isfinite(expected)] = np.nan
    wrong = ~np.isclose(found, expected, rtol=1e-13, atol=1e-307, equal_nan=True)
    assert not [(NAMES[i], points[j], found[i, j], expected[i, j]) for i, j in np.argwhere(wrong)]
