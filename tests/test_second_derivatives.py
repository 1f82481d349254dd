"""Second derivatives, against closed forms and differences of first derivatives."""

import functools
import itertools

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.scipy.special import log_ndtr
from support import (
    MODES,
    X0,
    A,
    B,
    assert_identical,
    assert_near,
    countable,
    differences,
    engine_of,
    integrator,
    native_work,
    nlp_solver,
    outputs,
    pendulum,
    states,
)

import jax_diffmpc as dm
from jax_diffmpc.problems.problem import statement_of

ORDERS = list(itertools.product(MODES, MODES))
every_order = pytest.mark.parametrize(
    ("outer", "inner"), ORDERS, ids=[f"{a.__name__}-of-{b.__name__}" for a, b in ORDERS]
)


def assert_hessian(fn, point, expected=None, tolerance=1e-6, orders=ORDERS):
    """By default it is the differences of the first derivative."""
    if expected is None:
        expected = differences(jax.jacfwd(fn), point)
        assert np.abs(expected).max() > 1e-3
    found = jax.jit(lambda point: [outer(inner(fn))(point) for outer, inner in orders])(point)
    for (outer, inner), hessian in zip(orders, found, strict=True):
        assert_near(hessian, expected, tolerance, f"{outer.__name__} of {inner.__name__}")


@functools.cache
def swing(**options):
    return dm.MPC(pendulum(), tol=1e-11, **options)


def swing_from(theta, tau_min=0.0, **options):
    params = {"mass": theta[2], "limit": theta[3], "price": theta[4], "target": theta[5:]}
    return swing(**options)(theta[:2], params, tau_min=tau_min)


THETA = np.array([*X0, 1.0, 0.9, 3.0, 0.05, -0.02])


def riccati_matrix(r, horizon=20):
    matrix = jnp.eye(2)
    for _ in range(horizon):
        gain = B.T @ matrix @ A / (r + B.T @ matrix @ B)
        matrix = jnp.eye(2) + A.T @ matrix @ (A - B @ gain)
    return matrix


def test_the_hessian_of_an_lqr_is_that_of_its_riccati_matrix(qp_solver):
    mpc, theta = dm.MPC(integrator(), qp_solver=qp_solver), np.array([1.0, -0.5, 0.3])
    assert_hessian(lambda x0: mpc(x0).cost, X0, 2 * riccati_matrix(0.1), 1e-10)
    expected = jax.jit(jax.hessian(lambda t: t[:2] @ riccati_matrix(t[2]) @ t[:2]))(theta)
    assert_hessian(lambda t: mpc(t[:2], {"r": t[2]}).cost, theta, expected, 1e-10)


@pytest.mark.parametrize("tau", [1e-1, 1e-6, 1e-14])
@pytest.mark.parametrize("p", [-0.7, 0.0, 0.4])
def test_the_smoothed_scalar_problem(p, tau, scalar_hessians):
    """z (z - p) = tau, and the multiplier is z - p."""
    root = np.sqrt(p * p + 4 * tau)
    z, mu = (root + p) / 2, (root - p) / 2
    z, mu = (tau / mu, mu) if p < 0 else (z, tau / z)
    bend = 2 * tau / root**3
    for found in scalar_hessians(p, tau):
        np.testing.assert_allclose(found[:2], [bend, -bend], rtol=1e-6, atol=1e-15)
        np.testing.assert_allclose(found[2], (mu / root) ** 2 + mu * bend, rtol=1e-6, atol=1e-15)


@pytest.fixture(scope="module")
def scalar_hessians():
    nlp = dm.NLP(n=1, params=0.0, objective=lambda z, p: (z[0] - p) ** 2 / 2, bounds=(0, np.inf))
    solver = dm.NLPSolver(nlp, tol=1e-12)

    def solve(p, tau):
        solution = solver(p, tau_min=tau)
        return jnp.r_[solution.z, solution.multipliers.bounds, solution.cost]

    return jax.jit(lambda p, tau: [outer(inner(solve))(p, tau) for outer, inner in ORDERS])


