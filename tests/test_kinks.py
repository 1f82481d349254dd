"""Models whose solutions lie on their kinks, as written and rounded."""

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import (
    assert_identical,
    assert_jacobian,
    assert_near,
    assert_solved,
    assert_status,
    differences,
    nlp_solver,
    states,
)

import jax_diffmpc as dm

relu = jax.nn.relu
PRICE = dm.Soft(l1=lambda p: p)


def swing(term=lambda x, u, p: 0, push=lambda x, u, p: u[0], **changes):
    arguments = {
        "horizon": 15,
        "nx": 2,
        "nu": 1,
        "params": 1.0,
        "dynamics": dm.rk4(lambda x, u, p: jnp.array([x[1], push(x, u, p) - jnp.sin(x[0])]), 0.2),
        "stage_cost": lambda x, u, p: x @ x + 0.1 * u @ u + term(x, u, p),
        "terminal_cost": lambda x, p: x @ x,
        "u_bounds": (-1, 1),
    }
    return dm.OCP(**arguments | changes)


def with_slopes(mpc):
    def one(x0):
        solution = mpc(x0, 1.0)
        slopes = [mode(lambda p: mpc(x0, p).u[:5])(1.0) for mode in (jax.jacfwd, jax.jacrev)]
        return solution.success, solution.u, solution.cost, slopes

    return jax.jit(jax.vmap(one))(states(12))


def soft(fn, *bounds):
    return {"constraints": [dm.Constraint(fn, *bounds, soft=PRICE)]}


def control(x, u, p):
    return u[0]


# Each has a model with kinks, and a smooth statement of the same problem.
RESTATED = {
    "fuel": ({"term": lambda x, u, p: p * jnp.abs(u[0])}, soft(control, 0, 0)),
    "where": ({"term": lambda x, u, p: jnp.where(u[0] > 0, p, -p) * u[0]}, soft(control, 0, 0)),
    "band": (
        {"term": lambda x, u, p: p * relu(jnp.abs(x[1]) - 0.3)},
        soft(lambda x, u, p: x[1], -0.3, 0.3),
    ),
    "saturation": (
        {"push": lambda x, u, p: p * jnp.clip(u[0], -1, 1)},
        {"push": lambda x, u, p: p * u[0]},
    ),
    "largest": (
        {"constraints": [dm.Constraint(lambda x, u, p: jnp.abs(u + x / 9).max() / p, upper=0.4)]},
        {"constraints": [dm.Constraint(lambda x, u, p: (u + x / 9) / p, -0.4, 0.4)]},
    ),
}


@pytest.mark.parametrize("name", RESTATED)
def test_a_kink_gives_what_its_restatement_does(name, qp_solver):
    found, expected = (with_slopes(dm.MPC(swing(**s), qp_solver=qp_solver)) for s in RESTATED[name])
    assert found[0].all()
    assert expected[0].all()
    assert_near(found[1:], expected[1:])


LENGTHS = {
    "fabs": ca.fabs,
    "fmax": lambda z: ca.fmax(z, -z),
    "if_else": lambda z: ca.if_else(z > 0, z, -z),
    "sign": lambda z: ca.sign(z) * z,
    "pw_lin": lambda z: ca.pw_lin(z, ca.DM([-9, 0, 9]), ca.DM([9, 0, 9])),
}


@pytest.mark.parametrize("name", LENGTHS)
def test_the_soft_threshold(name, qp_solver):
    def objective(z, p):
        return p[1] * LENGTHS[name](z) + (z - p[0]) ** 2 / 2

    solver = nlp_solver(qp_solver, 1, objective, np.array([0.0, 1.0]))
    for target, z, slopes in [(0.5, 0, [0, 0]), (3, 2, [1, -1]), (-3, -2, [1, 1])]:
        p = np.array([target, 1.0])
        assert solver(p).differentiable
        assert_near(solver(p).z, [z])
        assert_jacobian(lambda p: solver(p).z[0], p, slopes)


@pytest.mark.parametrize("knots", [5, 41])
def test_a_convex_table(knots, qp_solver):
    """The table follows z², so a pull of twice a knot holds the solution on that knot."""
    grid = np.linspace(-2, 2, knots)
    nlp = dm.NLP(
        n=1,
        params=0.0,
        objective=lambda z, p: jnp.interp(z[0], grid, grid**2) + (z[0] - p) ** 2,
        bounds=(-1.9, 1.9),
    )
    solutions = jax.vmap(dm.NLPSolver(nlp, qp_solver=qp_solver))(2 * grid[2:-2] + 0.01)
    assert solutions.differentiable.all()
    assert_near(solutions.z[:, 0], grid[2:-2])


