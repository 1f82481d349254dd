"""A result depends on its own problem alone: not on the batch, the threads or what ran before."""

import gc
import multiprocessing
import pickle
import weakref
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from support import (
    X0,
    assert_identical,
    assert_near,
    assert_solved,
    countable,
    engine_of,
    flatten,
    integrator,
    pendulum,
    row,
    states,
)

import jax_diffmpc as dm

OCP = pendulum()


def everything(mpc):
    """From a start and a mass to the solution and a derivative in each mode."""

    def run(x0, mass):
        def solve(x0, mass):
            return mpc(x0, {"mass": mass}).u

        tangent = jax.jvp(solve, (x0, mass), (np.ones(2), np.ones(())))[1]
        return mpc(x0, {"mass": mass}), tangent, jax.vjp(solve, x0, mass)[1](np.ones((12, 1)))

    return jax.jit(jax.vmap(run))


def mixed_batch(count):
    """Easy, hard, infeasible and NaN problems side by side."""
    starts, masses = states(count), np.linspace(0.5, 1.5, count)
    starts[1::9] = 0
    starts[3::11, 1], masses[5::13] = 5.0, np.nan
    return starts, masses


@pytest.mark.parametrize("qp_solver", ["auto", "simd", "hpipm"])
def test_batch_size_position_and_neighbours(qp_solver):
    run, (starts, masses) = everything(dm.MPC(OCP, qp_solver=qp_solver)), mixed_batch(300)
    whole = run(starts, masses)
    assert 200 < whole[0].success.sum() < 280
    rng = np.random.default_rng(0)
    for size in (0, 1, 1, 1, 7, 300, 7):
        chosen = rng.permutation(300)[:size]
        assert_identical(run(starts[chosen], masses[chosen]), row(whole, chosen))


def test_parameters_that_change_from_call_to_call():
    """What depends on them is kept between calls. A twin with other options starts afresh."""
    ocp, starts = integrator(u_bounds=(-1, 1)), 2 * states(9)

    def results(mpc, params):
        return jax.vmap(jax.value_and_grad(lambda x0: mpc(x0, params).u.sum()))(starts)

    mpc = dm.MPC(ocp, threads=1)
    changes = [{"r": 0.5}, {"r": 0.5}, None, {"r": np.nan}, {"r": -9.0}, {"r": 0.0}, {"r": 0.5}]
    for index, params in enumerate(changes):
        twin = dm.MPC(ocp, threads=1, max_iter=300 + index)
        assert_identical(results(mpc, params), results(twin, params))


def test_stages_after_the_last_active_bound_keep_their_factors():
    mpc = countable(integrator(horizon=100, u_bounds=(-1, 1)))
    assert_solved(mpc(X0))
    kernel = engine_of(mpc).kernel()
    assert kernel.factorisations > 1
    assert 101 < kernel.factorised_stages < 101 + 30 * (kernel.factorisations - 1)


@pytest.mark.parametrize("output", ["x", "u", "cost", "multipliers", "slacks"])
def test_a_cotangent_that_is_not_finite_spoils_only_its_own_gradient(output, qp_solver):
    """Tables have spare places at this horizon, where NaN could outlive its problem."""
    mpc = dm.MPC(pendulum(horizon=10), qp_solver=qp_solver, threads=1)

    def loss(x0, weight):
        solution = mpc(x0)
        return solution.u.sum() + weight * flatten(getattr(solution, output)).sum()

    gradients, weights = jax.jit(jax.vmap(jax.grad(loss))), np.ones(40)
    expected = gradients(states(40), weights)
    assert np.isfinite(expected).all()
    weights[[3, 12]] = np.inf, np.nan
    others = np.isfinite(weights)
    assert_identical(gradients(states(40), weights)[others], expected[others])
    assert_identical(gradients(states(40), np.ones(40)), expected)


def test_threads_and_transports(qp_solver):
    batch = mixed_batch(50)
    expected = everything(dm.MPC(OCP, qp_solver=qp_solver, threads=1))(*batch)
    for options in ({"threads": 2}, {"threads": 5, "transport": "callback"}):
        assert_identical(everything(dm.MPC(OCP, qp_solver=qp_solver, **options))(*batch), expected)


@pytest.mark.parametrize("transport", ["ffi", "callback"])
def test_the_gradient_of_an_empty_batch(transport):
    each = jax.vmap(dm.MPC(OCP, transport=transport), (0, None))
    assert jax.grad(lambda mass: each(states(0), {"mass": mass}).cost.sum())(1.0) == 0