@pytest.mark.parametrize("tau_min", [0.0, 1e-2])
def test_every_output_with_hard_and_soft_rows(tau_min):
    def solve(theta):
        return outputs(swing_from(theta, tau_min))

    assert_hessian(solve, THETA, tolerance=1e-5)
    assert_hessian(lambda theta: swing_from(theta, tau_min).cost, THETA)


def test_an_action_value():
    assert_hessian(lambda t: swing()(t[:2], {"mass": t[3]}, u0=t[2:3]).cost, np.r_[X0, -0.5, 1.1])


def test_a_batched_closed_loop_that_shares_its_parameters():
    def rollout(x0, mass):
        def step(x, _):
            u = swing()(x, {"mass": mass}, tau_min=1e-2).u[0]
            return A @ x + B @ jnp.tanh(u), u[0] ** 2

        x, efforts = jax.lax.scan(jax.checkpoint(step), x0, length=3)
        return x @ x + efforts.sum()

    def loss(theta):
        return jax.vmap(rollout, (0, None))(theta[0] * states(5), theta[1]).sum()

    assert_hessian(loss, np.array([0.6, 1.1]))


def test_a_batch_of_hessians_has_those_of_its_problems():
    hessian = jax.hessian(lambda x0: swing()(x0).u[3, 0] ** 2)
    starts = states(9)
    alone = jax.jit(hessian)
    assert_near(jax.jit(jax.vmap(hessian))(starts), np.stack([alone(x0) for x0 in starts]), 1e-12)


def test_outside_jit_and_by_callback():
    def loss(theta, **options):
        return jnp.sum(swing_from(theta, **options).u ** 2)

    expected = differences(jax.grad(loss), THETA)
    assert_near(jax.hessian(loss)(THETA), expected)
    assert_near(jax.hessian(functools.partial(loss, transport="callback"))(THETA), expected)
    for outer in MODES:
        reverse = functools.partial(loss, autodiff="reverse")
        assert_near(jax.jit(outer(jax.grad(reverse)))(THETA), expected)


def network_problem():
    """Its matrix is kept whole, and JAX computes its table's coefficients."""
    rng, grid = np.random.default_rng(0), np.linspace(-2, 2, 80)
    params = {"w": rng.normal(size=(96, 96)) / 10, "drag": 0.2 * np.sin(grid)}
    inputs, readout = rng.normal(size=(96, 3)), rng.normal(size=(2, 96)) / 30

    def dynamics(x, u, p):
        hidden = jnp.tanh(p["w"] @ jnp.tanh(inputs @ jnp.r_[x, u]))
        return A @ x + B @ u + 0.1 * readout @ hidden - 0.1 * dm.Table(grid, p["drag"])(x[0])

    def cost(x, u, p):
        return x @ x + u @ u

    return dm.OCP(horizon=4, nx=2, nu=1, params=params, dynamics=dynamics, stage_cost=cost)


@pytest.fixture(scope="module")
def network():
    mpc = dm.MPC(network_problem(), tol=1e-12)
    assert [
        array.whole.columns for array in statement_of(mpc.ocp).model.arrays if array.origin
    ] == [96, 1]
    flat, unravel = ravel_pytree(mpc.ocp.params)
    plane = np.random.default_rng(1).normal(size=(flat.size, 2)) / 10

    def loss(t):
        def alone(x0):
            solution = mpc(x0 + t[0], unravel(flat + plane.astype(t.dtype) @ t))
            return jnp.sum(solution.u**2) + solution.cost

        return jax.vmap(alone)(states(3).astype(t.dtype)).sum()

    point = np.array([0.01, -0.02])
    return loss, point, differences(jax.grad(loss), point, 1e-6)


def test_a_network_and_a_table_that_a_batch_shares(network):
    assert_hessian(*network)


def test_in_single_precision():
    params = {"r": 0.1, "spread": np.linspace(1, 2, 9000)}
    ocp = integrator(
        language="jax",
        params=params,
        dynamics=lambda x, u, p: A @ x + B @ u,
        stage_cost=lambda x, u, p: x @ x + jnp.mean((p["r"] * p["spread"]) ** 2) * u @ u,
        terminal_cost=lambda x, p: x @ x,
    )
    mpc, mean_square = dm.MPC(ocp), np.mean(params["spread"] ** 2)
    assert statement_of(ocp).model.prepared
    expected = jax.jit(jax.hessian(lambda r: riccati_matrix(mean_square * r * r)[0, 0]))(0.3)
    with jax.enable_x64(False):
        assert_hessian(lambda r: mpc(X0, {"r": r}).cost, 0.3, np.asarray(expected), 1e-5)


