"""`root`: which root it finds, on plain arrays and in the solver, and that root's derivatives."""

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_jacobian, assert_near, assert_solved, assert_status

import jax_diffmpc as dm
from jax_diffmpc.problems.problem import statement_of

NAN = np.nan


def both_finders(residual, size):
    """From (start, a) to the root of `residual(z, a)`: on plain arrays, and in a solve."""

    def find(start, a):
        return dm.root(lambda z: residual(z, a), start)

    mpc = dm.MPC(
        dm.OCP(
            horizon=1,
            nx=2 * size,
            nu=0,
            dynamics=lambda x, u, p: jnp.r_[find(x[:size], x[size:]), x[size:]],
            stage_cost=lambda x, u, p: 0.0,
        )
    )

    def in_solver(start, a):
        # The solver's tolerance is relative to the largest value of a state, so go by its cost.
        solution = mpc(
            jnp.r_[start, a], guess=(jnp.stack([jnp.r_[0 * start, a]] * 2), np.zeros((1, 0)))
        )
        return jnp.where(solution.success, solution.x[1, :size], NAN)

    return [jax.jit(jax.vmap(fn)) for fn in (find, in_solver)]


def assert_roots(residual, starts, a, expected, rtol=1e-9):
    starts, a, expected = (
        np.reshape(part, (len(part), -1)) * 1.0
        for part in np.broadcast_arrays(*map(np.asarray, (starts, a, expected)))
    )
    for find in both_finders(residual, starts.shape[1]):
        np.testing.assert_allclose(find(starts, a), expected, rtol, 1e-300)


def test_a_square_root_keeps_the_sign_of_its_start_at_any_scale():
    a = np.array([2, 2, 1e12, 1e12, 1e-6, 1e-6, -1, 2])
    starts = np.array([1, -1, 1, -1e-3, 1, -50, 1, 0])
    expected = np.where((a > 0) & (starts != 0), np.sign(starts) * np.sqrt(np.abs(a)), NAN)
    assert_roots(lambda z, a: z**2 - a, starts, a, expected)


def test_a_root_far_smaller_than_its_start_has_all_its_digits():
    found = jax.jit(lambda a: dm.root(lambda z: z**2 - a, 1.0))(1e-40)
    assert found == pytest.approx(1e-20, rel=1e-12, abs=0)


def test_no_fold_is_passed():
    """z^3 - z folds at +-0.577. Beyond a branch's end, the only root is on another."""
    rng = np.random.default_rng(0)
    starts, a = rng.uniform(-4, 4, 300), rng.choice([0.3, 1, 30], 300) * rng.normal(size=300)

    def expected(start, a):
        roots = np.roots([1, 0, -1, -a])
        roots = roots[np.abs(roots.imag) < 1e-9].real
        folds = [-(3**-0.5), 3**-0.5]
        return [*roots[np.digitize(roots, folds) == np.digitize(start, folds)], NAN][0]

    assert_roots(lambda z, a: z**3 - z - a, starts, a, list(map(expected, starts, a)))


def test_newtons_leap_to_another_period_is_not_taken():
    rng = np.random.default_rng(1)
    starts, a = rng.uniform(1.3, 1.57, 200), rng.uniform(-0.99, 0.99, 200)
    assert_roots(lambda z, a: jnp.sin(z) - a, starts, a, np.arcsin(a))


def test_two_unknowns_cannot_hide_each_others_folds():
    a = np.repeat([[-0.3], [-0.5], [-6.0]], 2, axis=1)
    expected = np.repeat([[0.786482541161627], [NAN], [NAN]], 2, axis=1)
    assert_roots(lambda z, a: z**3 - z - a, [[2.0, 2.0]], a, expected)


@pytest.mark.parametrize(
    ("residual", "start", "a", "expected"),
    [
        (lambda z, a: jnp.arctan(z) - a, 30.0, [0.5, -1.5, 2], [np.tan(0.5), np.tan(-1.5), NAN]),
        (lambda z, a: jnp.exp(z) - a, 0.0, [1e12, 1e-12], np.log([1e12, 1e-12])),
        (lambda z, a: z * jnp.abs(z) - a, 1.0, [4, -4], [2, -2]),
        (lambda z, a: z + 99 * jnp.maximum(z, 0) - a, -0.5, [50, -2], [0.5, -2]),
        (lambda z, a: z / (1e-3 + z) - a, 5.0, [0.5, 1.5], [1e-3, NAN]),
    ],
    ids=["overshoot", "exponential", "singular on the way", "kink", "pole"],
)
def test_hard_equations(residual, start, a, expected):
    assert_roots(residual, [start], a, expected)