def test_a_battery_against_a_linear_program(qp_solver):
    prices, size, loss = 1 + 0.6 * np.sin(np.arange(13) / 1.3), 12, 0.9
    ocp = dm.OCP(
        horizon=size,
        nx=1,
        nu=1,
        stage_data={"price": prices},
        dynamics=lambda x, u, p: x + loss * relu(u) - relu(-u) / loss,
        stage_cost=lambda x, u, p: p["price"] * u[0],
        u_bounds=(-0.5, 0.5),
        x_bounds=(0, 1.2),
    )
    stored = np.kron([loss, -1 / loss], np.tri(size))
    best = scipy.optimize.linprog(
        np.kron([1, -1], prices[:size]),
        np.vstack([stored, -stored]),
        np.repeat([1.2 - 0.3, 0.3], size),
        bounds=(0, 0.5),
    )
    assert_solved(solution := dm.MPC(ocp, qp_solver=qp_solver)([0.3]))
    assert_near(solution.cost, best.fun)


def test_smoothing_leaves_a_kink_sharp(qp_solver):
    solver = nlp_solver(qp_solver, 1, lambda z, p: ca.fabs(z) + (z - 0.2) ** 2, bounds=(-1, 1))
    assert_solved(solution := solver(tau_min=1e-2))
    assert abs(solution.z[0]) < 1e-8


@pytest.mark.parametrize("term", [lambda x, u, p: abs(u[0]), lambda x, u, p: abs(x).sum()])
def test_smoothing_beside_kinks_takes_few_factorisations(term, qp_solver):
    mpc = dm.MPC(swing(term), qp_solver=qp_solver)
    for x0 in states(6):
        log = mpc.log(x0, tau_min=1e-3)
        assert log.status == dm.Status.SUCCESS
        assert max(line.factorisations for line in log.iterations) < 50


@pytest.mark.parametrize(
    ("fn", "at_zero"),
    [
        (relu, 0.01),
        (jnp.abs, 0.02),
        (lambda z: jnp.clip(z, 0, 1), 0.01),
        (lambda z: jnp.linalg.norm(jnp.array([z, 2 * z])), 0.02),
        (lambda z: jnp.interp(z, np.arange(-1.0, 2), np.array([1.0, 0, 1])), 0.02),
        (jax.nn.softplus, np.log(2)),
    ],
)
def test_rounding_has_the_stated_size_and_reach(fn, at_zero):
    held = (lambda p: p, lambda p: p)
    solver = dm.NLPSolver(dm.NLP(n=1, params=0.0, objective=lambda z, p: fn(z[0]), bounds=held))
    values = [solver(z, kink_width=0.01).cost for z in (0.0, 0.06, -0.06)]
    assert_near(np.array(values), [at_zero, fn(0.06), fn(-0.06)], 1e-9)


def test_rounded_derivatives(qp_solver):
    ocp = swing(lambda x, u, p: p * jnp.abs(u[0]), lambda x, u, p: u[0] - p * relu(x[1]))
    mpc = dm.MPC(ocp, qp_solver=qp_solver, tol=1e-11)

    def controls(p):
        return mpc(np.array([1.0, 0.2]), p, kink_width=1e-2).u

    assert_jacobian(controls, 1.0, differences(controls, 1.0), 1e-5)


def test_a_batch_of_widths_that_includes_zero():
    mpc, x0 = dm.MPC(swing(**RESTATED["fuel"][0]), on_failure="raise"), np.array([1.0, 0.2])
    found = jax.vmap(lambda width: mpc(x0, kink_width=width).u)(np.array([0.0, 1e-2]))
    assert_identical(found[0], mpc(x0).u)
    assert_identical(found[1], mpc(x0, kink_width=1e-2).u)


def test_a_bad_width():
    mpc, x0 = dm.MPC(swing(**RESTATED["fuel"][0])), np.zeros(2)
    with pytest.raises(ValueError, match="kink_width must not be negative"):
        mpc(x0, kink_width=-1.0)
    assert_status(mpc(x0, kink_width=jnp.array(-1.0)), dm.Status.INVALID_INPUT)
    assert mpc.log(x0, kink_width=np.nan).cause == "kink_width is not finite."
    with pytest.raises(NotImplementedError, match="with respect to kink_width"):
        jax.grad(lambda width: mpc(x0, kink_width=width).cost)(0.1)


@pytest.mark.parametrize(
    ("outer", "weights", "target", "best"),
    [
        (jnp.maximum, [0.82, 1.02, -0.79], [-0.81, -0.18], -0.78),
        (jnp.minimum, [0.33, 1.22, 1.08], [-1.09, 0.66], -0.76),
    ],
)
def test_a_concave_kink_of_convex_ones(outer, weights, target, best, qp_solver):
    """All three meet at the start, which is a minimum on one side of the outer kink."""

    def objective(z, p):
        terms = jnp.array([abs(z[0]), abs(z[1]), outer(abs(z[0]), abs(z[1]))])
        return terms @ np.array(weights) + jnp.sum((z - np.array(target)) ** 2) / 2

    solution = dm.NLPSolver(dm.NLP(n=2, objective=objective), qp_solver=qp_solver)()
    assert_solved(solution)
    assert_near(solution.z, [best, 0])


