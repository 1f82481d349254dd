"""A mistake raises at once, and the error names the argument, what came and what was expected."""

import math

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import X0, A, integrator, nlp_solver, pendulum, position

import jax_diffmpc as dm


def assert_refused(action, words):
    with pytest.raises((TypeError, ValueError, dm.TranslationError)) as caught:
        action()
    message = "\n".join([str(caught.value), *getattr(caught.value, "__notes__", ())])
    assert [word for word in words if word not in message] == [], message


def cases(*entries):
    names = [f"{index}-{words[0]}" for index, (_, words) in enumerate(entries)]
    return pytest.mark.parametrize(("given", "words"), entries, ids=names)


def constraint(*bounds, **options):
    return {"constraints": [dm.Constraint(position, *bounds, **options)]}


@cases(
    ({"horizon": 0}, ["horizon", "0", "at least 1"]),
    ({"horizon": 2.5}, ["horizon", "2.5", "integer"]),
    ({"nx": 0}, ["nx", "0", "at least 1"]),
    ({"nu": -1}, ["nu", "-1", "at least 0"]),
    ({"language": "torch"}, ["language", "'torch'", "'casadi'"]),
    ({"dynamics": A}, ["dynamics", "(2, 2)", "function"]),
    ({"dynamics": lambda x, u, p: x[0]}, ["dynamics", "(1,)", "(2,)"]),
    ({"dynamics": lambda x, u, p: None}, ["dynamics", "None", "SX"]),
    ({"dynamics": lambda x, u: x}, ["dynamics", "2 positional", "3"]),
    ({"dynamics": dm.rk4(lambda x, u, p: u, 0.1)}, ["ode", "(1,)", "(2,)"]),
    ({"dynamics": dm.euler(lambda x, u, p: x, [0.1, 0.2])}, ["dt", "(2,)", "scalar"]),
    ({"stage_cost": lambda x, u, p: x**2}, ["stage_cost", "(2,)", "scalar"]),
    ({"terminal_cost": lambda x, p: x @ x.T}, ["terminal_cost", "(2, 2)", "scalar"]),
    ({"stage_cost": dm.LeastSquares(lambda x, u, p: x, np.eye(3))}, ["weight", "(3, 3)", "(2, 2)"]),
    ({"u_bounds": (1, -1)}, ["u_bounds", "lower = 1", "upper = -1", "lower <= upper"]),
    ({"u_bounds": 1.0}, ["u_bounds", "1.0", "(lower, upper)"]),
    ({"u_bounds": (np.nan, 1)}, ["u_bounds", "nan", "number"]),
    ({"x_bounds": (np.zeros(3), 1)}, ["x_bounds", "(3,)", "(2,)"]),
    ({"x_bounds": (0, lambda p: ca.repmat(p["r"], 3))}, ["x_bounds", "(3,)", "(2,)"]),
    (constraint(2, 1), ["constraints[0]", "lower = 2", "upper = 1"]),
    (constraint(np.inf), ["constraints[0]", "lower = inf"]),
    (constraint(0, stages=[20]), ["constraints[0]", "stages", "20", "0 to 19"]),
    (constraint(0, stages=[1.5]), ["constraints[0]", "stages", "1.5", "integers"]),
    (constraint(0, soft=dm.Soft()), ["constraints[0]", "l1 = 0", "not both zero"]),
    (constraint(0, soft=dm.Soft(l2=-1)), ["constraints[0]", "l2 = -1", "not negative"]),
    ({"constraints": dm.Constraint(position, 0)}, ["constraints", "Constraint", "list"]),
    ({"terminal_constraints": [dm.Constraint(position, 0)]}, ["terminal_constraints[0]", "'p'"]),
    ({"params": {"r": "heavy"}}, ["params['r']", "'heavy'", "real numbers"]),
    ({"params": {"r": 1j}}, ["params['r']", "1j", "real numbers"]),
    ({"params": {"r": dm.PerStage(np.ones(20), True)}}, ["params['r']", "(20,)", "21"]),
)
def test_a_mistake_in_the_problem(given, words):
    assert_refused(lambda: integrator(**given), words)


def decayed(x, u, p):
    z = ca.SX.sym("z")
    return ca.integrator("decay", "rk", {"x": z, "ode": -z}, 0, 1)(x0=x[0])["xf"]


def in_jax(cost):
    return {"language": "jax", "stage_cost": cost, "terminal_cost": None}


