"""`dm.Table` against SciPy, on arrays and inside models of both languages."""

import time

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline, RegularGridInterpolator
from scipy.optimize import brentq
from support import assert_jacobian, assert_near, assert_solved

import jax_diffmpc as dm

GRID = np.array([-2.0, -1.2, -0.1, 0.4, 1.5, 2.0])
VALUES = np.tanh(GRID)


def draw(sizes, trailing=()):
    rng = np.random.default_rng(0)
    axes = tuple(np.cumsum(rng.uniform(0.2, 1.5, n)) for n in sizes)
    return axes, rng.normal(size=sizes + trailing)


def points_in(axes, margin=0.0):
    low, high = np.array([[axis[0] - margin, axis[-1] + margin] for axis in axes]).T
    return np.vstack([low, high, np.random.default_rng(1).uniform(low, high, (20, len(axes)))])


def scipy_cubic(axes, values, point):
    for axis, x in zip(axes, point, strict=True):
        values = CubicSpline(axis, values)(x)
    return values


SHAPES = [((2,), ()), ((3,), (2,)), ((4,), ()), ((9,), (2, 3)), ((5, 3), ()), ((4, 2, 6), (2,))]


@pytest.mark.parametrize(("sizes", "trailing"), SHAPES)
def test_the_cubic_is_scipys_whether_fitted_in_numpy_or_in_jax(sizes, trailing):
    axes, values = draw(sizes, trailing)
    inside, around = points_in(axes), points_in(axes, margin=4)
    table = jax.vmap(dm.Table(axes, values))
    assert_near(table(inside), np.array([scipy_cubic(axes, values, x) for x in inside]), 1e-12)
    traced = jax.jit(lambda axes, values: jax.vmap(dm.Table(axes, values))(around))
    assert_near(traced(axes, values), table(around), 1e-11)


@pytest.mark.parametrize(("sizes", "trailing"), [SHAPES[k] for k in (0, 3, 5)])
def test_degree_one_is_scipys_also_outside(sizes, trailing):
    axes, values = draw(sizes, trailing)
    points = points_in(axes, margin=2)
    expected = RegularGridInterpolator(axes, values, bounds_error=False, fill_value=None)(points)
    assert_near(jax.vmap(dm.Table(axes, values, degree=1))(points), expected, 1e-12)


def test_outside_the_curvature_fades_over_one_cell():
    table, spline = dm.Table(GRID, VALUES), CubicSpline(GRID, VALUES)
    orders = table, jax.grad(table), jax.grad(jax.grad(table))
    jet = jax.jit(jax.vmap(lambda x: [order(x) for order in orders]))
    for end, h in (GRID[0], GRID[0] - GRID[1]), (GRID[-1], GRID[-1] - GRID[-2]):
        d = h * np.array([0, 1e-9, 0.3, 1 - 1e-9, 1, 1 + 1e-9, 7, 1e3, 1e6])
        y, slope, m = (spline(end, order) for order in range(3))
        near = np.where(d / h < 1, d, h)
        slopes = slope + m * (near - near**2 / (2 * h))
        values = y + slope * near + m * (near**2 / 2 - near**3 / (6 * h)) + slopes * (d - near)
        expected = [values, slopes, m * (1 - near / h)]
        np.testing.assert_allclose(jet(end + d), expected, rtol=1e-10, atol=1e-11)


def test_derivatives_in_the_values_under_vmap():
    weights = CubicSpline(GRID, np.eye(GRID.size))(0.7)
    look_up = jax.vmap(lambda values: dm.Table(GRID, values)(0.7))
    expected = np.eye(2)[:, :, None] * weights
    assert_jacobian(look_up, np.stack([VALUES, GRID]), expected, 1e-12)


@pytest.mark.parametrize("degree", [1, 3])
def test_nan_is_passed_on(degree):
    assert np.isnan(dm.Table(GRID, VALUES, degree=degree)(np.nan))
    traced = jax.jit(lambda grid, values: dm.Table(grid, values, degree=degree)(0.2))
    assert np.isnan(traced(GRID, np.where(GRID == 0.4, np.nan, VALUES)))
    assert np.isnan(traced(GRID[[0, 1, 2, 3, 5, 4]], VALUES))


def test_a_table_first_used_in_float32_keeps_its_digits():
    table = dm.Table(GRID, VALUES)
    with jax.enable_x64(False):
        assert table(0.7).dtype == np.float32
        assert_near(jax.jit(table)(0.7), CubicSpline(GRID, VALUES)(0.7), 1e-6)
        with pytest.raises(ValueError, match="coincide in float32"):
            dm.Table(1e9 + GRID, VALUES)(1e9)
    assert_near(jax.jit(table)(0.7), CubicSpline(GRID, VALUES)(0.7), 1e-14)


@pytest.mark.parametrize("sizes", [(10**6,), (1000, 1000), (100, 100, 100)])
def test_a_million_cells_are_fitted_quickly(sizes):
    axes, values = draw(sizes)
    start = time.process_time()
    found = dm.Table(axes, values)([axis[17] for axis in axes])
    assert time.process_time() - start < 5
    assert_near(found, values[(17,) * len(sizes)], 1e-9)