def test_a_summed_gradient_can_be_differentiated_in_its_cotangent():
    """The cotangents share one problem, and only some of them have the batch's axis."""
    mpc = dm.MPC(network_problem())
    w, scales = mpc.ocp.params["w"], jnp.arange(3.0)

    def gradient(weight):
        def total(w):
            def alone(scale):
                def solve(x0, w):
                    solution = mpc(x0, {"w": w})
                    return solution.cost, solution.u[0, 0]

                return jax.jvp(solve, (X0, mpc.ocp.params["w"]), (scale * X0, w))[1]

            return jax.vmap(alone)(scales)

        return jax.linear_transpose(total, w)((jnp.full(3, weight), scales))[0].sum()

    expected = 3 * jax.grad(lambda w: mpc(X0, {"w": w}).cost)(w).sum()
    assert_near(jax.jit(jax.grad(gradient))(1.0), expected, 1e-12)


def kinked(z, p):
    return (z[0] - p[0]) ** 4 + jnp.cosh(z[1] - p[1] * z[0]) + jnp.abs(z[1] - p[0] * z[0] ** 2)


@pytest.mark.parametrize("width", [0.0, 0.05])
def test_a_solution_on_a_kink(width):
    solver = dm.NLPSolver(dm.NLP(n=2, params=np.zeros(2), objective=kinked), tol=1e-12)
    point = np.array([1.0, 0.4])
    z = solver(point, kink_width=width).z
    assert abs(z[1] - z[0] ** 2) <= 4 * width + 1e-10
    assert_hessian(lambda p: outputs(solver(p, kink_width=width)), point)


def by_custom_root(a):
    def residual(y):
        return y**3 + y - a

    def newton(f, y):
        return jax.lax.fori_loop(0, 9, lambda _, y: y - f(y) / (3 * y * y + 1), y)

    return jax.lax.custom_root(residual, 0.0, newton, lambda g, y: y / g(1.0))


def by_linear_solve(a):
    def solve(matvec, b):
        return b / jax.lax.stop_gradient(matvec(1.0))

    return jax.lax.custom_linear_solve(lambda y: (2 + a * a) * y, 1.0, solve, symmetric=True)


@pytest.mark.parametrize(
    "fn",
    [
        by_custom_root,
        by_linear_solve,
        log_ndtr,
        lambda a: dm.root(lambda y: y**3 + y - a, 0.0),
    ],
    ids=["custom_root", "custom_linear_solve", "log_ndtr", "root"],
)
def test_implicit_functions_have_their_third_derivatives(fn):
    def objective(z, p):
        return (z[0] - p) ** 2 + fn(z[0] * p) + jnp.abs(z[1] - z[0]) + z[1] ** 2 / 4

    solver = dm.NLPSolver(dm.NLP(n=2, params=0.0, objective=objective), tol=1e-12)
    assert_hessian(lambda p: solver(p).z, 0.8, orders=ORDERS[:2])


def test_a_function_that_has_changed_since_is_refused():
    """Even where the change is in a term that is zero at most points."""
    weight = [1.0]

    def objective(z, p):
        return by_custom_root(z[0] - p) ** 2 + weight[0] * jnp.maximum(z[0] - 50, 0) ** 3

    solver, weight[0] = dm.NLPSolver(dm.NLP(n=1, params=1.0, objective=objective)), 7.0
    with pytest.raises(NotImplementedError, match="now give another model"):
        jax.hessian(lambda p: solver(p).z[0])(60.0)