def until_small(x, u, p):
    return jax.lax.while_loop(lambda v: v > 1, lambda v: v / 2, x[0])


def by_callback(x, u, p):
    return jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), x.dtype), x[0])


@cases(
    ({"stage_cost": lambda x, u, p: jnp.sum(x**2)}, ["stage_cost", 'language="jax"']),
    ({"stage_cost": lambda x, u, p: jnp.sin(x[0])}, ["stage_cost", 'language="jax"']),
    ({"dynamics": lambda x, u, p: jnp.array([x[1], u[0]])}, ["dynamics", 'language="jax"']),
    ({"dynamics": lambda x, u, p: jnp.eye(2) @ jnp.tanh(x)}, ["dynamics", 'language="jax"']),
    ({"stage_cost": lambda x, u, p: math.sin(x[0])}, ["stage_cost", "math", "casadi"]),
    ({"stage_cost": decayed}, ["stage_cost", "'decay'", "dm.rk4"]),
    ({"stage_cost": lambda x, u, p: x[0] * ca.SX.sym("gain")}, ["stage_cost", "gain", "params"]),
    ({"stage_cost": lambda x, u, p: ca.MX.sym("a")}, ["stage_cost", "MX", "SX"]),
    (in_jax(lambda x, u, p: ca.sumsqr(x)), ["stage_cost", 'language="casadi"']),
    (in_jax(lambda x, u, p: ca.sin(x[0])), ["stage_cost", 'language="casadi"']),
    (in_jax(lambda x, u, p: ca.vertcat(x, u)[0]), ["stage_cost", 'language="casadi"']),
    (in_jax(lambda x, u, p: x**2), ["stage_cost", "(2,)", "scalar"]),
    (in_jax(until_small), ["stage_cost", "while", "test_bad_input.py"]),
    (in_jax(by_callback), ["stage_cost", "callback", "test_bad_input.py"]),
)
def test_a_function_that_cannot_be_run(given, words):
    assert_refused(lambda: integrator(**given), words)


@cases(
    (lambda: dm.rk4(position, -0.1), ["dt", "-0.1", "positive"]),
    (lambda: dm.euler(position, 0.1, steps=0), ["steps", "0", "at least 1"]),
    (lambda: dm.collocation(position, 0.1, scheme="gauss"), ["scheme", "'gauss'", "'radau'"]),
    (lambda: dm.Constraint(1.0), ["fn", "1.0", "function"]),
    (lambda: dm.Constraint(position, 0, soft=10.0), ["soft", "10.0", "Soft"]),
    (lambda: dm.Constraint(position, 0, stages=3), ["stages", "3", "sequence"]),
    (lambda: dm.MultiPhaseOCP([]), ["phases", "[]", "OCP"]),
    (lambda: dm.MultiPhaseOCP([integrator()] * 2, []), ["transitions", "[]", "1"]),
    (
        lambda: dm.MultiPhaseOCP([integrator()] * 2, [lambda x, p: x[0]]),
        ["transitions[0]", "(1,)", "(2,)"],
    ),
    (
        lambda: dm.MultiPhaseOCP([integrator(), integrator(nx=1, dynamics=position)]),
        ["transitions[0]", "2 to 1", "function"],
    ),
    (lambda: dm.MPC(dm.MultiPhaseOCP([integrator()] * 2))(X0, {"r": 1}), ["params", "tuple", "2"]),
    (lambda: nlp_solver("auto", 2, lambda z, p: z), ["objective", "(2,)", "scalar"]),
    (lambda: nlp_solver("auto", 1, lambda z, p: z, dm.PerStage(1.0)), ["params", "no stages"]),
    (lambda: nlp_solver("auto", 1, lambda z, p: z)(guess=X0), ["guess", "(2,)", "(1,)"]),
    (lambda: nlp_solver("auto", 1, lambda z, p: z)(1.0), ["params", "1.0"]),
    (lambda: dm.MPC(dm.NLP(n=1, objective=lambda z, p: z[0])), ["ocp", "NLPSolver"]),
    (lambda: dm.NLPSolver(integrator()), ["nlp", "OCP", "NLP"]),
    (lambda: jax.jit(lambda r: integrator(params={"r": r}))(0.1), ["params['r']", "traced"]),
)
def test_a_mistake_in_another_piece(given, words):
    assert_refused(given, words)