def test_the_units_of_unknowns_and_equations_do_not_matter():
    units = np.array([1e-9, 1e7])

    def residual(z, a):
        first, second = z / units
        return jnp.array([1e12 * (second - first**2), 1e-8 * (first + second - a[0])])

    assert_roots(residual, [[0.0, 0.0]], [[6.0, 0.0]], [units * [2, 4]])


def test_derivatives_of_a_pytree_on_plain_arrays():
    def solve(a):
        def residual(z):
            return z["r"] ** 2 - a[0], z["v"] * z["r"] - a[1:]

        z = dm.root(residual, {"r": -1.0, "v": jnp.zeros(2)})
        return jnp.r_[z["r"], z["v"]]

    def exact(a):
        return jnp.r_[-(a[0] ** 0.5), -a[1:] / a[0] ** 0.5]

    a = jnp.array([4.0, 1.0, 3.0])
    assert_jacobian(solve, a, jax.jacfwd(exact)(a), 1e-12)
    assert_near(jax.jit(jax.hessian(solve))(a), jax.hessian(exact)(a), 1e-12)


def test_float32_and_shard_map():
    mesh = jax.make_mesh((1,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))
    spec = jax.sharding.PartitionSpec("i")
    with jax.enable_x64(False):
        find = jax.vmap(lambda a: dm.root(lambda z: z + z**3 - a, 1.0))
        found = jax.jit(jax.shard_map(find, mesh=mesh, in_specs=spec, out_specs=spec))(
            jnp.array([0.0, 10.0, -2.0])
        )
    assert found.dtype == np.float32
    assert_near(found, [0, 2, -1], 1e-6)


def closed_form(a, sign):
    return sign * a**0.5


def by_root(a, sign):
    return dm.root(lambda z: z**2 - a, sign)


def assert_same_solutions(state, x0=(1.0,)):
    """`state(square_root)` gives a problem with the parameter "a"."""

    def results(square_root):
        mpc = dm.MPC(state(square_root))

        def outputs(theta):
            solution = mpc(theta[1:], {"a": theta[0]})
            return jnp.r_[solution.cost, solution.x.ravel(), solution.u.ravel()]

        theta = jnp.r_[1.2, jnp.array(x0)]
        assert mpc(theta[1:], {"a": theta[0]}).differentiable
        return jax.jit(lambda t: (outputs(t), jax.jacfwd(outputs)(t), jax.jacrev(outputs)(t)))(
            theta
        )

    assert_near(results(by_root), results(closed_form), 1e-7)


def scalar_problem(ode, integrator=dm.rk4, **changes):
    terms = {"stage_cost": lambda x, u, p: x[0] ** 2 + u[0] ** 2, "params": {"a": 1.0}}
    return dm.OCP(horizon=3, nx=1, nu=1, dynamics=integrator(ode, 1 / 3), **terms | changes)


@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize("language", ["jax", "casadi"])
def test_every_node_of_a_collocation_is_on_the_branch(language, sign):
    def state(square_root):
        def ode(x, u, p):
            return u + square_root(p["a"] * x[0], sign)

        running = dm.Integral(lambda x, u, p: x[0] ** 2 + ode(x, u, p)[0] ** 2 + u[0] ** 2)
        return scalar_problem(ode, dm.collocation, stage_cost=running, language=language)

    assert_same_solutions(state)


def test_a_collocation_with_a_root_is_its_own_simulator():
    steps = [
        dm.collocation(lambda x, u, p, f=f: u + f(x, -jnp.ones(1)), 0.3)
        for f in (by_root, closed_form)
    ]
    assert_near(*(jax.jit(step)(np.ones(1), np.ones(1) / 2) for step in steps), 1e-10)