def test_to_casadi_keeps_two_derivatives_for_the_model_only_within_it():
    def curvature():
        a = ca.SX.sym("a")
        return ca.Function("f", [a], [ca.hessian(dm.to_casadi(lambda a: log_ndtr(a[0]))(a), a)[0]])

    def solver_with(function):
        solver = nlp_solver("simd", 1, lambda z, p: 5 * (z - p) ** 2 + function()(z * p), 1.0)
        return lambda p: solver(p).z[0]

    assert_hessian(solver_with(curvature), 0.8, orders=ORDERS[1:2])
    earlier = curvature()
    with pytest.raises(NotImplementedError, match="Call to_casadi within them"):
        jax.hessian(solver_with(lambda: earlier))(0.8)


def test_a_traced_exponent_at_zero():
    """2 z + 3 z^2 = p, so z'' is -3/4 at 0."""
    params = {"p": 0.0, "power": 3.0}
    nlp = dm.NLP(
        n=1, params=params, objective=lambda z, p: z @ z + z[0] ** p["power"] - p["p"] * z[0]
    )
    solver = dm.NLPSolver(nlp)
    assert_hessian(lambda p: solver({"p": p}).z[0], 0.0, -0.75, orders=ORDERS[:2])
    assert jax.hessian(lambda p: solver({"p": p, "power": 2.5}).z[0])(0.0) < -1e290


def test_the_hessian_of_the_cost_needs_no_third_derivative(qp_solver):
    solver = nlp_solver(qp_solver, 1, lambda z, p: z**2 + z**2.5 - p * z, 0.0, bounds=(-1, 1))
    assert_hessian(lambda p: solver(p).cost, 0.0, -0.5)
    assert not np.isfinite(jax.hessian(lambda p: solver(p).z[0])(0.0))


def test_one_factorisation_serves_a_whole_hessian():
    mpc = countable(pendulum())
    hessian = jax.jit(jax.hessian(lambda t: mpc(t[:2], {"mass": t[2]}).cost))
    calls, factorisations = native_work(mpc, lambda: hessian(THETA[:3]))
    assert calls == {"solve": 1, "forward": 0, "reverse": 1}
    assert factorisations["reverse"] == 1


def test_a_hessian_vector_product_has_one_call_of_second_order():
    mpc = countable(pendulum())
    gradient = jax.grad(lambda mass: jnp.sum(mpc(X0, {"mass": mass}).u ** 2))
    product = jax.jit(lambda mass: jax.jvp(gradient, (mass,), (1.0,))[1])
    calls, factorisations = native_work(mpc, lambda: product(1.0))
    assert calls == {"solve": 1, "forward": 1, "reverse": 1}
    assert factorisations["reverse"] == 1


@every_order
def test_a_cotangent_that_is_zero_can_still_change(outer, inner):
    """At a perfect fit, the Hessian of a squared error is Gauss-Newton's."""

    def controls(mass):
        return swing()(X0, {"mass": mass}).u.ravel()

    target, slopes = controls(1.0), jax.jacfwd(controls)(1.0)
    found = jax.jit(outer(inner(lambda mass: jnp.sum((controls(mass) - target) ** 2))))(1.0)
    assert_near(found, 2 * slopes @ slopes, 1e-10)


def test_first_derivatives_build_nothing_for_second_ones():
    mpc = countable(pendulum())

    def loss(mass):
        return jnp.sum(mpc(X0, {"mass": mass}).u ** 2)

    def adapted(mass):
        return loss(mass - 0.1 * jax.lax.stop_gradient(jax.grad(loss)(mass)))

    expected = jax.grad(loss)(1 - 0.1 * jax.grad(loss)(1.0))
    for gradient in jax.grad(adapted), jax.jit(jax.grad(adapted)), jax.jit(jax.jacfwd(adapted)):
        assert_near(gradient(1.0), expected, 1e-10)
    assert all(request.directed is None for request in engine_of(mpc).kernels)


BAD_STARTS = np.array([[0.5, 0.1], [np.nan, 0.0], [0.0, 5.0], [-0.4, 0.2]])


def masked_loss(mass, x0, mask=True, **options):
    solution = swing(**options)(x0, {"mass": mass})
    loss = jnp.sum(jnp.cosh(solution.u - 0.3)) + solution.cost**2
    return jnp.where(solution.differentiable, loss, 0) if mask else loss