def test_a_kink_that_only_just_holds(qp_solver):
    solver = nlp_solver(qp_solver, 1, lambda z, p: (z - p) ** 2 / 2 + ca.fabs(z - 1), 0.0)
    assert_solved(solutions := jax.vmap(solver)(np.geomspace(1e-6, 1e-1, 200)))
    assert_near(solutions.z, np.ones((200, 1)))


@pytest.mark.parametrize("knots", [11, 41])
def test_a_grid_that_is_a_parameter_and_has_a_zero(knots):
    grid = np.linspace(0, 1, knots)
    nlp = dm.NLP(
        n=1,
        params={"grid": grid, "pull": 0.0},
        objective=lambda z, p: jnp.interp(z[0], p["grid"], grid**2) + (z[0] - p["pull"]) ** 2,
        bounds=(0.02, 0.98),
    )
    solutions = jax.vmap(dm.NLPSolver(nlp))({"pull": 2 * grid[2:-2] + 0.001})
    assert_solved(solutions)
    assert_near(solutions.z[:, 0], grid[2:-2])


@pytest.mark.parametrize(
    "fn",
    [
        lambda z, p: jnp.where(z[0] - z[1] > 0, z[0], z[1]),
        lambda z, p: jnp.where(z[0] > 0, jnp.maximum(p, 1), 1) * z[0],
        lambda z, p: jnp.tanh(abs(z[0]) + z[1] + 30 * (p - 3)),
        lambda z, p: abs(z).sum() - abs(z + np.array([0, 1])).max(),
    ],
)
def test_kinks_that_a_typical_point_hides(fn):
    solver = dm.NLPSolver(dm.NLP(n=2, params=0.5, objective=fn, bounds=([0, 0], [0, 0])))
    assert solver(3.0, kink_width=0.01).cost > solver(3.0).cost + 0.005


@pytest.mark.parametrize(
    "fn",
    [
        lambda z, p: jnp.logaddexp(z[0], z[1]),
        lambda z, p: jnp.sqrt(z @ z + p**2),
        lambda z, p: jnp.hypot(z[0], p),
    ],
)
def test_what_is_smooth_is_not_rounded(fn):
    solver = dm.NLPSolver(dm.NLP(n=2, params=0.01, objective=lambda z, p: fn(z, p) + z @ z))
    assert solver().differentiable
    assert_identical(solver(kink_width=0.1).cost, solver().cost)


def test_a_cusp_is_not_smooth():
    nlp = dm.NLP(n=1, params=0.0, objective=lambda z, p: abs(z[0] - 1) ** 0.5 + (z[0] - p) ** 2 / 2)
    solutions = jax.vmap(dm.NLPSolver(nlp))(np.linspace(0.5, 1.5, 100))
    assert_status(solutions, dm.Status.NOT_SMOOTH)
    assert_near(solutions.z, np.ones((100, 1)), 1e-3)


def test_a_norm_at_zero_is_not_smooth_until_it_is_rounded():
    nlp = dm.NLP(n=2, objective=lambda z, p: jnp.linalg.norm(z - 1) + 0.1 * (z[0] ** 2 + z[1]))
    solver = dm.NLPSolver(nlp)
    assert_status(solution := solver(), dm.Status.NOT_SMOOTH)
    assert solution.iterations < 60
    assert_near(solution.z, [1, 1], 1e-2)
    assert solver.log().cause == "objective has a kink or a jump."
    assert_solved(solver(kink_width=1e-2))


@pytest.mark.parametrize(
    "inner",
    [lambda z: 1 / (2 + z * z), lambda z: -jnp.sin(z), lambda z: jnp.where(z > -9, z, 0)],
    ids=["reciprocal", "negation", "branch"],
)
def test_a_function_that_follows_its_rule_has_no_kink(inner):
    """Its translation has a floor and a maximum, which no width may round."""

    def objective(z, p):
        return (z[0] - p) ** 2 + jax.scipy.special.log_ndtr(inner(z[0]))

    solver = dm.NLPSolver(dm.NLP(n=1, params=0.8, objective=objective))
    for width in 0.0, 0.5:
        solution = solver(kink_width=width)
        assert_solved(solution)
        assert_near(solution.cost, objective(solution.z, 0.8), 1e-12)
        assert_near(jax.grad(objective)(solution.z, 0.8), [0.0], 1e-7)