@cases(
    ({"tol": 0}, ["tol", "0", "positive"]),
    ({"tol": np.nan}, ["tol", "nan", "positive"]),
    ({"max_iter": -1}, ["max_iter", "-1", "at least 0"]),
    ({"max_iter": 10**12}, ["max_iter", "1000000000000", "at most"]),
    ({"hessian": "bfgs"}, ["hessian", "'bfgs'", "'gauss_newton'"]),
    ({"rti": "yes"}, ["rti", "'yes'", "True"]),
    ({"qp_solver": "osqp"}, ["qp_solver", "'osqp'", "'hpipm'"]),
    ({"threads": 0}, ["threads", "0", "at least 1"]),
    ({"on_failure": None}, ["on_failure", "None", "'zero'"]),
    ({"autodiff": "forward"}, ["autodiff", "'forward'", "'both'"]),
    ({"transport": "gpu"}, ["transport", "'gpu'", "'ffi'"]),
    ({"max_grad_norm": 1.0}, ["max_grad_norm", 'autodiff="reverse"']),
    ({"max_grad_norm": -1, "autodiff": "reverse"}, ["max_grad_norm", "-1", "positive"]),
    ({"nominal": "ipopt"}, ["nominal", "'ipopt'", "dm.Ipopt"]),
)
def test_a_mistake_in_the_options(given, words):
    assert_refused(lambda: dm.MPC(integrator(), **given), words)


@pytest.fixture(scope="module")
def mpc():
    return dm.MPC(pendulum())


@cases(
    ({"x0": np.zeros(3)}, ["x0", "(3,)", "(2,)"]),
    ({"x0": np.zeros((5, 2))}, ["x0", "(5, 2)", "(2,)", "vmap"]),
    ({"x0": None}, ["x0", "None", "array"]),
    ({"x0": "home"}, ["x0", "'home'", "array"]),
    ({"x0": [[1.0], 0.0]}, ["x0", "[[1.0], 0.0]", "array"]),
    ({"x0": X0 + 1j}, ["x0", "complex", "real"]),
    ({"params": {"mas": 1.0}}, ["params", "'mas'", "Did you mean 'mass'"]),
    ({"params": {"mass": np.ones(2)}}, ["params['mass']", "(2,)", "()"]),
    ({"params": {"mass": {"kg": 1.0}}}, ["params['mass']", "kg", "array"]),
    ({"params": {"target": np.ones((12, 2))}}, ["params['target']", "(12, 2)", "(13, 2)", "(2,)"]),
    ({"params": [1.0]}, ["params", "[1.0]", "dict"]),
    ({"tau_min": -1.0}, ["tau_min", "-1.0", "negative"]),
    ({"tau_min": np.zeros(2)}, ["tau_min", "(2,)", "()"]),
    ({"u0": np.zeros(2)}, ["u0", "(2,)", "(1,)"]),
    ({"guess": np.zeros(3)}, ["guess", "(3,)", "(x, u)"]),
    ({"guess": (np.zeros((12, 2)), np.zeros((12, 1)))}, ["guess", "(12, 2)", "(13, 2)"]),
)
def test_a_mistake_in_a_call(given, words, mpc):
    assert_refused(lambda: mpc(**{"x0": X0} | given), words)
    assert_refused(lambda: jax.jit(lambda: mpc(**{"x0": X0} | given)).trace(), words)


def test_a_guess_from_another_problem(mpc):
    shorter, freer = dm.MPC(pendulum(horizon=5))(X0), dm.MPC(pendulum(constraints=[]))(X0)
    assert_refused(lambda: mpc(X0, guess=shorter), ["guess", "(6, 2)", "(13, 2)"])
    assert_refused(lambda: mpc(X0, guess=freer), ["guess", "another problem"])


def test_problems_and_solvers_are_immutable(mpc):
    for target, name in [(mpc, "tol"), (mpc.ocp, "horizon")]:
        with pytest.raises(AttributeError, match=name):
            setattr(target, name, 1)


@pytest.mark.parametrize("language", ["jax", "casadi"])
def test_a_function_with_the_wrong_arguments_is_named(language):
    with pytest.raises(TypeError, match=r"terminal_cost must have arguments like \(x, p\)"):
        dm.OCP(
            horizon=2,
            nx=1,
            nu=1,
            dynamics=lambda x, u, p: x + u,
            stage_cost=lambda x, u, p: u[0] ** 2,
            terminal_cost=lambda x, u, p: x[0] ** 2,
            language=language,
        )
