"""The solver as part of a process: instruction sets, signals, output and sizes."""

import json
import signal
import subprocess
import time
import tracemalloc

import jax
import numpy as np
import pytest
from support import (
    X0,
    assert_jacobian,
    assert_near,
    assert_solved,
    integrator,
    nlp_solver,
    outputs,
    pendulum,
    python_command,
    run_python,
    states,
)

import jax_diffmpc as dm
from jax_diffmpc.native import available_instruction_sets, core


def sample_results():
    results = []
    for qp_solver in ("simd", "hpipm"):
        mpc = dm.MPC(pendulum(), qp_solver=qp_solver)

        def solve(mass, mpc=mpc):
            return outputs(jax.vmap(mpc, (0, None))(states(11), {"mass": mass}))

        def run(mass, solve=solve):
            return *jax.jvp(solve, (mass,), (mass,)), jax.grad(lambda m: solve(m).sum())(mass)

        results += [array.tolist() for array in jax.jit(run)(1.1)]
    return results


@pytest.mark.parametrize("name", available_instruction_sets())
def test_each_instruction_set_agrees_and_prints_nothing(name):
    code = (
        "import json, test_process as t\n"
        "print(json.dumps([t.core.instruction_set, t.sample_results()]))"
    )
    process = run_python(code, JAX_DIFFMPC_ISA=name)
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


# The batch would take many minutes. A thread reports once the native call is under way.
LONG_BATCH = """
import signal, threading, time
import jax, numpy as np
from support import X0, Mode, dm, engine_of, pendulum

signal.signal(signal.SIGINT, signal.default_int_handler)
mpc = dm.MPC(pendulum(horizon=1000), threads=2, transport={transport!r})
kernel = engine_of(mpc).kernel(Mode.SOLVE).native

def report():
    while not kernel.calls:
        time.sleep(0.01)
    print("running", flush=True)

threading.Thread(target=report, daemon=True).start()
try:
    jax.jit(jax.vmap(lambda x0: mpc(x0).cost))(np.tile(X0, (1_000_000, 1))).block_until_ready()
except KeyboardInterrupt:
    print("interrupted", bool(mpc(X0).success))
"""


@pytest.mark.parametrize("transport", ["ffi", "callback"])
def test_ctrl_c_ends_a_long_batch_and_the_solver_still_works(transport):
    command = python_command(LONG_BATCH.format(transport=transport))
    with subprocess.Popen(**command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == "running\n"
            time.sleep(0.2)
            process.send_signal(signal.SIGINT)
            output, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    assert (process.returncode, output) == (0, "interrupted True\n"), errors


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
    monkeypatch.setattr("jax_diffmpc.solving.options.memory_limit", lambda: 1 << 20)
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
