"""Look-ups and large matrix products that stay whole, against JAX and the same model unrolled."""

import itertools

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.interpolate import RegularGridInterpolator
from jax.scipy.ndimage import map_coordinates
from support import (
    X0,
    assert_identical,
    assert_jacobian,
    assert_near,
    assert_solved,
    assert_status,
    differences,
    jacobians,
    states,
)

import jax_diffmpc as dm
from jax_diffmpc.modeling.functions import unrolling
from jax_diffmpc.problems.problem import statement_of
from jax_diffmpc.solving.solver import solve_function
from jax_diffmpc.translation import Store

RANDOM = np.random.default_rng(0)
GRID = np.cumsum(RANDOM.uniform(0.5, 1.5, 40)) / 10 - 2
VALUES, MAP = RANDOM.normal(size=40), RANDOM.normal(size=(40, 40))
LEFT, SQUARE = RANDOM.normal(size=(200, 2)), RANDOM.normal(size=(131, 67)) / 8


def features(z, size):
    return jnp.tanh(LEFT[:size] @ z)


def evaluated(fn, params):
    """A solver whose cost is `fn` at a point that its bounds hold it to."""
    held = (lambda p: p["z"],) * 2
    params = {"z": np.zeros(2), "a": params}
    nlp = dm.NLP(n=2, params=params, objective=lambda z, p: fn(z, p["a"]), bounds=held)
    assert statement_of(nlp).model.arrays
    solver = dm.NLPSolver(nlp, tol=1e-12)
    return lambda z, a: solver({"z": z, "a": a}).cost


def index(z, scale=15):
    return jnp.floor(scale * z + 20).astype(int)


