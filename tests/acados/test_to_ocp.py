"""An exported problem, compiled and solved by acados, against our solution."""

from dataclasses import replace

import acados_cases as cases
import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from acados_helpers import IS_CURRENT, assert_all_bind, assert_same_solution, build

import jax_diffmpc as dm

X0, N = np.array([1.0, 0.2]), 8
PARAMS = {"mass": 1.2, "gains": np.array([[1.0, 0.2], [-0.1, 0.9]]), "target": np.array([0.1, 0])}


def ode(x, u, p):
    return jnp.array([x[1] + 0.2 * u[1], (u[0] - jnp.sin(x[0])) / p["mass"]])


def pendulum(**changes):
    arguments = {
        "horizon": N,
        "nx": 2,
        "nu": 2,
        "params": {"mass": 1.0, "gains": np.eye(2), "target": dm.PerStage(np.zeros(2))},
        "dynamics": dm.rk4(ode, 0.25),
        "stage_cost": lambda x, u, p: jnp.sum((p["gains"] @ x - p["target"]) ** 2) + 0.2 * u @ u,
        "terminal_cost": lambda x, p: 3 * x @ x,
        "u_bounds": (lambda p: -p["mass"] * jnp.array([1.0, 0.5]), np.inf),
        "x_bounds": ([-np.inf, -0.5], [np.inf, 0.1]),  # X0 lies outside
    }
    return dm.OCP(**arguments | changes)


def assert_exports(ocp, params=None, x0=X0, varying=False):
    values = dm.acados.stage_values(ocp, params) if varying else ()
    solver = build(dm.acados.to_ocp(ocp, params, x0=x0, varying=varying), stage_values=values)
    solution = dm.MPC(ocp, tol=1e-10)(x0, params)
    assert_same_solution(solver, solution)
    assert_all_bind(solution)
    return solver


def test_a_jax_model_with_hard_and_soft_rows():
    soft = dm.Soft(0.1, lambda p: p["mass"])
    ocp = pendulum(
        constraints=[
            dm.Constraint(lambda x, u, p: u[0] + 0.1 * x[0] ** 2, upper=0.4),
            dm.Constraint(lambda x, u, p: x[0], 0.5, 0.9, soft=soft),
        ],
        terminal_constraints=[
            dm.Constraint(lambda x, p: x[0] + x[1], 0.0, 0.0),
            dm.Constraint(lambda x, p: x[0], lower=0.6, soft=soft),
        ],
    )
    solver = assert_exports(ocp, PARAMS)
    # A PerStage leaf stays a parameter of the generated solver.
    targets = np.linspace(0, 0.5, 2 * N + 2).reshape(N + 1, 2)
    for stage, target in enumerate(targets):
        solver.set(stage, "p", target)
    assert_same_solution(solver, dm.MPC(ocp, tol=1e-10)(X0, PARAMS | {"target": targets}))


@pytest.mark.parametrize("scheme", ["radau", "legendre"])
def test_a_casadi_model_with_collocation_and_least_squares(scheme):
    def slope(x, u, p):
        return ca.vertcat(x[1] + u[1], u[0] - 4 * ca.sin(x[0]))

    ocp = pendulum(
        language="casadi",
        dynamics=dm.collocation(slope, lambda p: 0.3 * p["mass"], 2, degree=2, scheme=scheme),
        stage_cost=dm.LeastSquares(lambda x, u, p: ca.vertcat(p["gains"] @ x, u), [2, 1, 1, 1]),
        # acados takes no singular W that is not diagonal.
        terminal_cost=dm.LeastSquares(
            lambda x, p: x, np.ones((2, 2)) + (scheme == "radau") * np.eye(2)
        ),
        u_bounds=(-0.5, 2.0),
        x_bounds=None,
    )
    assert_exports(ocp, PARAMS)


def test_values_that_vary_along_the_horizon():
    ocp = pendulum(
        stage_data={"dt": np.linspace(0.1, 0.3, N + 1)},
        dynamics=dm.euler(ode, lambda p: p["dt"]),
        stage_cost=dm.LeastSquares(
            lambda x, u, p: jnp.concatenate([x - p["target"], u]), lambda p: 5 * p["dt"]
        ),
        u_bounds=(lambda p: -2 * p["dt"], 1.0),
        constraints=[
            dm.Constraint(lambda x, u, p: x[0] + u[1], 0.9, 0.9, stages=[3]),
            dm.Constraint(lambda x, u, p: x[0], upper=0.8, soft=dm.Soft(l2=lambda p: p["dt"])),
        ],
    )
    targets = np.linspace(0, 0.5, 2 * N + 2).reshape(N + 1, 2)
    assert_exports(ocp, {"target": targets}, varying=True)


