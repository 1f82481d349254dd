"""A compiled program owns its solver: it outlives the MPC, and runs in any process of a version."""

import dataclasses
import functools
import gc
import os
import pickle
import shutil
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from support import (
    X0,
    assert_identical,
    assert_near,
    countable,
    engine_of,
    integrator,
    pendulum,
    run_python,
    states,
)

import jax_diffmpc as dm
from jax_diffmpc.native import available_instruction_sets, core
from jax_diffmpc.solving.options import native_settings
from jax_diffmpc.version import VERSION, digest_sources

ARGUMENTS, SPECS = (np.array(1.1), states(4)), (P(), P("batch"))
each_route = pytest.mark.parametrize(
    "options",
    [{}, {"transport": "callback"}, {"nominal": dm.Ipopt()}],
    ids=["ffi", "callback", "nominal"],
)


def in_every_mode(mpc):
    def cost(mass, starts):
        return jax.vmap(mpc, (0, None))(starts, {"mass": mass}).cost

    def run(mass, starts):
        slopes = jax.grad(lambda *arguments: cost(*arguments).sum(), (0, 1))(mass, starts)
        return *jax.jvp(lambda m: cost(m, starts), (mass,), (mass,)), *slopes

    return jax.jit(run)


def export(function, *arguments):
    ours = jax.export.DisabledSafetyCheck.custom_call("jax_diffmpc")
    exported = jax.export.export(function, disabled_checks=[ours])(*arguments)
    return dataclasses.replace(exported, _get_vjp=None)  # which would take the MPC into a pickle


def run_elsewhere(call, **environment):
    process = run_python(f"import test_ownership as t; t.{call}", **environment)
    assert process.returncode == 0, process.stderr


@functools.cache
def expected_results():
    return jax.device_get(in_every_mode(dm.MPC(pendulum()))(*ARGUMENTS))


def held_back(value, release):
    """`value` as an array that is not ready until the event `release` is set."""
    caller = threading.current_thread()

    def wait(_):
        if threading.current_thread() is not caller:
            release.wait(300)
        return np.asarray(value)[None].view(np.uint32)

    @jax.jit
    def gate(operand):
        words = jax.pure_callback(wait, jax.ShapeDtypeStruct((2,), np.uint32), operand)
        return jax.lax.bitcast_convert_type(words, float)

    # JAX runs a callback on the caller's thread unless its operand is still being computed.
    slow, matrix = jax.jit(lambda a: (a @ a).sum()), jnp.ones((500, 500))
    for _ in range(50):
        if not (array := gate(slow(matrix))).is_ready():
            return array
    pytest.skip("this JAX runs every callback before the call returns")


@each_route
def test_a_dispatched_run_outlives_its_solver_and_its_program(options):
    run = in_every_mode(countable(pendulum(), **options)).lower(*ARGUMENTS).compile()
    release = threading.Event()
    try:
        results = run(held_back(ARGUMENTS[0], release), ARGUMENTS[1])
        del run
        gc.collect()
        assert not results[0].is_ready()
    finally:
        release.set()
    assert_near(results, expected_results(), 1e-5)


def test_a_long_rollout_outlives_its_solver_and_its_program():
    def dispatch():
        mpc = countable(pendulum())
        step = jax.vmap(lambda x0: mpc(x0).x[1])
        return jax.jit(lambda x: jax.lax.fori_loop(0, 30, lambda _, x: step(x), x))(states(256))

    result = dispatch()
    gc.collect()
    assert_identical(np.array(result), dispatch())


def calls_so_far(descriptions):
    """A kernel that something still holds is shared, with its count. A new one starts at 0."""
    gc.collect()
    return core.Kernel(*descriptions).calls


@pytest.mark.parametrize("transport", ["ffi", "callback"])
def test_a_kernel_is_freed_with_its_last_owner(transport):
    mpc = countable(pendulum(), transport=transport)
    run = jax.jit(lambda x0, mpc=mpc: mpc(x0).cost).lower(X0).compile()
    descriptions = engine_of(mpc).kernel().descriptions
    run(X0).block_until_ready()
    del mpc
    assert calls_so_far(descriptions) == 1
    del run
    assert calls_so_far(descriptions) == 0
    # Nor has one of JAX's caches kept the bytes.
    unshared = (bytes(100), bytes(100))
    assert list(map(sys.getrefcount, descriptions)) == list(map(sys.getrefcount, unshared))


