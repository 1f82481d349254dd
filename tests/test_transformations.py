"""The solver under JAX's transformations, and the native work that each one costs."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from support import (
    X0,
    assert_identical,
    assert_near,
    assert_solved,
    countable,
    differences,
    native_work,
    outputs,
    pendulum,
    pendulum_params,
    row,
    states,
)

import jax_diffmpc as dm

OCP = pendulum()
every_transport = pytest.mark.parametrize("transport", ["ffi", "callback"])
every_rule = pytest.mark.parametrize("autodiff", ["both", "reverse"])


@functools.cache
def solver(**options):
    return countable(OCP, **options)


def loss(mpc, x0, params):
    solution = mpc(x0, params)
    return (solution.u**2).sum() + solution.x[-1, 0] + solution.cost


@functools.cache
def expected_gradient():
    theta, unravel = ravel_pytree((X0, pendulum_params()))
    return unravel(differences(lambda t: loss(solver(), *unravel(t)), theta, 1e-4))


@every_transport
@every_rule
@pytest.mark.parametrize(
    "wrap", [lambda f: f, jax.jit, jax.checkpoint], ids=["eager", "jit", "remat"]
)
def test_gradient(wrap, autodiff, transport):
    fn = wrap(functools.partial(loss, solver(autodiff=autodiff, transport=transport)))
    assert_near(jax.grad(fn, (0, 1))(X0, pendulum_params()), expected_gradient(), 1e-5)


@every_transport
def test_forward_mode(transport):
    fn = functools.partial(loss, solver(transport=transport))
    primals, (gradient, unravel) = (X0, pendulum_params()), ravel_pytree(expected_gradient())
    direction = np.cos(np.arange(gradient.size))
    assert_near(jax.jvp(fn, primals, unravel(direction))[1], gradient @ direction, 1e-5)
    assert_near(jax.jacfwd(fn, (0, 1))(*primals), expected_gradient(), 1e-5)


def test_transposing_twice_is_forward_mode():
    def fn(x0):
        return outputs(solver()(x0))

    values, pull = jax.vjp(fn, X0)
    direction = np.array([0.3, -0.7])
    (twice,) = jax.linear_transpose(pull, values)((direction,))
    assert_near(twice, jax.jvp(fn, (X0,), (direction,))[1], 1e-12)
    assert_near(jax.jvp(pull, (values,), (values,))[1], pull(values), 1e-12)


@every_rule
def test_control_flow_and_disabled_jit(autodiff):
    fn = functools.partial(loss, solver(autodiff=autodiff), params=None)
    expected = expected_gradient()[0]
    branching = jax.grad(lambda x0, flag: jax.lax.cond(flag, fn, jnp.sum, x0))
    found = jax.vmap(branching, (None, 0))(X0, np.array([True, False]))
    assert_near(found, [expected, np.ones(2)], 1e-5)
    assert_near(jax.grad(lambda x: jax.lax.map(fn, x).sum())(X0[None])[0], expected, 1e-5)
    with jax.disable_jit():
        assert_near(jax.grad(fn)(X0), expected, 1e-5)


def arguments(seed):
    rng = np.random.default_rng(seed)
    return {
        "x0": states(1, seed)[0],
        "mass": np.array(rng.uniform(0.9, 1.2)),
        "target": 0.1 * rng.normal(size=(13, 2)),
        "tau_min": np.array(seed % 2 * 1e-3),
        "u0": rng.uniform(-0.3, 0.3, 1),
        "guess": rng.uniform(-0.3, 0.3, (12, 1)),
    }


@functools.cache
def solve_and_differentiate(transport):
    def solve(x0, mass, target, u0, tau_min, guess):
        params, start = {"mass": mass, "target": target}, (np.zeros((13, 2)), guess)
        solution = solver(transport=transport)(x0, params, u0=u0, tau_min=tau_min, guess=start)
        return solution.u.sum() + solution.cost, solution

    def run(given):
        names = ("x0", "mass", "target", "u0", "tau_min", "guess")
        return jax.grad(solve, range(4), has_aux=True)(*(given[name] for name in names))

    return jax.jit(run)


@pytest.mark.parametrize(
    ("outer", "inner", "transport"),
    [
        ("x0", "mass", "ffi"),
        ("mass", "x0", "callback"),
        ("target", "tau_min", "ffi"),
        ("guess", "u0", "ffi"),
        ("tau_min", "guess", "callback"),
    ],
)
def test_nested_vmap_over_any_argument(outer, inner, transport):
    run, base = solve_and_differentiate(transport), arguments(0)
    rows = np.stack([arguments(seed)[outer] for seed in (1, 2)])
    columns = np.stack([arguments(seed)[inner] for seed in (3, 4, 5)], axis=-1)

    def one(a, b):
        return run(base | {outer: a, inner: b})

    grid = jax.jit(jax.vmap(jax.vmap(one, (None, -1)), (0, None)))(rows, columns)
    assert_solved(grid[1])
    for i, j in np.ndindex(2, 3):
        assert_identical(row(grid, (i, j)), one(rows[i], columns[..., j]))


@every_transport
def test_jacobians_of_a_batch_and_a_batch_of_jacobians(transport):
    def control(mass, x0):
        return solver(transport=transport)(x0, {"mass": mass}).u[:, 0]

    starts, batched = states(3, seed=1), jax.vmap(control, (None, 0))
    expected = differences(lambda mass: batched(mass, starts), 1.0, 1e-4)
    for mode in (jax.jacfwd, jax.jacrev):
        assert_near(jax.jit(mode(batched))(1.0, starts), expected, 1e-5)
        assert_near(jax.jit(jax.vmap(mode(control), (None, 0)))(1.0, starts), expected, 1e-5)


@every_rule
@pytest.mark.parametrize("wrap", [lambda f: f, jax.checkpoint], ids=["plain", "remat"])
def test_a_closed_loop_with_a_solution_as_its_carry(wrap, autodiff):
    mpc = solver(autodiff=autodiff)
    plant = dm.rk4(lambda x, u, p: jnp.array([x[1], (u[0] - jnp.sin(x[0])) / 1.05]), 0.15)

    def rollout(mass, x0):
        def step(carry, _):
            x, guess = carry
            solution = mpc(x, {"mass": mass}, guess=guess)
            return (plant(x, solution.u[0]), solution.shift()), x @ x + solution.u[0, 0] ** 2

        return jax.lax.scan(wrap(step), (x0, mpc(x0, {"mass": mass})), length=6)[1].sum()

    def total(mass):
        return jax.vmap(rollout, (None, 0))(mass, states(3)).sum()

    expected = differences(total, 1.0, 1e-4)
    assert_near(jax.jit(jax.grad(total))(1.0), expected, 1e-5)
    each = jax.jit(jax.vmap(jax.grad(rollout), (None, 0)))(1.0, states(3))
    assert_near(each.sum(), expected, 1e-5)
    if autodiff == "both":
        assert_near(jax.jit(jax.jacfwd(total))(1.0), expected, 1e-5)


@every_rule
def test_gradients_in_different_arguments_do_not_mix(autodiff):
    """JAX caches a rule's trace, and each of these perturbs other inputs of the same call."""
    mpc, params = dm.MPC(OCP, autodiff=autodiff), {"mass": np.array(1.0), "limit": np.array(0.9)}

    def of(name):
        return lambda value: loss(mpc, X0, params | {name: value})

    def pulled(fn):
        return lambda value: jax.vjp(fn, value)[1](1.0)[0]

    def scanned(fn):
        return jax.grad(lambda value: jax.lax.map(fn, value[None])[0])

    expected = {name: expected_gradient()[1][name] for name in params}
    pulls = {name: jax.vjp(of(name), value)[1] for name, value in params.items()}
    assert_near({name: pull(1.0)[0] for name, pull in pulls.items()}, expected, 1e-5)
    for gradient in (scanned, lambda fn: jax.grad(jax.checkpoint(fn)), pulled):
        assert_near({name: gradient(of(name))(params[name]) for name in params}, expected, 1e-5)