def test_a_table_is_a_pytree_of_its_values():
    table = dm.Table(GRID, VALUES)
    slopes = jax.grad(lambda table: table(0.7))(table)
    assert_near(slopes.values, CubicSpline(GRID, np.eye(GRID.size))(0.7), 1e-12)
    assert_near(jax.tree.map(lambda y: 2 * y, table)(0.7), 2 * table(0.7), 1e-12)
    assert jax.tree.structure(table) == jax.tree.structure(dm.Table(list(GRID), GRID))
    assert jax.tree.structure(table) != jax.tree.structure(dm.Table(2 * GRID, VALUES))


def test_points_of_casadi():
    axes, values = draw((4, 3), (2,))
    table, x = dm.Table(axes, values), ca.SX.sym("x", 2)
    results = [table(x), table([x[0], x[1]]), table((x[0], 1.5))]
    for result in ca.Function("f", [x], results)([2.0, 1.5]):
        assert_near(result.full()[:, 0], scipy_cubic(axes, values, [2.0, 1.5]), 1e-12)


WAYS = {
    "values": (lambda values: values, lambda p: dm.Table(GRID, p)),
    "table": (lambda values: dm.Table(GRID, values), lambda p: p),
    "grid": (lambda values: (GRID, values), lambda p: dm.Table(*p)),
}


@pytest.mark.parametrize("language", ["jax", "casadi"])
@pytest.mark.parametrize("way", WAYS)
def test_a_solution_and_its_derivatives_in_the_values(language, way):
    def exact(values):
        spline = CubicSpline(GRID, values)
        return brentq(lambda u: u + (spline(u) - 1) * spline(u, 1), 0, 1, xtol=1e-14)

    pack, unpack = WAYS[way]
    ocp = dm.OCP(
        horizon=1,
        nx=1,
        nu=1,
        params={"map": pack(np.zeros(GRID.size))},
        language=language,
        dynamics=lambda x, u, p: x + unpack(p["map"])(u),
        stage_cost=lambda x, u, p: u[0] ** 2,
        terminal_cost=lambda x, p: (x[0] - 1) ** 2,
    )
    mpc = dm.MPC(ocp, tol=1e-11)

    def control(values):
        return mpc(jnp.zeros(1), {"map": pack(values)}).u[0, 0]

    assert_near(control(VALUES), exact(VALUES), 1e-9)
    slopes = [(exact(VALUES + d) - exact(VALUES - d)) / 2e-5 for d in 1e-5 * np.eye(GRID.size)]
    assert_jacobian(control, VALUES, slopes)


@pytest.mark.parametrize("language", ["jax", "casadi"])
def test_a_minimum_on_a_map_from_outside_it(language):
    bowl = (GRID[:, None] - 0.3) ** 2 + (GRID[:, None] - GRID[1:]) ** 2
    table = dm.Table((GRID, GRID[1:]), bowl)
    nlp = dm.NLP(n=2, params=0.0, language=language, objective=lambda z, p: table(z) - p * z[1])
    solver = dm.NLPSolver(nlp, tol=1e-10)
    assert_near(solver(0.2, guess=jnp.array([2.2, -1.5])).z, [0.4, 0.5])
    assert_jacobian(lambda p: solver(p).z, 0.2, [0.5, 1.0])


def test_a_minimum_at_a_corner_of_a_linear_table():
    table = dm.Table(GRID, np.abs(GRID - 0.4), degree=1)
    nlp = dm.NLP(n=1, params=0.5, objective=lambda z, p: table(z) + (z[0] - p) ** 2)
    solver = dm.NLPSolver(nlp)
    assert_solved(solver())
    assert_near(solver().z, [0.4])
    assert_jacobian(lambda p: solver(p).z, 0.5, [0.0])


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (lambda: dm.Table([0, 1, 1], [0, 1, 2]), r"increasing.*grid\[1\] = 1.0 and grid\[2\]"),
        (lambda: dm.Table((GRID, -GRID), np.eye(6)), r"grid\[1\] must be strictly increasing"),
        (lambda: dm.Table([0, np.nan], [0, 1]), r"finite, but grid\[1\] is nan"),
        (lambda: dm.Table([0, 1], [[0, 1], [np.inf, 1]]), r"finite, but values\[1, 0\] is inf"),
        (lambda: dm.Table([0], [0]), "at least 2 points"),
        (lambda: dm.Table(np.eye(2), np.eye(2)), "tuple of vectors"),
        (lambda: dm.Table((GRID,) * 4, VALUES), "up to 3 axes, but has 4"),
        (lambda: dm.Table(GRID, VALUES[1:]), r"\(6,\).*\(5,\)"),
        (lambda: dm.Table(GRID, 1j * VALUES), "real numbers"),
        (lambda: dm.Table([0, 1], [[0, 1], [2]]), "real numbers"),
        (lambda: dm.Table(GRID, VALUES, degree=2), "1 or 3, but got 2"),
        (lambda: dm.Table(GRID, VALUES)(GRID), r"scalar, but has shape \(6,\).*vmap"),
        (lambda: dm.Table((GRID, GRID), np.eye(6))(0.0), "vector of 2 entries"),
        (lambda: dm.Table(GRID, VALUES)(ca.MX.sym("x")), "SX, but not MX"),
    ],
)
def test_mistakes(action, words):
    with pytest.raises((TypeError, ValueError), match=words):
        action()
