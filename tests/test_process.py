"""The solver as part of a process: instruction sets, signals, output and sizes."""

import ctypes
import functools
import json
import signal
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from support import (
    X0,
    assert_identical,
    assert_jacobian,
    assert_near,
    assert_solved,
    engine_of,
    integrator,
    nlp_solver,
    outputs,
    pendulum,
    run_python,
    states,
)
from test_large_stages import nonlinear

import jax_diffmpc as dm
from jax_diffmpc.calls.engine import Request, Settings
from jax_diffmpc.native import Mode, available_instruction_sets, core


def sample_results():
    results = []
    for qp_solver in ("simd", "hpipm"):
        mpc = dm.MPC(pendulum(), qp_solver=qp_solver)

        def solve(mass, mpc=mpc):
            return outputs(jax.vmap(mpc, (0, None))(states(11), {"mass": mass}))

        def run(mass, solve=solve):
            return *jax.jvp(solve, (mass,), (mass,)), jax.grad(lambda m: solve(m).sum())(mass)

        results += [array.tolist() for array in jax.jit(run)(1.1)]
    large = dm.MPC(nonlinear(18, 5, 9))
    results.append(jax.grad(lambda x0: outputs(large(x0)).sum())(np.ones(18)).tolist())
    return results


@pytest.mark.parametrize(
    ("name", "machine_code"),
    [*((name, "1") for name in available_instruction_sets()), (core.instruction_set, "0")],
)
def test_each_instruction_set_agrees_and_prints_nothing(name, machine_code):
    code = (
        "import json, test_process as t\n"
        "print(json.dumps([t.core.instruction_set, t.sample_results()]))"
    )
    process = run_python(code, JAX_DIFFMPC_ISA=name, JAX_DIFFMPC_MACHINE_CODE=machine_code)
    assert (process.returncode, process.stderr) == (0, "")
    chosen, results = json.loads(process.stdout)
    assert chosen == name
    assert_near([np.array(r) for r in results], [np.array(r) for r in sample_results()])


def test_an_unknown_instruction_set_is_refused():
    process = run_python("import jax_diffmpc", JAX_DIFFMPC_ISA="mmx")
    assert "JAX_DIFFMPC_ISA must be one of" in process.stderr
    assert repr(core.instruction_set) in process.stderr


def test_failures_print_nothing(qp_solver, capfd):
    starts = np.array([X0, [0, 9], [np.nan, 0], [1e200, 0]])
    mpc = dm.MPC(pendulum(), qp_solver=qp_solver)
    jax.block_until_ready(jax.vmap(jax.grad(lambda x0: mpc(x0).u.sum()))(starts))
    assert not nlp_solver(qp_solver, 1, lambda z, p: -z)().success
    assert tuple(capfd.readouterr()) == ("", "")


def press_ctrl_c_during(transport, mode):
    """A worker thread runs a batch, which Ctrl-C must leave alone. The main thread gets it."""
    handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    pythons = handler(signal.SIGINT)

    mpc = dm.MPC(pendulum(), threads=1, transport=transport, on_failure="raise")
    cost = jax.vmap(lambda x0: mpc(x0).cost)
    run = jax.jit(cost if mode == Mode.SOLVE else jax.grad(lambda x0: cost(x0).sum()))
    starts, kernel = states(3000), engine_of(mpc).kernel(Request(mode))
    expected, calls = np.array(run(starts)), kernel.calls
    assert handler(signal.SIGINT) == pythons

    with ThreadPoolExecutor(1) as worker:
        result = worker.submit(lambda: np.array(run(starts)))
        while kernel.calls == calls and not result.done():
            time.sleep(0.001)
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        assert_identical(result.result(), expected)
    assert_identical(run(starts), expected)


def test_a_call_in_flight_finishes_despite_ctrl_c():
    process = run_python(
        "import test_process as t\n"
        "for transport in 'ffi', 'callback':\n"
        "    for mode in t.Mode.SOLVE, t.Mode.REVERSE:\n"
        "        t.press_ctrl_c_during(transport, mode)"
    )
    assert (process.returncode, process.stderr) == (0, "")


def test_a_problem_too_large_to_hold_is_refused_with_the_limit(qp_solver):
    ocp = integrator(horizon=20_000, nx=2000, dynamics=lambda x, u, p: x + u)
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError, match=r"too large.*limit.*\d+ [MG]iB"):
            dm.MPC(ocp, qp_solver=qp_solver)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20 << 20, "The refusal must come before anything of that size is built."
    with pytest.raises(ValueError, match=r"horizon must be at most \d+"):
        integrator(horizon=10**12)


def test_the_native_code_keeps_to_the_memory_limit(qp_solver, monkeypatch):
    """The Riccati factors alone would fit, so only the native count can refuse this."""
    small = functools.partial(Settings, memory_limit=1 << 20)
    monkeypatch.setattr("jax_diffmpc.solving.options.Settings", small)
    with pytest.raises(MemoryError, match=r"too large.*limit"):
        dm.MPC(integrator(horizon=5000), qp_solver=qp_solver)


def test_a_thousand_stages(qp_solver):
    """The pendulum comes to rest long before either horizon ends."""
    long, short = (dm.MPC(pendulum(horizon=n), qp_solver=qp_solver) for n in (1000, 150))
    assert_solved(long(X0))
    assert_near(long(X0).u[:50], short(X0).u[:50])
    expected = jax.jacfwd(lambda mass: short(X0, {"mass": mass}).u[:20])(1.0)
    assert_jacobian(lambda mass: long(X0, {"mass": mass}).u[:20], 1.0, expected)


def test_a_batch_of_ten_thousand(qp_solver):
    mpc, starts = dm.MPC(integrator(), qp_solver=qp_solver), states(10_000)
    controls, gains = jax.vmap(jax.value_and_grad(lambda x0: mpc(x0).u[0, 0]))(starts)
    assert_near(gains, np.tile([-2.43015, -3.39099], (10_000, 1)), 1e-5)
    assert_near(controls, starts @ gains[0])