@every_rule
def test_the_guess_gets_no_derivative(autodiff):
    mpc = solver(autodiff=autodiff, rti=True)
    gradient = jax.grad(lambda u: mpc(X0, guess=(np.ones((13, 2)), u)).u.sum())(np.ones((12, 1)))
    assert not gradient.any()


def test_each_problems_gradient_is_capped():
    def costs(mpc, starts, mass):
        return jax.vmap(lambda x0: mpc(x0, {"mass": mass}).cost)(starts)

    by_start, by_mass = jax.jacfwd(costs, (1, 2))(solver(), states(8), 1.0)
    free = np.column_stack([by_start.sum(0), by_mass])
    norms = np.linalg.norm(free, axis=1, keepdims=True)
    limit = float(np.median(norms))
    expected = free * np.minimum(1, limit / norms)
    capped = solver(autodiff="reverse", max_grad_norm=limit)
    found = jax.grad(lambda *primals: costs(capped, *primals).sum(), (0, 1))(states(8), 1.0)
    assert_near(found, (expected[:, :2], expected[:, 2].sum()))


def test_the_cap_counts_the_first_control_that_a_solution_shows():
    def gradient(mpc):
        return jax.grad(lambda u0: 100 * mpc(X0, u0=u0).u.sum())(np.array([-0.5]))

    whole = gradient(solver())
    assert abs(whole) > 1
    assert_near(gradient(solver(autodiff="reverse")), whole)
    assert_near(gradient(solver(autodiff="reverse", max_grad_norm=1.0)), np.sign(whole))