FUNCTIONS = {
    "interp": (lambda z, a: z[1] * jnp.interp(z[0], GRID, a), VALUES),
    "a grid of parameters": (lambda z, a: z[1] * jnp.interp(z[0], a, VALUES), GRID),
    "periodic": (lambda z, a: jnp.interp(3 * z[0], GRID + 2, a, period=4.5), VALUES),
    "search": (lambda z, a: z[1] * a[0] * jnp.searchsorted(GRID, z[0], side="right"), VALUES),
    "map_coordinates": (lambda z, a: map_coordinates(a, list(15 * z + 20), 1), MAP),
    "regular grid": (
        lambda z, a: RegularGridInterpolator((GRID, GRID), a, fill_value=0.5)(z[None])[0],
        MAP,
    ),
    "clipped": (lambda z, a: z @ a.at[index(z)].get(mode="clip"), VALUES),
    "filled": (lambda z, a: z @ a.at[index(z)].get(mode="fill", fill_value=7), VALUES),
    "window": (lambda z, a: z @ jax.lax.dynamic_slice(a, index(z), (2, 3)).sum(1), MAP),
    "computed": (lambda z, a: jnp.interp(z[0], GRID, jnp.cumsum(a**2)), VALUES),
    "spline": (lambda z, a: dm.Table((GRID, GRID), a)(z) + z @ z, MAP),
    "product": (lambda z, a: jnp.sin(a @ features(z, 67)).sum(), SQUARE),
    "from the left": (lambda z, a: jnp.sin(features(z, 131) @ a).sum(), SQUARE),
    "part used": (lambda z, a: jnp.sin(a @ jnp.pad(features(z, 3), 32))[5:9].sum(), SQUARE),
    "twice": (lambda z, a: jnp.sin(a.T @ jnp.tanh(a @ features(z, 67))).sum(), SQUARE),
    "matrices": (lambda z, a: jnp.sin(a @ features(z, 134).reshape(67, 2)).sum(), SQUARE),
    "constant": (lambda z, a: jnp.sin(SQUARE @ (a * features(z, 67))).sum(), 1.5),
    "masked": (lambda z, a: jnp.sin((a * (SQUARE > 0)) @ features(z, 67)).sum(), SQUARE),
    "also by entries": (lambda z, a: jnp.sin(a @ features(z, 67) + a[:, 3]).sum(), SQUARE),
    "relu": (lambda z, a: jax.nn.relu(a @ jax.nn.relu(LEFT[:67] @ z + 0.1)).sum(), SQUARE),
    "ensemble": (
        lambda z, a: jnp.sin(jnp.einsum("kij,ki->kj", a, features(z, 134).reshape(2, 67))).sum(),
        np.stack([SQUARE.T, SQUARE.T**2]),
    ),
    "axes out of order": (
        lambda z, a: jnp.sin(jnp.einsum("ijk,j->ik", a, features(z, 67))).sum(),
        np.stack([SQUARE.T, SQUARE.T**2]),
    ),
    "stacked layers": (
        lambda z, a: jax.lax.scan(lambda h, w: (jnp.tanh(w @ h), 0), features(z, 96), a)[0].sum(),
        RANDOM.normal(size=(2, 96, 96)) / 10,
    ),
    "its own gradient": (
        lambda z, a: z @ jax.grad(lambda z: jnp.sin(a @ features(z, 67)).sum())(z),
        SQUARE,
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_slopes_are_those_of_jax(name):
    fn, default = FUNCTIONS[name]
    points = np.random.default_rng(1).uniform(-2.4, 2.4, (24, 2))
    given, direction = 1.01 * np.asarray(default), np.cos(np.arange(np.size(default)))

    def everything(fn):
        def total(z, a):
            return jnp.sin(jax.vmap(fn, (0, None))(z, a)).sum()

        tangents = np.ones_like(points), direction.reshape(given.shape)
        return jax.jit(lambda *x: (jax.jvp(total, x, tangents), jax.grad(total, (0, 1))(*x)))(
            points, given
        )

    assert_near(everything(evaluated(fn, default)), everything(fn), 1e-9)


def test_no_index_reads_outside_its_table():
    def fn(z, a):
        return a.at[(z[0] * jnp.log(z[1])).astype(int)].get(mode="promise_in_bounds")

    points = np.array([[1e300, 9], [-1e300, 9], [1, 0], [-1, 0], [1, -1], [3e9, 9], [5.5, np.e]])
    found = jax.vmap(evaluated(fn, VALUES), (0, None))(points, VALUES)
    assert np.isin(found, [0, VALUES[0], VALUES[-1], VALUES[5]]).all()
    assert found[-1] == VALUES[5]


def layers(width, seed=0):
    rng = np.random.default_rng(seed)
    sizes = itertools.pairwise([3, width, width, 2])
    return [rng.normal(size=(outputs, inputs)) / np.sqrt(inputs) for inputs, outputs in sizes]


def network(weights, x, u, activation=jnp.tanh):
    first, second, last = weights
    return last @ activation(second @ activation(first @ jnp.concatenate([x, u]) + 0.1))


def learned(horizon=9, integrator=dm.euler, activation=jnp.tanh, **changes):
    def ode(x, u, p):
        return jnp.array([x[1], u[0]]) + network(p, x, u, activation)

    arguments = {
        "horizon": horizon,
        "nx": 2,
        "nu": 1,
        "params": layers(91),
        "dynamics": integrator(ode, 0.1),
        "stage_cost": lambda x, u, p: x @ x + 0.1 * u @ u,
        "u_bounds": (-1, 1),
    }
    return dm.OCP(**arguments | changes)


def loss_of(mpc, starts, **arguments):
    return lambda p: jax.vmap(lambda x0: mpc(x0, p, **arguments).x[-1] ** 2)(starts).sum()


def with_both_slopes(loss, weights):
    direction = layers(91, seed=1)
    return jax.jit(lambda p: (jax.jvp(loss, (p,), (direction,)), jax.grad(loss)(p)))(weights)


@pytest.mark.parametrize(
    ("horizon", "integrator"), [(1, dm.euler), (30, dm.rk4), (70, dm.euler), (5, dm.collocation)]
)
def test_a_network_gives_what_it_does_unrolled(horizon, integrator, qp_solver):
    ocp = learned(horizon, integrator)
    loss = loss_of(dm.MPC(ocp, qp_solver=qp_solver, tol=1e-11), states(3))
    (_, slope), gradient = found = with_both_slopes(loss, ocp.params)
    direction = layers(91, seed=1)
    along = differences(
        lambda t: loss([w + t * d for w, d in zip(ocp.params, direction, strict=True)]), 0.0
    )
    assert_near([slope, sum(map(jnp.vdot, gradient, direction))], [along, along])
    if horizon == 70:
        with unrolling():
            plain = dm.MPC(learned(horizon, integrator), qp_solver=qp_solver, tol=1e-11)
        assert_near(found, with_both_slopes(loss_of(plain, states(3)), ocp.params), 1e-8)


@pytest.mark.parametrize("kink_width", [0.0, 1e-2])
def test_relus_between_whole_products(kink_width):
    def results():
        mpc = dm.MPC(learned(4, activation=jax.nn.relu))
        return with_both_slopes(loss_of(mpc, states(4), kink_width=kink_width), layers(91))

    found = results()
    with unrolling():
        assert_near(found, results())


@pytest.fixture(scope="module")
def ocp():
    return learned()


@pytest.mark.parametrize("batch", [1, 3, 20, 131])
def test_the_summed_gradient_does_not_depend_on_the_threads(batch, ocp):
    def gradient(**options):
        return jax.jit(jax.grad(loss_of(dm.MPC(ocp, **options), states(batch))))(ocp.params)

    for threads in 2, 5:
        assert_identical(gradient(threads=threads), gradient(threads=1))
    assert_near(gradient(autodiff="reverse"), gradient(transport="callback"), 1e-12)


def test_the_gradient_needs_no_copy_for_each_problem(ocp):
    gradient = jax.jit(jax.grad(loss_of(dm.MPC(ocp), states(1000))))
    memory = gradient.lower(ocp.params).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 1000 * ocp.params[1].nbytes / 5


def test_sums_over_some_axes_of_a_batch(ocp):
    mpc, starts = dm.MPC(ocp), states(5)
    ensemble = jax.tree.map(lambda *w: np.stack(w), layers(91), layers(91, seed=2))

    def last_states(p):
        return jax.vmap(lambda x0: mpc(x0, p).x[-1])(starts).sum(0)

    one_by_one = jax.vmap(
        jax.vmap(jax.jacrev(lambda p, x0: mpc(x0, p).x[-1]), (None, 0)), (0, None)
    )
    expected = [part.sum(1) for part in one_by_one(ensemble, starts)]
    assert_near(jax.vmap(jax.jacrev(last_states))(ensemble), expected, 1e-12)
    found = jax.grad(lambda p: jax.vmap(last_states)(p)[:, 0].sum())(ensemble)
    assert_near(found, [part[:, 0] for part in expected], 1e-12)


@pytest.mark.parametrize("on_failure", ["nan", "zero"])
def test_a_failure_in_the_sum(on_failure, ocp):
    mpc, good = dm.MPC(ocp, on_failure=on_failure), states(4)
    starts = np.vstack([good, [np.nan, 0]])

    def masked(p):
        solutions = jax.vmap(lambda x0: mpc(x0, p))(starts)
        return jnp.where(solutions.differentiable, (solutions.x[:, -1] ** 2).sum(1), 0).sum()

    expected = jax.grad(loss_of(mpc, good))(ocp.params)
    assert_near(jax.grad(masked)(ocp.params), expected, 1e-12)
    unmasked = jax.grad(lambda p: jax.vmap(lambda x0: mpc(x0, p).x[-1])(starts).sum())(ocp.params)
    assert np.isnan(unmasked[1]).all() if on_failure == "nan" else np.isfinite(unmasked[1]).all()


def test_a_weight_that_is_not_finite_is_named(ocp):
    weights, mpc = layers(91), dm.MPC(ocp)
    weights[1][7, 7] = np.nan
    assert_status(mpc(X0, weights), dm.Status.NOT_FINITE)
    assert mpc.log(X0, weights).cause == "params[1] is not finite."
    both = jax.vmap(lambda p: mpc(X0, p))(jax.tree.map(lambda *w: np.stack(w), weights, ocp.params))
    assert both.status.tolist() == [dm.Status.NOT_FINITE, dm.Status.SUCCESS]


def test_a_branch_that_is_not_taken_may_be_nan():
    def fn(z, a):
        return jnp.where(z[0] > 0, jnp.sin(a @ features(jnp.sqrt(z), 67)).sum(), z[1] ** 2)

    found = jax.grad(evaluated(fn, SQUARE), (0, 1))(np.array([-1.0, 3.0]), SQUARE)
    assert_near(found, (np.array([0.0, 6.0]), np.zeros(SQUARE.shape)))


def test_float32(ocp):
    loss = loss_of(dm.MPC(ocp), states(9))
    with jax.enable_x64(False):
        found = with_both_slopes(loss, layers(91))
    assert found[1][1].dtype == np.float32
    assert_near(found, with_both_slopes(loss, layers(91)), 1e-4)


def test_the_other_tools_take_whole_arrays(ocp):
    mpc = dm.MPC(ocp)
    assert dm.check_gradients(mpc, X0).ok
    assert_near(dm.MPC(ocp, nominal=dm.Ipopt())(X0, layers(91, 3)).u, mpc(X0, layers(91, 3)).u)
    phases = dm.MPC(dm.MultiPhaseOCP([ocp, ocp]))
    assert dm.check_gradients(phases, X0, (layers(91), layers(91, 3)), u0=np.zeros(1)).ok


def test_whole_products_in_a_casadi_model(ocp):
    def inside_a_function(x, u, p):
        state = ca.SX.sym("x", 2)
        inner = dm.to_casadi(network)(ocp.params, state, u)
        return ca.Function("network", [state, u], [inner])(x, u)

    def with_residual(residual):
        return learned(
            dynamics=dm.euler(lambda x, u, p: ca.vertcat(x[1], u) + residual(x, u, p), 0.1),
            stage_cost=lambda x, u, p: ca.sumsqr(x) + 0.1 * u**2,
            language="casadi",
        )

    mixed = with_residual(lambda x, u, p: dm.to_casadi(network)(p, x, u))
    assert statement_of(mixed).model.arrays
    losses = [loss_of(dm.MPC(problem), states(3)) for problem in (mixed, ocp)]
    assert_near(*(with_both_slopes(loss, layers(91, 3)) for loss in losses))
    assert_near(dm.MPC(with_residual(inside_a_function))(X0).u, dm.MPC(ocp)(X0).u)


@pytest.mark.parametrize("kind", ["interp", "Table", "map_coordinates"])
def test_a_long_linear_table_holds_a_solution_on_its_knot(kind, qp_solver):
    grid = np.linspace(-2, 2, 2001)
    look_up = {
        "interp": lambda z, values: jnp.interp(z, grid, values),
        "Table": lambda z, values: dm.Table(grid, values, degree=1)(z),
        "map_coordinates": lambda z, values: map_coordinates(values, [500 * (z + 2)], 1),
    }[kind]
    nlp = dm.NLP(
        n=1,
        params={"values": grid**2, "pull": 0.0},
        objective=lambda z, p: look_up(z[0], p["values"]) + (z[0] - p["pull"]) ** 2,
        bounds=(-1.9, 1.9),
    )
    solver, knots = dm.NLPSolver(nlp, qp_solver=qp_solver), grid[100:-100:37]
    assert_solved(solutions := jax.vmap(solver)({"pull": 2 * knots + 3e-4}))
    assert_near(solutions.z[:, 0], knots, 1e-8)
    assert_jacobian(lambda pull: solver({"pull": pull}).z[0], 1.0003, 0.0)
    for slopes in jacobians(lambda v: solver({"values": v, "pull": 1.0003}).cost, grid**2):
        assert_near(slopes, np.eye(2001)[1250])


@pytest.mark.parametrize("grids", [(GRID,), (GRID, GRID)])
def test_a_spline_has_no_kinks(grids):
    table = dm.Table(grids, MAP if len(grids) == 2 else VALUES)
    solver = dm.NLPSolver(dm.NLP(n=len(grids), objective=lambda z, p: table(z) + 50 * z @ z))
    assert solve_function(solver).rounded is solve_function(solver).as_written


def test_a_constant_table_is_kept_once_for_each_of_its_contents():
    store, table = Store(unrolls=False), VALUES.copy()
    first = store.whole(table, table.size)
    assert store.whole(table, table.size) is store.whole(table.copy(), table.size) is first
    table[3] += 1
    assert_identical(store.whole(table, table.size).source, table)
    assert_identical(first.source, VALUES)
