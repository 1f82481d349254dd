"""The released interface still holds. A release may add to these tables, and never edits them."""

import dataclasses
import inspect
from math import inf
from operator import attrgetter

import pytest
from support import X0, integrator, nlp_solver, pendulum

import jax_diffmpc as dm

OPTIONS = (
    "*, tol=1e-8, max_iter=200, hessian='auto', rti=False, qp_solver='auto', threads=None, "
    "on_failure='nan', autodiff='both', max_grad_norm=None, transport='auto', nominal=None"
)
ARGUMENTS = {
    "OCP": (
        "*, horizon, nx, nu, dynamics, stage_cost, terminal_cost=None, params=None, u_bounds=None, "
        "x_bounds=None, constraints=(), terminal_constraints=(), language='jax', stage_data=None"
    ),
    "MultiPhaseOCP": "phases, transitions=None",
    "NLP": "*, n, objective, params=None, bounds=None, constraints=(), language='jax'",
    "Constraint": "fn, lower=-inf, upper=inf, *, stages=None, soft=None",
    "Soft": "l1=0.0, l2=0.0",
    "LeastSquares": "residual, weight=None",
    "PerStage": "value, stacked=False",
    "euler": "ode, dt, steps=1",
    "rk4": "ode, dt, steps=1",
    "collocation": "ode, dt, steps=1, *, degree=3, scheme='radau'",
    "MPC": f"ocp, {OPTIONS}",
    "MPC.__call__": "self, x0, params=None, *, guess=None, tau_min=0.0, u0=None",
    "MPC.log": "self, x0, params=None, *, guess=None, tau_min=0.0, u0=None",
    "NLPSolver": f"nlp, {OPTIONS}",
    "NLPSolver.__call__": "self, params=None, *, guess=None, tau_min=0.0",
    "NLPSolver.log": "self, params=None, *, guess=None, tau_min=0.0",
    "Solution.shift": "self",
    "Ipopt": "**options",
    "check_gradients": (
        "mpc, x0=None, params=None, *, guess=None, tau_min=0.0, u0=None, step=1e-5, rtol=1e-4, "
        "atol=1e-6, directions=3"
    ),
    "plot": "solution, ocp, params=None",
    "to_casadi": "fn",
    "acados.from_ocp": "acados_ocp",
    "acados.to_ocp": "ocp, params=None, *, x0=None, name='diffmpc', varying=False",
    "acados.stage_values": "ocp, params=None",
    "acados.build": "acados_ocp, directory=None, *, stage_values=()",
    "acados.import_acados": "",
    "acados.Solver": "**options",
}
FIELDS = {
    "Solution": "cost status iterations residual x u multipliers slacks",
    "NLPSolution": "cost status iterations residual z multipliers slacks",
    "Multipliers": "dynamics u_bounds x_bounds constraints terminal_constraints",
    "Slacks": "constraints terminal_constraints",
}
ERRORS = {"SolveError": RuntimeError, "TranslationError": TypeError}
CHOICES = {
    "hessian": ["auto", "exact", "gauss_newton"],
    "qp_solver": ["auto", "simd", "hpipm"],
    "on_failure": ["nan", "zero", "raise"],
    "autodiff": ["both", "reverse"],
    "transport": ["auto", "ffi", "callback"],
}
STATUSES = {
    "SUCCESS": 0,
    "MAX_ITER": 1,
    "INFEASIBLE": 2,
    "NOT_FINITE": 3,
    "NOT_A_MINIMUM": 4,
    "STALLED": 5,
    "UNBOUNDED": 6,
    "INVALID_INPUT": 7,
    "INTERRUPTED": 8,
}


def function_of(arguments):
    return eval(f"lambda {arguments}: None", {"inf": inf})


def breaches(released, function):
    """The arguments of `function` that would break a call written for the `released` ones."""

    def by_name(function):
        return {
            p.name: (p.kind, None if p.kind >= p.KEYWORD_ONLY else place, repr(p.default))
            for place, p in enumerate(inspect.signature(function).parameters.values())
        }

    old, new = by_name(function_of(released)), by_name(function)
    changed = [name for name in old if old[name] != new.get(name)]
    required = [
        p.name
        for p in inspect.signature(function).parameters.values()
        if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]
    return changed + [name for name in required if name not in old]


@pytest.mark.parametrize(
    ("today", "expected"),
    [
        ("a, b=1, e=0, *, f=0, d=3, c=2", []),
        ("a, *, c=2, d=3", ["b"]),
        ("a, b=1, *, e=2, d=3", ["c"]),
        ("a, e=0, b=1, *, c=2, d=3", ["b"]),
        ("a, *, b=1, c=2, d=3", ["b"]),
        ("a, b=1, *, c=2, d=4", ["d"]),
        ("a, b=1, *, c=2, d=3, e", ["e"]),
    ],
)
def test_only_additions_are_let_through(today, expected):
    assert breaches("a, b=1, *, c=2, d=3", function_of(today)) == expected


def test_names():
    names = [*ARGUMENTS, *FIELDS, *ERRORS, "Status"]
    assert {name.split(".")[0] for name in names} <= set(dm.__all__)
    assert {name[7:] for name in names if name.startswith("acados.")} <= set(dm.acados.__all__)
    assert all(issubclass(getattr(dm, name), base) for name, base in ERRORS.items())


@pytest.mark.parametrize("name", ARGUMENTS)
def test_arguments(name):
    assert breaches(ARGUMENTS[name], attrgetter(name)(dm)) == []


@pytest.mark.parametrize("name", FIELDS)
def test_fields(name):
    """Their order is that of the pytree's leaves."""
    released = FIELDS[name].split()
    today = [field.name for field in dataclasses.fields(getattr(dm, name))]
    assert [field for field in today if field in released] == released


def test_status_numbers():
    assert {name: dm.Status[name].value for name in STATUSES} == STATUSES
    assert all(dm.Status[name].message for name in STATUSES)


def test_choices():
    ocp = integrator(horizon=1)
    for option, values in CHOICES.items():
        assert [getattr(dm.MPC(ocp, **{option: value}), option) for value in values] == values
    for scheme in "radau", "legendre":
        assert callable(dm.collocation(lambda x, u, p: u, 0.1, scheme=scheme))


def test_what_solutions_hold():
    solution = dm.MPC(pendulum(terminal_constraints=[dm.Constraint(lambda x, p: x, -9, 9)]))(X0)
    assert solution.success
    assert solution.message.startswith("SUCCESS")
    assert (solution.x.shape, solution.u.shape) == ((13, 2), (12, 1))
    multipliers = solution.multipliers
    assert multipliers.dynamics.shape == (12, 2)
    assert (multipliers.x_bounds.shape, multipliers.u_bounds.shape) == ((13, 2), (12, 1))
    for rows in multipliers, solution.slacks:
        assert (rows.constraints[1].shape, rows.terminal_constraints[0].shape) == ((12, 1), (2,))

    rows = [dm.Constraint(lambda z, p: z[0], 1.0)]
    solution = nlp_solver("auto", 2, lambda z, p: z.T @ z, constraints=rows)()
    assert solution.success
    assert solution.message.startswith("SUCCESS")
    assert solution.z.shape == solution.multipliers.bounds.shape == (2,)
    assert solution.multipliers.constraints[0].shape == solution.slacks.constraints[0].shape == (1,)