def test_one_stage():
    soft = dm.Constraint(lambda x, u, p: x[0] + u[0], lower=1.5, soft=dm.Soft(0.1, 1.0))
    assert_exports(pendulum(horizon=1, constraints=[soft], terminal_cost=None))


@pytest.mark.parametrize(
    ("case", "varying"),
    [
        (cases.hard_rows, False),
        (cases.algebraic, False),
        (cases.partly_free, False),
        (cases.soft_rows, True),
    ],
)
def test_a_round_trip(case, varying):
    assert_exports(dm.acados.from_ocp(case()), {"p": np.array([1.1])}, cases.X0, varying)


@pytest.mark.parametrize("terminal_cost", [dm.LeastSquares(lambda x, p: x), lambda x, p: x @ x])
def test_the_options_follow_a_curved_row(terminal_cost):
    """Without the row's curvature, acados's full steps go round in a cycle."""
    ocp = dm.OCP(
        horizon=2,
        nx=2,
        nu=2,
        dynamics=lambda x, u, p: x + u,
        stage_cost=dm.LeastSquares(lambda x, u, p: jnp.hstack([x * np.array([1, 2]), 0.1 * u])),
        terminal_cost=terminal_cost,
        constraints=[dm.Constraint(lambda x, u, p: u @ u, upper=1.0)],
    )
    assert_exports(ocp, x0=np.array([5.0, 2.0]))


def test_the_options_follow_a_large_curved_residual():
    cost = dm.LeastSquares(lambda x, u, p: jnp.hstack([x, x**2 + 2, 0.3 * u]))
    ocp = dm.OCP(horizon=3, nx=1, nu=1, dynamics=lambda x, u, p: x + u, stage_cost=cost)
    assert_exports(ocp, x0=np.ones(1))


@pytest.mark.skipif(not IS_CURRENT, reason="0.2.2 takes the model's name, as every build shows")
def test_the_name_is_the_prefix_of_the_c_functions(tmp_path):
    solver = build(dm.acados.to_ocp(pendulum(horizon=1), x0=X0, name="tuned"), tmp_path)
    assert solver.solve() == 0
    assert " tuned_acados_solve(" in (tmp_path / "acados_solver_tuned.h").read_text()


ARRIVAL = dm.LeastSquares(lambda x, p: x - np.array([1.0, -2.0]), 5.0)
SQUARES = dm.LeastSquares(lambda x, u, p: jnp.concatenate([x, u]))


def test_a_free_state_within_two_boxes():
    """x_bounds holds at stage 0 too, where it gives the speed's lower side."""
    box = dm.Constraint(lambda x, p: x, -3.0, [0.2, 3.0])
    ocp = pendulum(
        free_x0=True, initial_cost=ARRIVAL, stage_cost=SQUARES, initial_constraints=[box]
    )
    np.testing.assert_allclose(assert_exports(ocp).get(0, "x"), [0.2, -0.5], 0, 1e-6)


def test_initial_constraints_that_are_no_box():
    rows = [
        dm.Constraint(lambda x, p: x @ x, upper=1.0),
        dm.Constraint(lambda x, p: x[0], lower=0.8, soft=dm.Soft(0.1, 1.0)),
    ]
    ocp = pendulum(free_x0=True, initial_cost=ARRIVAL, initial_constraints=rows, x_bounds=None)
    if not IS_CURRENT:
        with pytest.raises(NotImplementedError, match=r"initial_constraints\[0\].*varying=True"):
            dm.acados.to_ocp(ocp)
    assert_exports(ocp, varying=not IS_CURRENT)


@pytest.mark.parametrize("dynamics", [dm.euler(ode, 0.25, 2), dm.collocation(ode, 0.25, degree=2)])
def test_an_integral(dynamics):
    assert_exports(pendulum(dynamics=dynamics, stage_cost=dm.Integral(SQUARES)))


def test_roots_become_algebraic_variables_on_their_branch():
    def force(x, u):
        return dm.root(lambda z: z**2 - 4 - u[0] - x[0], -2.0)

    ocp = pendulum(
        dynamics=dm.euler(lambda x, u, p: jnp.array([x[1] + u[1], force(x, u) + 2]), 0.25),
        stage_cost=lambda x, u, p: x @ x + u @ u + 0.1 * force(x, u) ** 2,
        constraints=[dm.Constraint(lambda x, u, p: force(x, u), lower=-2.1)],
        x_bounds=None,
    )
    assert dm.acados.to_ocp(ocp).model.z.numel() == 1
    assert_exports(ocp)