@pytest.mark.parametrize(
    "term",
    [
        lambda f, x, p: f(1 + f(p["a"] + x**2, 1.0), -1.0),
        lambda f, x, p: jax.grad(lambda x: f(p["a"] + x**2, -1.0))(x),
        lambda f, x, p: jax.vmap(f)(jnp.array([p["a"], 1 + x**2]), jnp.array([1.0, -1.0])).prod(),
        lambda f, x, p: jnp.where(x > 0.8, f(x - 0.7, 1.0), 0.1**0.5) + f(p["a"], 1.0) - 2,
        lambda f, x, p: jnp.abs(f(p["a"] + x**2, 1.0) - 1.3),
        lambda f, x, p: f(p["a"] + x**2, jnp.sign(jax.lax.stop_gradient(1 + x**2))),
        lambda f, x, p: f(dm.Table(np.arange(40.0), np.arange(1.0, 41) ** 2)(x**2) * p["a"], 1.0),
    ],
    ids=["chained", "grad", "vmap", "where", "kink", "stopped start", "table"],
)
def test_a_root_among_other_operations(term):
    def state(f):
        return scalar_problem(lambda x, u, p: u + term(f, x[0], p), dm.euler)

    assert_same_solutions(state)


@pytest.mark.parametrize("language", ["jax", "casadi"])
def test_a_root_inside_the_residual_of_another(language):
    def state(f):
        def fourth_root(a):
            if f is closed_form:
                return a**4
            return dm.root(lambda z: by_root(by_root(z, 1.0), 1.0) - a, 1.0)

        return scalar_problem(lambda x, u, p: u - fourth_root(p["a"] * x[0]), language=language)

    assert_same_solutions(state)


def test_a_root_in_bounds_and_rows_at_the_first_stage():
    def state(f):
        rows = [dm.Constraint(lambda x, u, p: f(2 + u[0], 1.0), lambda p: f(p["a"] + 0.7, 1.0))]
        return scalar_problem(lambda x, u, p: u, constraints=rows, language="casadi")

    assert_same_solutions(state)


def test_functions_that_ask_for_the_same_root_share_it():
    def speed(x, u, p):
        return by_root(p["a"] * x[0], 1.0) + u

    ocp = scalar_problem(speed, constraints=[dm.Constraint(speed, upper=1)], stage_cost=speed)
    assert len(statement_of(ocp).model.segments[0].roots) == 4


def test_a_solve_fails_where_the_branch_ends():
    """The cost pulls x below the fold, where the only root is on the other branch."""
    ocp = scalar_problem(
        lambda x, u, p: u,
        stage_cost=lambda x, u, p: (
            (dm.root(lambda z: z**3 - z - x[0], 1.0) - p["a"]) ** 2 + 1e-3 * u[0] ** 2
        ),
    )
    mpc = dm.MPC(ocp)
    assert_solved(mpc([0.0], {"a": 0.8}))
    assert not mpc([0.0], {"a": -2.0}).success
    assert_status(mpc([-1.0]), dm.Status.NOT_FINITE)
    assert "root" in str(mpc.log([-1.0]))


def test_a_guess_does_not_change_the_branch():
    ocp = scalar_problem(lambda x, u, p: u + dm.root(lambda z: z**2 - x[0], p["a"]))
    mpc = dm.MPC(ocp)
    upper, lower = (mpc([1.0], {"a": start}) for start in (1.0, -1.0))
    assert upper.cost > 2 * lower.cost
    assert_near(mpc([1.0], {"a": -1.0}, guess=upper).x, lower.x)
    assert_near(dm.MPC(ocp, nominal=dm.Ipopt())([1.0], {"a": -1.0}).x, lower.x)


@pytest.mark.parametrize(
    "misuse",
    [
        lambda z, x: ca.jacobian(z**2, x),
        lambda z, x: ca.substitute(z, x, 2 * x),
    ],
)
@pytest.mark.parametrize("root", [by_root, dm.to_casadi(by_root)])
def test_casadi_cannot_silently_lose_a_roots_dependence(root, misuse):
    with pytest.raises(TypeError, match="ode differentiates a result of root, or substitutes"):
        scalar_problem(lambda x, u, p: misuse(root(x, np.ones(1)), x), language="casadi")


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: dm.root(1.0, 1.0), TypeError, "root's residual"),
        (lambda: dm.root(lambda z: jnp.r_[z, z], 1.0), ValueError, "returned 2 for the 1"),
        (lambda: dm.root(lambda z: z, "one"), TypeError, "root's start must hold real arrays"),
        (lambda: dm.root(lambda z: z * 1j, 1.0), TypeError, "residual must hold real arrays"),
        (lambda: dm.root(lambda z: z, ca.SX.sym("a")), TypeError, "only inside a function"),
        (lambda: dm.to_casadi(by_root)(ca.SX.sym("a"), np.ones(1)), TypeError, "outside a problem"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