def test_threads_may_share_the_first_run_of_a_program():
    run = in_every_mode(countable(pendulum())).lower(*ARGUMENTS).compile()
    gc.collect()
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: jax.block_until_ready(run(*ARGUMENTS)), range(4)))
    assert_identical(results, [expected_results()] * 4)


def test_an_unrolled_loop_holds_its_solver_once():
    mpc = dm.MPC(pendulum())

    def rollout(x):
        for _ in range(5):
            x = mpc(x).x[1]
        return x

    text = jax.jit(rollout).lower(X0).compile().as_text()
    words = len(engine_of(mpc).kernel().descriptions[0]) // 4
    assert text.count('custom_call_target="jax_diffmpc"') == 5
    assert text.count(f"u32[{words}]{{0}} constant(") == 1


def load_programs(path):
    """In a process that builds no MPC, and has one core if that can be arranged."""
    exported, executable, pickled, expected, descriptions = pickle.loads(Path(path).read_bytes())
    assert_near(exported.call(*ARGUMENTS), expected, 1e-9)
    assert_near(deserialize_and_load(*executable)(*ARGUMENTS), expected, 1e-9)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        assert core.Kernel(*descriptions).threads == 1
        assert_near(deserialize_and_load(*executable)(*ARGUMENTS), expected, 1e-9)
    assert engine_of(pickle.loads(pickled)).kernel().descriptions == descriptions


@pytest.mark.parametrize("instruction_set", available_instruction_sets())
def test_programs_run_in_another_process(instruction_set, tmp_path):
    mpc, path = dm.MPC(pendulum()), tmp_path / "programs"
    run, kernel = in_every_mode(mpc), engine_of(mpc).kernel()
    programs = export(run, *ARGUMENTS), serialize(run.lower(*ARGUMENTS).compile())
    path.write_bytes(
        cloudpickle.dumps((*programs, pickle.dumps(mpc), expected_results(), kernel.descriptions))
    )
    run_elsewhere(f"load_programs({str(path)!r})", JAX_DIFFMPC_ISA=instruction_set)


def test_only_a_given_number_of_threads_is_described():
    default, given = (dm.MPC(integrator(), threads=threads) for threads in (None, 3))
    settings = native_settings(default)
    assert (settings.threads, settings.memory_limit) == (0, 0)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    assert engine_of(default).kernel().threads == cores
    assert engine_of(given).kernel().threads == 3


def use_the_persistent_cache(hits):
    """Pairs of these programs differ only in their solvers, or in which result they read."""
    events = []
    jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
    mesh = jax.make_mesh((2,), ("batch",), axis_types=(AxisType.Auto,))
    for starts in states(4), jax.device_put(states(4), NamedSharding(mesh, P("batch"))):
        for limit, read in [
            (0.5, lambda solution: solution.u),
            (0.7, lambda solution: solution.u),
            (0.7, lambda solution: solution.multipliers.u_bounds),
        ]:
            mpc = dm.MPC(integrator(u_bounds=(-limit, limit)))
            expected = np.array([read(mpc(x0)) for x0 in states(4)])
            events.clear()
            run = jax.jit(jax.vmap(lambda x0, mpc=mpc, read=read: read(mpc(x0))))
            run = run.lower(starts).compile()
            assert events.count("/jax/compilation_cache/cache_hits") == hits
            assert_identical(run(starts), expected)


def test_the_persistent_cache_finds_each_program_and_confuses_none(tmp_path):
    for hits in 0, 1:
        run_elsewhere(
            f"use_the_persistent_cache({hits})",
            JAX_NUM_CPU_DEVICES="2",
            JAX_COMPILATION_CACHE_DIR=str(tmp_path),
            JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0",
            JAX_REMOVE_CUSTOM_PARTITIONING_PTR_FROM_CACHE_KEY="1",
        )