def cube_root(x, p):
    return dm.root(lambda z: z**3 + z - x[0], 0.0) ** 2


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"params": PARAMS | {"mass": dm.Free(1.0)}}, r"params\['mass'\], which is Free"),
        ({"rate_cost": lambda du, p: du @ du}, "rate_cost"),
        ({"rate_bounds": (-1.0, 1.0)}, "rate_bounds"),
        ({"terminal_cost": cube_root}, "a root in terminal_cost"),
        ({"initial_cost": cube_root}, "a root in initial_cost"),
        (
            {"constraints": [dm.Constraint(lambda x, u, p: u * cube_root(x, p), upper=1.0)]},
            r"constraints\[0\] depends on a root",
        ),
    ],
)
def test_what_acados_lacks_is_named(changes, name):
    ocp = pendulum(**changes)
    with pytest.raises(NotImplementedError, match=name):
        dm.acados.to_ocp(ocp)
    with pytest.raises(NotImplementedError, match=name):
        dm.MPC(ocp, nominal=dm.acados.Solver())(X0)


def test_a_state_constraint_at_the_given_state():
    """acados 0.2.2 checks it there too, unless stage_values lifts it. It must never mislead."""
    speed = dm.Constraint(lambda x, u, p: 2 * x[1], upper=-0.6)
    ocp = pendulum(u_bounds=None, x_bounds=None, constraints=[speed])
    solver, solution = build(dm.acados.to_ocp(ocp, x0=X0)), dm.MPC(ocp, tol=1e-10)(X0)
    if not IS_CURRENT:
        assert solver.solve() != 0
        solver.reset()
        solver.constraints_set(0, "uh", dm.acados.stage_values(ocp)[0]["uh"])
    assert_same_solution(solver, solution)
    assert_all_bind(solution)


@pytest.mark.parametrize(
    ("changes", "params", "name"),
    [
        ({}, {"target": np.arange(2.0 * N + 2).reshape(-1, 2)}, r"params\['target'\]"),
        (
            {
                "stage_data": {"dt": np.arange(N + 1) + 1},
                "dynamics": dm.euler(ode, lambda p: p["dt"]),
            },
            None,
            r"stage_data\['dt'\], which dynamics uses",
        ),
        (
            {"constraints": [dm.Constraint(lambda x, u, p: x @ u, upper=0.0, stages=[2])]},
            None,
            r"constraints\[0\]",
        ),
        (
            {"stage_data": {"a": np.arange(N + 1)}, "u_bounds": (-1.0, lambda p: p["a"])},
            None,
            "u_bounds",
        ),
        (
            {
                "stage_data": {"a": np.arange(N + 1) + 1},
                "stage_cost": dm.LeastSquares(lambda x, u, p: u, lambda p: p["a"]),
            },
            None,
            "stage_cost's weight",
        ),
    ],
)
def test_what_varies_is_named(changes, params, name):
    with pytest.raises(ValueError, match=f"{name}.*varying=True"):
        dm.acados.to_ocp(pendulum(**changes), params)


@pytest.mark.skipif(IS_CURRENT, reason="stage 0 has its own slack weights")
def test_slack_weights_that_old_acados_would_misplace():
    constraints = [
        dm.Constraint(lambda x, u, p: x[0], upper=0.5, stages=range(1, N), soft=dm.Soft(1.0)),
        dm.Constraint(lambda x, u, p: x @ u, upper=0.0, soft=dm.Soft(2.0)),
    ]
    with pytest.raises(ValueError, match=r"order of slacks, with constraints\[1\]"):
        dm.acados.to_ocp(pendulum(constraints=constraints))


def test_refusals():
    ocp = pendulum()
    with pytest.raises(NotImplementedError, match="MultiPhaseOCP"):
        dm.acados.to_ocp(dm.MultiPhaseOCP([ocp, ocp]))
    with pytest.raises(ValueError, match="unknown key 'mas'"):
        dm.acados.to_ocp(ocp, {"mas": 1.0})
    with pytest.raises(ValueError, match="holds NaN"):
        dm.acados.to_ocp(ocp, {"mass": np.nan})
    with pytest.raises(ValueError, match="u_bounds needs lower <= upper"):
        dm.acados.to_ocp(replace(ocp, u_bounds=(lambda p: p["mass"], 0.0)))
    with pytest.raises(ValueError, match="identifier"):
        dm.acados.to_ocp(ocp, name="my controller")
    with pytest.raises(TypeError, match="traced"):
        jax.grad(lambda mass: dm.acados.to_ocp(ocp, {"mass": mass}))(1.0)


def test_stopped_parameters_keep_their_values():
    def cost(x, u, p):
        return jnp.sum((x - jax.lax.stop_gradient(p["goal"] * p["scale"])) ** 2) + u @ u

    ocp = dm.OCP(
        horizon=4,
        nx=1,
        nu=1,
        params={"goal": dm.PerStage(0.7), "scale": 2.0},
        dynamics=lambda x, u, p: x + jnp.sin(u) * jax.lax.stop_gradient(p["scale"]),
        stage_cost=cost,
    )
    x0 = np.array([1.0])
    assert_same_solution(build(dm.acados.to_ocp(ocp, x0=x0)), dm.MPC(ocp)(x0))
