"""CasADi models that call interpolants, MX Functions and Functions that are never inlined."""

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import X0, assert_jacobian, assert_near, assert_solved, integrator, nlp_solver

import jax_diffmpc as dm
from jax_diffmpc.inlining import call_model, inline_calls, interpolants
from jax_diffmpc.translation import SymbolicArray

AXES = [[-2.0, -1.2, -0.1, 0.4, 1.5, 2.0], [-1.0, 0.0, 0.5, 2.0], [-1.5, -1.0, 0.0, 0.3, 1.0]]
NEVER = {"never_inline": True}


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def assert_same(fn, points, tolerance=1e-10, symbol=ca.SX):
    """`fn(x)` has no calls left after inlining, and has the values that CasADi gives it."""
    x, y = ca.SX.sym("x", points.shape[1]), symbol.sym("x", points.shape[1])
    column = ca.densify(ca.vec(call_model(fn, "fn", x)))
    ours = ca.Function("f", [x], [inline_calls(SymbolicArray(column, column.shape), "fn").values])
    assert ours.find_functions() == []
    theirs = ca.Function("f", [y], [ca.vec(fn(y))])
    assert_near(ours(points.T).full(), theirs(points.T).full(), tolerance)


def around(axes):
    """Points inside and outside a grid, and on its lines."""
    rng = np.random.default_rng(1)
    on_lines = np.stack([np.resize(axis, 6) for axis in axes], axis=1)
    return np.vstack([on_lines, rng.uniform(-2.4, 2.4, (60, len(axes)))])


@pytest.mark.parametrize(
    ("kind", "count", "outputs", "options"),
    [
        ("linear", 1, 1, {}),
        ("linear", 2, 3, {}),
        ("linear", 3, 1, {"lookup_mode": ["binary"] * 3}),
        ("bspline", 1, 2, {}),
        ("bspline", 2, 2, {"degree": [5, 3]}),
        ("bspline", 3, 1, {}),
        ("bspline", 1, 1, {"algorithm": "smooth_linear"}),
    ],
)
def test_an_interpolant_and_its_jacobian(kind, count, outputs, options):
    axes = AXES[:count]
    values = noise(outputs * np.prod([len(axis) for axis in axes]))
    table = ca.interpolant("table", kind, axes, values, options)
    assert_same(lambda x: ca.horzcat(table(x), ca.jacobian(table(x), x)), around(axes))


def test_the_curvature_of_a_track():
    track = ca.interpolant("track", "bspline", AXES[:1], noise(12))

    def curvature(s):
        tangent = ca.jacobian(track(s), s)
        return ca.det(ca.horzcat(tangent, ca.jacobian(tangent, s)))

    assert_same(curvature, around(AXES[:1]))


@pytest.mark.parametrize("kind", ["linear", "bspline"])
def test_values_as_an_argument(kind):
    table = ca.interpolant("table", kind, AXES[:2], 2)

    def model(z):
        y = table(z[:2], z[2:])
        return ca.vertcat(y, ca.gradient(ca.sumsqr(y), z)[:2])

    points = around(AXES[:2])
    assert_same(model, np.hstack([points, noise(len(points), 48)]), 1e-8)


def test_the_grid_as_an_argument():
    table = ca.interpolant("table", "linear", [6], 1)
    points = around(AXES[:1])
    points = np.hstack([points, np.tile(AXES[0], (len(points), 1)), noise(len(points), 6)])
    assert_same(lambda z: table(z[0], z[1:7], z[7:]), points)


def test_a_bspline_node_of_any_degree():
    spline = ca.Function.bspline("spline", [[-2, -1.7, -1, 0, 0.3, 1, 1.2, 2]], noise(5), [2])
    assert_same(spline, around(AXES[:1]), symbol=ca.MX)


@pytest.mark.parametrize("end", [-2.0, 2.0])
def test_a_bound_at_the_end_of_a_bspline_does_not_fall_off_it(end):
    table = ca.interpolant("table", "bspline", AXES[:1], np.add(AXES[0], 5))
    solver = nlp_solver("auto", 1, lambda z, p: table(z) + (z - 2 * end) ** 2, bounds=(-2, 2))
    assert_solved(solver())
    assert_near(solver().cost, 9 + end)