def pass_sharded_programs(path, saving):
    pickles_exports = jax.__version_info__ >= (0, 10)  # before, no sharded one could be pickled
    for kind in AxisType.Auto, AxisType.Explicit:
        mesh, file = jax.make_mesh((2,), ("batch",), axis_types=(kind,)), Path(path, kind.name)
        arguments = jax.device_put(ARGUMENTS, tuple(NamedSharding(mesh, s) for s in SPECS))
        if saving:
            run = in_every_mode(dm.MPC(pendulum()))
            exported = export(run, *arguments) if pickles_exports else None
            programs = exported, serialize(run.lower(*arguments).compile())
            file.write_bytes(cloudpickle.dumps((*programs, jax.device_get(run(*ARGUMENTS)))))
        else:
            exported, executable, expected = pickle.loads(file.read_bytes())
            if pickles_exports:
                assert_near(jax.jit(exported.call)(*arguments), expected, 1e-9)
            assert_near(deserialize_and_load(*executable)(*arguments), expected, 1e-9)


def test_sharded_programs_run_in_another_process(tmp_path):
    for saving in True, False:
        call = f"pass_sharded_programs({str(tmp_path)!r}, {saving})"
        run_elsewhere(call, JAX_NUM_CPU_DEVICES="2")


def of_another_version(data):
    assert VERSION.encode() in data
    return data.replace(VERSION.encode(), b"0" * len(VERSION))


def test_programs_of_another_version_are_refused():
    run = in_every_mode(dm.MPC(pendulum()))
    exported = export(run, *ARGUMENTS)
    module = of_another_version(exported.mlir_module_serialized)
    with pytest.raises(jax.errors.JaxRuntimeError, match="another version of jax_diffmpc"):
        dataclasses.replace(exported, mlir_module_serialized=module).call(*ARGUMENTS)
    executable, *trees = serialize(run.lower(*ARGUMENTS).compile())
    with pytest.raises(jax.errors.JaxRuntimeError, match="another version of jax_diffmpc"):
        deserialize_and_load(of_another_version(executable), *trees)


def test_pickles_of_another_version_are_refused_even_if_its_classes_are_gone():
    ocp, nlp = integrator(horizon=2), dm.NLP(n=1, objective=lambda z, p: z @ z)
    for item in ocp, nlp, dm.MultiPhaseOCP([ocp]), dm.MPC(ocp), dm.NLPSolver(nlp):
        name = type(item).__name__.encode()
        data = of_another_version(pickle.dumps(item)).replace(name, b"X" * len(name))
        with pytest.raises(pickle.UnpicklingError, match="another version of jax_diffmpc"):
            pickle.loads(data)


def test_any_change_to_the_sources_makes_another_version(tmp_path, monkeypatch):
    package = shutil.copytree(
        Path(dm.__file__).parent, tmp_path / "copy", ignore=shutil.ignore_patterns("*.so", "*.pyc")
    )
    assert digest_sources(package) == VERSION
    with monkeypatch.context() as patch:
        patch.setattr(core, "source_digest", "that of other C++")
        assert digest_sources(package) != VERSION
    with (package / "modeling" / "tape.py").open("a") as file:
        file.write("# one more line\n")
    assert digest_sources(package) != VERSION


def test_what_has_no_version_is_refused():
    """The first release's custom call, and its pickle of a problem."""
    call = jax.ffi.ffi_call("jax_diffmpc", jax.ShapeDtypeStruct((1,), float))
    with pytest.raises(jax.errors.JaxRuntimeError, match="another version of jax_diffmpc"):
        call(X0, key=np.int64(1), ports=np.zeros(2, np.int32))
    with pytest.raises(pickle.UnpicklingError, match="another version of jax_diffmpc"):
        pickle.loads(b"cjax_diffmpc.ocp\n_restate\n(cjax_diffmpc.ocp\nOCP\nC\x00tR.")


def test_the_first_releases_terms_find_their_classes():
    found = pickle.loads(b"cjax_diffmpc.problems.integrators\n_Collocation\n.")
    assert isinstance(dm.collocation(lambda x, u, p: u, 0.1), found)
    assert pickle.loads(b"cjax_diffmpc.acados.solver\nSolver\n.") is dm.acados.Solver