@every_order
def test_a_masked_problem_contributes_exactly_zero(outer, inner):
    def hessians(mass):
        each = [
            jax.vmap(outer(inner(functools.partial(masked_loss, mask=mask))), (None, 0))
            for mask in (True, False)
        ]
        total = outer(inner(lambda m: jax.vmap(masked_loss, (None, 0))(m, BAD_STARTS).sum()))
        return *(hessian(mass, BAD_STARTS) for hessian in each), total(mass)

    masked, unmasked, total = jax.jit(hessians)(1.0)
    assert_identical(masked[1:3], np.zeros(2))
    assert np.isnan(unmasked[1:3]).all()
    assert_near(masked[::3], unmasked[::3], 1e-12)
    assert_near(total, unmasked[::3].sum(), 1e-12)


@every_order
def test_a_failure_has_zero_on_request(outer, inner):
    loss = functools.partial(masked_loss, mask=False, on_failure="zero")
    found = jax.jit(jax.vmap(outer(inner(loss)), (None, 0)))(1.0, BAD_STARTS)
    assert_identical(found[1:3], np.zeros(2))
    assert (found[::3] != 0).all()


@every_order
def test_a_nan_of_the_caller_is_not_masked(outer, inner):
    def loss(mass):
        return jnp.sum(jnp.sqrt(swing()(X0, {"mass": mass}).u - 5))

    assert np.isnan(jax.jit(outer(inner(loss)))(1.0))


@pytest.mark.parametrize(("on_failure", "expected"), [("nan", np.nan), ("zero", 0.0)])
def test_a_tie_has_no_second_derivative(on_failure, expected):
    nlp = dm.NLP(n=2, params=1.0, objective=lambda z, p: (z[0] + z[1] - p) ** 2 + z.sum() ** 2)
    solver = dm.NLPSolver(nlp, on_failure=on_failure)
    for outer, inner in ORDERS[:2]:
        assert_identical(jax.jit(outer(inner(lambda p: solver(p).cost)))(1.0), expected)


@pytest.mark.parametrize("transform", [lambda fn: fn, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("mode", MODES)
def test_what_is_not_available_says_so(mode, transform):
    def cost(x0, **options):
        return swing(**options)(x0).cost

    with pytest.raises(NotImplementedError, match="third derivative"):
        transform(mode(jax.hessian(cost)))(X0)
    capped = functools.partial(cost, autodiff="reverse", max_grad_norm=1.0)

    def rollout(x0):
        return jax.lax.scan(lambda x, _: (0.1 * x * capped(x), None), x0, length=2)[0].sum()

    for fn, part in itertools.product((capped, rollout), (0, 1)):
        with pytest.raises(NotImplementedError, match="second derivative through max_grad_norm"):
            transform(mode(lambda x0, fn=fn, part=part: jax.value_and_grad(fn)(x0)[part]))(X0)
    with pytest.raises(NotImplementedError, match="with respect to tau_min"):
        transform(mode(jax.grad(lambda x0, tau: swing()(x0, tau_min=tau).cost), 1))(X0, 0.1)


def test_a_derivative_that_is_stopped_is_not_refused():
    def cost(x0, **options):
        return swing(**options)(x0).cost

    capped = jax.grad(functools.partial(cost, autodiff="reverse", max_grad_norm=1.0))
    for step in capped, lambda x0: jax.hessian(cost)(x0)[0]:

        def adapted(x0, step=step):
            return x0 - 1e-3 * jax.lax.stop_gradient(step(x0))

        expected = jax.grad(cost)(adapted(X0))
        for transform in lambda fn: fn, jax.jit:
            assert_near(transform(jax.grad(lambda x0: cost(adapted(x0))))(X0), expected, 1e-9)


def test_a_hessian_vector_product_is_differentiable_in_its_vector():
    gradient = jax.grad(lambda theta: jnp.sum(swing_from(theta).u ** 2))

    def curvature(v):
        return v @ jax.jvp(gradient, (THETA,), (v,))[1]

    expected = 2 * differences(gradient, THETA)
    assert_hessian(curvature, np.ones(THETA.size), expected, orders=ORDERS[1:3])
