"""Small problems and checks that many test files share."""

import itertools
import os
import subprocess
import sys
from pathlib import Path

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np

import jax_diffmpc as dm
from jax_diffmpc.native import Mode
from jax_diffmpc.solving.solver import solve_function

A = np.array([[1, 0.1], [0, 1]])
B = np.array([[0.005], [0.1]])
X0 = np.array([1.0, 0.0])
MODES = (jax.jacfwd, jax.jacrev)


def integrator(**changes):
    """A double integrator. The parameter r weighs the control."""
    arguments = {
        "horizon": 20,
        "nx": 2,
        "nu": 1,
        "params": {"r": 0.1},
        "dynamics": lambda x, u, p: A @ x + B @ u,
        "stage_cost": lambda x, u, p: ca.sumsqr(x) + p["r"] * ca.sumsqr(u),
        "terminal_cost": lambda x, p: ca.sumsqr(x),
        "language": "casadi",
    }
    return dm.OCP(**arguments | changes)


def pendulum(**changes):
    """A nonlinear problem whose bound and constraints are all active from `X0`."""
    arguments = {
        "horizon": 12,
        "nx": 2,
        "nu": 1,
        "params": {"mass": 1.0, "limit": 0.9, "price": 3.0, "target": dm.PerStage(np.zeros(2))},
        "dynamics": dm.rk4(lambda x, u, p: ca.vertcat(x[1], (u - ca.sin(x[0])) / p["mass"]), 0.15),
        "stage_cost": lambda x, u, p: ca.sumsqr(x - p["target"]) + 0.1 * u**2,
        "terminal_cost": lambda x, p: 10 * ca.sumsqr(x - p["target"]),
        "u_bounds": (lambda p: -p["limit"], lambda p: p["limit"]),
        "constraints": [
            dm.Constraint(lambda x, u, p: p["mass"] * x[1], -0.55, 0.55),
            dm.Constraint(lambda x, u, p: x[0], upper=0.9, soft=dm.Soft(l2=lambda p: p["price"])),
        ],
        "language": "casadi",
    }
    return dm.OCP(**arguments | changes)


def pendulum_params():
    return {"mass": 1.0, "limit": 0.9, "price": 3.0, "target": np.zeros((13, 2))}


def states(count, seed=0):
    """Initial states from which the pendulum is feasible."""
    return np.random.default_rng(seed).uniform([-1.2, -0.3], [1.2, 0.3], (count, 2))


def position(x, u, p):
    return x[0]


def nlp_solver(qp_solver, n, objective, params=None, **arguments):
    nlp = dm.NLP(n=n, objective=objective, params=params, language="casadi", **arguments)
    return dm.NLPSolver(nlp, qp_solver=qp_solver)


def flatten(tree):
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def outputs(solution):
    """Every differentiable number of a solution, as one vector."""
    variables = solution.z if isinstance(solution, dm.NLPSolution) else (solution.x, solution.u)
    return flatten((variables, solution.cost, solution.multipliers, solution.slacks))


def row(tree, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


def assert_near(actual, expected, tolerance=1e-6, what=""):
    """Leaf by leaf, relative to max(1, the largest expected entry). NaN never passes."""
    if isinstance(actual, jax.Array | np.ndarray):
        expected = np.asarray(expected)

    def check(path, left, right):
        name = what + jax.tree_util.keystr(path)
        assert np.shape(left) == np.shape(right), name
        error = np.max(np.abs(np.asarray(left, float) - np.asarray(right, float)), initial=0)
        limit = tolerance * np.max(np.abs(np.asarray(right, float)), initial=1)
        assert error <= limit < np.inf, f"{name} is off by {error:.1e}:\n{left}\nexpected\n{right}"

    jax.tree_util.tree_map_with_path(check, actual, expected)


def assert_identical(actual, expected):
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), actual, expected)


def assert_finite(tree):
    """All but a solution's residual, which is infinite if there was no iterate to measure."""
    for path, leaf in jax.tree_util.tree_leaves_with_path(tree):
        if jax.tree_util.keystr(path).endswith(".residual"):
            assert not np.isnan(leaf).any()
            continue
        assert np.isfinite(leaf).all(), jax.tree_util.keystr(path)


def assert_status(solution, *allowed):
    found = {dm.Status(code) for code in np.ravel(solution.status).tolist()}
    assert found <= set(allowed), repr(solution)


def assert_solved(solution):
    assert_status(solution, dm.Status.SUCCESS)


def jacobians(fn, point):
    """The forward and the reverse Jacobian."""
    return jax.jit(lambda point: [mode(fn)(point) for mode in MODES])(point)


def assert_jacobian(fn, point, expected, tolerance=1e-6):
    for name, found in zip(("forward", "reverse"), jacobians(fn, point), strict=True):
        assert_near(found, expected, tolerance, f"the {name} Jacobian")


def differences(fn, point, step=1e-5):
    """The Jacobian of a function of a scalar or an array, by central differences."""
    point = np.asarray(point, float)
    steps = step * np.eye(point.size).reshape(point.size, *point.shape)
    ahead, behind = np.split(
        jax.jit(jax.vmap(fn))(np.concatenate([point + steps, point - steps])), 2
    )
    slopes = np.moveaxis((ahead - behind) / (2 * step), 0, -1)
    return slopes.reshape(slopes.shape[:-1] + point.shape)


def engine_of(mpc):
    return solve_function(mpc).as_written


_LIMITS = itertools.count(1000)


def countable(ocp, **options):
    """An MPC for `native_work`. Equal solvers share kernels, so its iteration limit is unique."""
    return dm.MPC(ocp, max_iter=next(_LIMITS), **options)


def native_work(mpc, action):
    """The native calls and the factorisations that `action()` causes, each by mode."""

    def counters():
        totals = np.zeros((len(Mode), 2), int)
        for request, kernel in engine_of(mpc).kernels.items():
            totals[request.mode] += kernel.calls, kernel.factorisations
        return totals

    before = counters()
    jax.block_until_ready(action())
    names = [mode.name.lower() for mode in Mode]
    return [dict(zip(names, column.tolist(), strict=True)) for column in (counters() - before).T]


def python_command(code):
    """The arguments of `subprocess` for a fresh interpreter that can import this module."""
    here = Path(__file__).parent
    paths = os.pathsep.join([str(here), str(here.parent)])
    return {
        "args": [sys.executable, "-W", "error", "-c", code],
        "env": os.environ | {"PYTHONPATH": paths, "JAX_ENABLE_X64": "1"},
        "text": True,
    }


def run_python(code, **environment):
    command = python_command(code)
    command["env"] |= environment
    return subprocess.run(**command, capture_output=True, timeout=300)