@every_rule
def test_a_first_control_that_a_batch_shares_counts_once_a_problem(autodiff):
    def loss(u0, x0):
        return solver(autodiff=autodiff)(x0, u0=u0).u.sum()

    u0, starts = np.array([-0.2]), 0.3 * states(4)
    found = jax.grad(lambda u0: jax.vmap(loss, (None, 0))(u0, starts).sum())(u0)
    assert_near(found, sum(jax.grad(loss)(u0, x0) for x0 in starts), 1e-10)


def test_a_capped_gradient_of_zero_is_zero():
    mpc = solver(autodiff="reverse", max_grad_norm=1.0)
    assert_identical(jax.grad(lambda x0: 0 * mpc(x0).cost)(X0), np.zeros(2))


@every_rule
def test_a_derivative_in_tau_min_is_refused(autodiff):
    mpc = dm.MPC(OCP, autodiff=autodiff)

    def cost(x0, tau_min):
        return mpc(x0, tau_min=tau_min).cost

    before = jax.grad(cost)(X0, 0.1)
    with pytest.raises(NotImplementedError, match=r"tau_min.*stop_gradient"):
        jax.grad(cost, 1)(X0, 0.1)
    assert_near(jax.grad(jax.checkpoint(cost))(X0, 0.1), before)


def test_the_reverse_rule_refuses_forward_mode():
    with pytest.raises(TypeError, match="forward-mode"):
        jax.jacfwd(lambda x0: solver(autodiff="reverse")(x0).cost)(X0)


def test_changing_tau_min_compiles_nothing(caplog):
    mpc = dm.MPC(OCP)
    with jax.log_compiles():
        first = mpc(X0, tau_min=0.1)
        assert "Compiling" in caplog.text
        caplog.clear()
        later = [mpc(X0, tau_min=tau) for tau in (0.0, 1e-3)]
        assert "Compiling" not in caplog.text
    assert len({float(solution.cost) for solution in (first, *later)}) == 3


@every_transport
@every_rule
def test_a_batch_is_one_call_and_the_backward_pass_does_not_solve(autodiff, transport):
    mpc = solver(autodiff=autodiff, transport=transport)
    grid = jax.vmap(jax.vmap(functools.partial(loss, mpc), (0, None)), (None, 0))
    primals = states(5), {"mass": np.array([1.0, 1.1, 1.2])}
    calls, _ = native_work(mpc, lambda: jax.jit(grid)(*primals))
    assert calls == {"solve": 1, "forward": 0, "reverse": 0}
    values, pull = jax.block_until_ready(jax.vjp(grid, *primals))
    calls, _ = native_work(mpc, lambda: pull(values))
    assert calls == {"solve": 0, "forward": 0, "reverse": 1}
    both = jax.jit(jax.value_and_grad(lambda *primals: grid(*primals).sum(), (0, 1)))
    calls, _ = native_work(mpc, lambda: both(*primals))
    assert calls == {"solve": 1, "forward": 0, "reverse": 1}


@every_transport
def test_a_shared_parameter_is_not_copied(transport):
    each = jax.vmap(solver(transport=transport), (0, None))
    gradient = jax.jit(jax.grad(lambda x0, params: each(x0, params).u.sum(), (0, 1)))
    text = gradient.lower(states(77), {"target": np.zeros((13, 2))}).as_text()
    operands = "".join(re.findall(r"custom_call.* : \((.*)\) ->", text))
    assert "<77x2x" in operands
    assert operands.count("<1x26x") == 2
    assert "<77x26x" not in operands


@pytest.mark.parametrize(("mode", "name"), [(jax.jacfwd, "forward"), (jax.jacrev, "reverse")])
def test_a_jacobian_factorises_once(mode, name, qp_solver):
    mpc = solver(qp_solver=qp_solver)
    jacobian = jax.jit(mode(lambda params: mpc(X0, params).u))
    calls, factorisations = native_work(mpc, lambda: jacobian(pendulum_params()))
    assert (calls["solve"], calls[name], factorisations[name]) == (1, 1, 1)


@every_rule
def test_a_gradient_of_the_cost_alone_factorises_nothing(autodiff, qp_solver):
    mpc = solver(autodiff=autodiff, qp_solver=qp_solver)
    gradient = jax.jit(jax.grad(lambda x0, p, tau: mpc(x0, p, tau_min=tau).cost, (0, 1)))
    for tau_min, expected in [(0.0, 0), (0.01, 1)]:
        run = functools.partial(gradient, X0, pendulum_params(), tau_min)
        calls, factorisations = native_work(mpc, run)
        assert (calls["reverse"], factorisations["reverse"]) == (1, expected)


def test_the_transport_is_the_one_asked_for():
    for transport, by_callback in [("auto", False), ("ffi", False), ("callback", True)]:
        text = jax.jit(solver(transport=transport)).lower(X0).as_text()
        assert ("python_cpu_callback" in text) == by_callback