def test_a_misreading_is_an_error(monkeypatch):
    table = ca.interpolant("table", "linear", AXES[:1], noise(6))
    split = interpolants._split
    monkeypatch.setattr(interpolants, "_split", lambda *args: [2 * x for x in split(*args)])
    with pytest.raises(TypeError, match=r"stage_cost uses .*'table'.*CasADi's values.*dm\.Table"):
        integrator(stage_cost=lambda x, u, p: table(u))


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
def test_functions_that_are_never_inlined(symbol):
    a, b = symbol.sym("a", 2), symbol.sym("b", ca.Sparsity.lower(2))
    inner = ca.Function("inner", [a, b], [ca.sin(b @ a), ca.diag(a**3), a[0] * b.T], NEVER)
    first, _, third = inner(a, b)
    outer = ca.Function("outer", [a, b], [third @ ca.vertcat(*ca.vertsplit(first)[::-1])], NEVER)
    other = ca.Function("other", [a, b], [ca.fmax(a, b[1, 0])], NEVER)

    def model(x):
        a, b = x[:2], ca.tril(ca.reshape(x, 2, 2))
        results = [
            *inner(a, b),
            ca.jacobian(outer(a, b), x),
            ca.hessian(outer(a, b)[0], x)[0],
            outer.map(2)(ca.reshape(x, 2, 2), b),
            outer.map(2, "thread", 2)(ca.reshape(x, 2, 2), b),
            outer.map(2, [False, True], [True])(ca.reshape(x, 2, 2), b),
            outer.mapaccum(3)(a, b),
            ca.Function.if_else("either", outer, other)(x[3] > 0, a, b),
        ]
        return ca.veccat(*results)

    assert_same(model, noise(8, 4))


SOLVES = {
    "solve": ca.solve,
    "lu": lambda m, b: ca.solve(m, b, "lapacklu"),
    "ldl": lambda m, b: ca.solve(m.T @ m, b, "ldl"),
    "inv": lambda m, b: ca.inv(m) @ b,
    "triangular": lambda m, b: ca.solve(ca.tril(m + 5 * ca.MX.eye(3)), ca.solve(m, b)),
    "least squares": lambda m, b: ca.pinv(m[:, :2]) @ b,
    "gradient": lambda m, b: ca.gradient(ca.sumsqr(ca.solve(m, b)), m),
}


@pytest.mark.parametrize("options", [{}, NEVER])
@pytest.mark.parametrize("name", SOLVES)
def test_a_linear_solve_with_any_regular_matrix(name, options):
    m, b = ca.MX.sym("m", 3, 3), ca.MX.sym("b", 3)
    f = ca.Function("f", [m, b], [SOLVES[name](m, b)], options)
    points = noise(5, 12)
    points[0, :9] = [0, 1, 0, 0, 0, 2, 3, 0, 0]
    assert_same(lambda x: f(ca.reshape(x[:9], 3, 3), x[9:]), points, 1e-8, ca.MX)


def test_an_inverse_that_casadi_itself_cannot_evaluate():
    m = ca.MX.sym("m", 2, 2)
    f, x = ca.Function("f", [m], [ca.inv_node(m)]), ca.SX.sym("x", 2, 2)
    inverse = ca.Function("inverse", [x], [call_model(f, "f", x)])
    assert_near(inverse(ca.DM([[0, 2], [4, 1]])).full(), np.linalg.inv([[0, 2], [4, 1]]))


def arm(options):
    """Two links, with friction from a spline whose values are an argument."""
    x, u, mass, values = (ca.MX.sym(*entry) for entry in zip("xumv", (4, 2, 1, 6), strict=True))
    friction = ca.interpolant("friction", "bspline", AXES[:1], 1)
    coupling = mass * ca.cos(x[1]) / 2
    inertia = ca.blockcat([[2 + 2 * coupling, 1 + coupling], [1 + coupling, 1 + mass]])
    torque = u - ca.sin(x[:2]) - ca.vertcat(friction(x[2], values), 0)
    slope = ca.vertcat(x[2:], ca.solve(inertia, torque))
    return ca.Function("arm", [x, u, mass, values], [slope], options)