@pytest.mark.parametrize("autodiff", ["both", "reverse"])
def test_two_forward_passes_before_either_backward_pass(autodiff, qp_solver):
    mpc = dm.MPC(OCP, qp_solver=qp_solver, autodiff=autodiff)

    def total(x0):
        return mpc(x0).u.sum()

    expected = [jax.grad(total)(x0) for x0 in states(2)]
    assert np.abs(expected[0] - expected[1]).max() > 0.01
    pulls = [jax.vjp(total, x0)[1] for x0 in states(2)]
    for index in (0, 1, 0):
        assert_identical(pulls[index](1.0)[0], expected[index])


@pytest.mark.parametrize("transport", ["ffi", "callback"])
def test_python_threads_share_a_solver(transport, qp_solver):
    options = {"qp_solver": qp_solver, "transport": transport}
    batches = [(states(20, seed), np.ones(20)) for seed in range(16)]
    alone, shared = (everything(dm.MPC(OCP, **options)) for _ in range(2))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda b: jax.block_until_ready(shared(*b)), batches, timeout=120))
    assert_identical(found, [alone(*batch) for batch in batches])


def test_python_threads_state_their_own_problems():
    def control(horizon):
        return dm.MPC(integrator(horizon=horizon))(X0).u[0]

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(control, [5, 5, 6, 7], timeout=120))
    assert_identical(found, [control(horizon) for horizon in (5, 5, 6, 7)])


def test_a_solver_made_from_lambdas_in_a_spawned_process(monkeypatch):
    monkeypatch.setenv("JAX_ENABLE_X64", "1")
    solvers = [dm.MPC(OCP, qp_solver=name) for name in ("simd", "hpipm")]
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        for mpc in solvers:
            assert_identical(pool.submit(mpc, X0).result(timeout=120), mpc(X0))


def test_pickling_keeps_the_problem_and_the_options():
    phases = dm.MultiPhaseOCP([OCP, OCP], [lambda x, p: 0.5 * x])
    mpc = dm.MPC(phases, max_iter=1)
    assert_identical(pickle.loads(pickle.dumps(mpc))(X0), mpc(X0))
    solver = dm.NLPSolver(dm.NLP(n=1, objective=lambda z, p: (z[0] - p) ** 2, params=2.0))
    assert_near(pickle.loads(pickle.dumps(solver))().z, [2])


def test_a_problem_keeps_its_own_copy_of_the_defaults():
    weight = np.array(0.1)
    ocp = integrator(params={"r": weight})
    weight += 5
    assert_identical(dm.MPC(ocp)(X0).u, dm.MPC(integrator())(X0).u)


@pytest.mark.parametrize("transport", ["ffi", "callback"])
def test_a_compiled_function_outlives_its_solver(transport):
    def compiled():
        mpc = dm.MPC(pendulum(horizon=9), transport=transport)
        return jax.jit(jax.grad(lambda x0: mpc(x0).u.sum())).lower(X0).compile()

    gradient = compiled()
    expected = np.array(gradient(X0))
    compiled()  # its twin has the same kernels, and takes nothing with it
    gc.collect()
    dm.MPC(integrator())(X0)
    assert_identical(gradient(X0), expected)


def resident_megabytes():
    gc.collect()
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmRSS:")[1].split()[0]) / 1024


needs_proc = pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="needs /proc")


@needs_proc
def test_memory_is_flat_over_many_gradient_steps(qp_solver):
    mpc = dm.MPC(integrator(u_bounds=(-2, 2)), qp_solver=qp_solver)
    slope = jax.grad(lambda r: (mpc(X0, {"r": r}).u[0, 0] + 1) ** 2)
    step = jax.jit(lambda r: r - 0.01 * slope(r))

    def train(r, steps):
        for _ in range(steps):
            r = step(r).block_until_ready()
        return r

    r = train(np.array(0.3), 200)
    before = resident_megabytes()
    r = train(r, 10_000)
    assert resident_megabytes() - before < 5
    assert_near(mpc(X0, {"r": r}).u[0, 0], -1, 1e-4)


@needs_proc
def test_memory_is_flat_over_many_solvers():
    ocp = integrator(horizon=60, u_bounds=(-1, 1))

    def make_and_drop(count):
        for index in range(count):
            mpc = dm.MPC(ocp, max_iter=10 + index, qp_solver=("simd", "hpipm")[index % 2])
            if index % 99 == 0:
                assert_solved(mpc(X0))

    make_and_drop(100)
    before = resident_megabytes()
    make_and_drop(500)
    assert resident_megabytes() - before < 15


@pytest.mark.parametrize(
    "use",
    [lambda mpc: mpc(X0), lambda mpc: jax.grad(lambda x: mpc(x).cost)(X0)],
    ids=["solved", "differentiated"],
)
def test_a_dropped_solver_is_freed(use):
    mpc = dm.MPC(integrator())
    jax.block_until_ready(use(mpc))
    engine = weakref.ref(engine_of(mpc))
    del mpc
    gc.collect()
    assert engine() is None