def test_an_arm_against_ipopt():
    f, x0, horizon = arm({}), np.array([0.5, -0.3, 0.2, 0.0]), 4
    numbers = np.r_[0.8, 0.3 * np.tanh(AXES[0])]

    controls, p = ca.MX.sym("u", 2, horizon), ca.MX.sym("p", 7)
    x, cost = ca.MX(x0), 0
    for u in ca.horzsplit(controls):
        x, cost = x + 0.2 * f(x, u, p[0], p[1:]), cost + ca.sumsqr(x) + 0.1 * ca.sumsqr(u)
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-12}}
    ipopt = ca.nlpsol("ipopt", "ipopt", {"x": ca.vec(controls), "p": p, "f": cost}, options)

    def reference(numbers):
        return ipopt(p=numbers)["x"].full().reshape(horizon, 2)

    ocp = dm.OCP(
        horizon=horizon,
        nx=4,
        nu=2,
        params={"mass": 1.0, "friction": np.zeros(6)},
        language="casadi",
        dynamics=dm.euler(lambda x, u, p: f(x, u, p["mass"], p["friction"]), 0.2),
        stage_cost=lambda x, u, p: ca.sumsqr(x) + 0.1 * ca.sumsqr(u),
    )
    mpc = dm.MPC(ocp, tol=1e-11)

    def solve(numbers):
        return mpc(x0, {"mass": numbers[0], "friction": numbers[1:]}).u

    assert_near(solve(numbers), reference(numbers), 1e-7)
    slopes = [(reference(numbers + d) - reference(numbers - d)) / 2e-4 for d in 1e-4 * np.eye(7)]
    assert_jacobian(solve, numbers, np.stack(slopes, axis=-1), 1e-5)


def test_a_model_that_runs_on_neither_sx_nor_mx_and_its_remedy():
    def problem(options):
        f, gain = arm(options), dm.to_casadi(jnp.tanh)
        dynamics = dm.rk4(lambda x, u, p: f(x, gain(u), 1, 0), 0.1)
        return integrator(horizon=2, nx=4, nu=2, dynamics=dynamics)

    with pytest.raises(TypeError, match=r"ode uses an MX operation.*never_inline"):
        problem({})
    assert_solved(dm.MPC(problem(NEVER))(jnp.full(4, 0.1)))


class Square(ca.Callback):
    def __init__(self):
        super().__init__()
        self.construct("square", {"enable_fd": True})

    def eval(self, args):
        return [args[0] ** 2]


def refused_functions():
    z, a, m = ca.SX.sym("z"), ca.SX.sym("a"), ca.MX.sym("m")
    decay = ca.integrator("decay", "cvodes", {"x": z, "ode": -z}, 0, 1)
    root = ca.rootfinder("cubic", "newton", {"x": z, "p": a, "g": z**3 + z - a})
    inline = ca.interpolant("table", "linear", AXES[:1], noise(6), {"inline": True})
    nested = ca.Function("outer", [m], [decay(x0=m)["xf"]], NEVER)
    return {
        "'decay', which is an integrator.*dm.rk4": nested,
        "'cubic', which is a root finder.*dm.root": lambda x: root(0, x),
        "'square'.*Python code.*dm.to_casadi": Square(),
        "hides derivatives.*stop_gradient": ca.Function("f", [m], [m * ca.stop_diff(m, 1)]),
        "in 'table'.*leave out its option \"inline\"": inline,
    }


def test_what_is_refused_has_a_remedy():
    for words, f in refused_functions().items():
        with pytest.raises(TypeError, match=f"stage_cost .*{words}"):
            integrator(stage_cost=lambda x, u, p, f=f: f(x[0]))


def test_a_problem_stated_under_jit_without_x64():
    table = ca.interpolant("table", "bspline", AXES[:1], np.square(AXES[0]))

    def control(x0):
        return dm.MPC(integrator(stage_cost=lambda x, u, p: ca.sumsqr(x) + 10 * table(u)))(x0).u

    with jax.enable_x64(False):
        found = jax.jit(control)(X0)
    assert_near(found, dm.MPC(integrator())(X0, {"r": 10.0}).u, 1e-5)
