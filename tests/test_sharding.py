"""The controller on several devices and in several processes.

JAX fixes its device count when it starts, so the `check_` functions run in one other interpreter.
"""

import functools
import json
import os
import re
import runpy
import signal
import subprocess
import sys
import traceback
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from support import assert_near, countable, native_work, pendulum, run_python, states

import jax_diffmpc as dm

DEVICES, BATCH = 6, 12
PARAMS = {"mass": np.array(1.1), "target": np.full((13, 2), 0.05)}
EXAMPLE = Path(__file__).parents[1] / "examples" / "data_parallel.py"
MOVES = re.compile(r"all-gather|all-to-all|collective-permute")


@functools.cache
def solver(autodiff, transport):
    # This cap binds for some problems, so it shows a gradient that is summed too early.
    cap = 1.0 if autodiff == "reverse" else None
    return countable(pendulum(), autodiff=autodiff, transport=transport, max_grad_norm=cap)


def controller(autodiff="both", transport="auto"):
    return solver(autodiff, transport)


def mesh_for(style, shape=(DEVICES,), names=("a",)):
    kind = AxisType.Auto if style == "auto" else AxisType.Explicit
    return jax.make_mesh(shape, names, axis_types=(kind,) * len(shape))


def place(mesh, arguments, specs):
    return [
        jax.device_put(a, NamedSharding(mesh, s)) for a, s in zip(arguments, specs, strict=True)
    ]


def spread(style, mesh, fn, in_specs, out_specs):
    if style != "manual":
        return fn
    return jax.shard_map(fn, mesh=mesh, in_specs=in_specs, out_specs=out_specs)


@functools.cache
def scores(mpc):
    def score(params, x0):
        solution = mpc(x0, params, tau_min=1e-3)
        return solution.cost + solution.u[3, 0]

    return jax.vmap(score, (None, 0))


@functools.cache
def rollouts(mpc):
    def rollout(params, x0):
        def step(last, _):
            solution = mpc(last.x[1], params, guess=last.shift(), tau_min=1e-3)
            kept = jax.tree.map(functools.partial(jnp.where, solution.success), solution, last)
            return kept, solution.cost

        return jax.lax.scan(step, mpc(x0, params), length=2)[1].sum()

    return jax.vmap(rollout, (None, 0))


def with_derivatives(mpc, fn):
    """`fn`'s value, its gradient in all arguments and, if the rule has one, a tangent."""

    def run(*arguments):
        value, pull_back = jax.vjp(fn, *arguments)
        found = [value, pull_back(jnp.cos(value))]
        if mpc.autodiff == "both":
            found.append(jax.jvp(fn, arguments, arguments)[1])
        return found

    return run


@functools.cache
def on_one_device(mpc, fn):
    return jax.jit(with_derivatives(mpc, fn))


def native_calls(text):
    """For each native call in compiled HLO, the shapes of its results and of its operands."""
    calls = re.findall(
        r'= (.*) custom-call\(.*target="(?:jax_diffmpc|\w*callback)".*?constraints={(.*?})}', text
    )
    assert calls
    return [
        [
            [tuple(map(int, s.split(","))) for s in re.findall(r"\[([\d,]+)\]", side)]
            for side in call
        ]
        for call in calls
    ]


def assert_local(compiled, share):
    """No device sees another's problems, and each call is on a batch of shape `share`."""
    text = compiled.as_text()
    assert not MOVES.findall(text)
    # XLA can also gather by adding up padded shards.
    for summed in re.findall(r"= (.*) all-reduce(?:-start)?\(", text):
        assert not re.search(rf"\[{BATCH},", summed)
    for results, _ in native_calls(text):
        assert {shape[: len(share)] for shape in results} == {share}


def compare(style, mpc, fn, mesh, arguments, specs, out_specs, share):
    expected = on_one_device(mpc, fn)(*arguments)
    placed = place(mesh, arguments, specs)
    sharded = with_derivatives(mpc, spread(style, mesh, fn, specs, out_specs))
    compiled = jax.jit(sharded).lower(*placed).compile()
    assert_near(compiled(*placed), expected, 1e-9)
    assert_local(compiled, share)
    return compiled


def check_batch(style, autodiff, transport):
    mpc, arguments = controller(autodiff, transport), (PARAMS, states(BATCH))
    compiled = compare(
        style, mpc, scores(mpc), mesh_for(style), arguments, (P(), P("a")), P("a"), (2,)
    )
    for _, operands in native_calls(compiled.as_text()):
        assert (1, PARAMS["target"].size) in {shape[:2] for shape in operands}, "it was copied"


def check_work_is_shared(style):
    mpc, mesh, specs = controller(), mesh_for(style), (P(), P("a"))
    arguments = (PARAMS, states(BATCH))
    whole = jax.jit(scores(mpc))
    sharded = jax.jit(spread(style, mesh, scores(mpc), specs, P("a")))
    shares = np.split(arguments[1], DEVICES)
    expected = native_work(mpc, lambda: [whole(PARAMS, share) for share in shares])
    assert native_work(mpc, lambda: sharded(*place(mesh, arguments, specs))) == expected


def check_nested_vmap(style, autodiff):
    """Masses on one mesh axis and states on the other, in the opposite order to the mesh's."""
    mpc, mesh = controller(autodiff), mesh_for(style, (2, 3), ("a", "b"))
    table = jax.vmap(lambda mass, x0: scores(mpc)({"mass": mass}, x0), (0, None))
    arguments = (np.array([0.9, 1.0, 1.1]), states(BATCH))
    compare(style, mpc, table, mesh, arguments, (P("b"), P("a")), P("b", "a"), (1, 6))


def check_rollout(style, autodiff):
    mpc, arguments = controller(autodiff), (PARAMS, states(BATCH))
    compare(style, mpc, rollouts(mpc), mesh_for(style), arguments, (P(), P("a")), P("a"), (2,))


def check_gradient_inside_shard_map(autodiff):
    fn, mesh = scores(controller(autodiff)), mesh_for("manual")
    gradient = jax.grad(lambda params, x0: fn(params, x0).sum())
    sharded = jax.jit(spread("manual", mesh, gradient, (P(), P("a")), P()))
    found = sharded(*place(mesh, (PARAMS, states(BATCH)), (P(), P("a"))))
    assert_near(found, jax.jit(gradient)(PARAMS, states(BATCH)), 1e-9)


def check_mesh_as_context(style):
    """Also without jit, and with parameters that were never placed."""
    mesh, fn = mesh_for(style), scores(controller())
    gradient = jax.grad(lambda params, x0: fn(params, x0).sum())
    expected = jax.jit(gradient)(PARAMS, states(BATCH))
    with jax.set_mesh(mesh):
        x0 = jax.device_put(states(BATCH), P("a"))
        compiled = jax.jit(gradient).lower(PARAMS, x0).compile()
        found = compiled(PARAMS, x0), gradient(PARAMS, x0)
    assert_local(compiled, (2,))
    assert_near(found, (expected, expected), 1e-9)


def check_in_shardings_alone():
    """No array's type names the mesh."""
    mesh, fn = mesh_for("auto", (2, 3), ("a", "b")), scores(controller())
    shardings = (NamedSharding(mesh, P()), NamedSharding(mesh, P(("b", "a"))))
    compiled = jax.jit(fn, in_shardings=shardings).lower(PARAMS, states(BATCH)).compile()
    assert_local(compiled, (2,))
    assert_near(compiled(PARAMS, states(BATCH)), fn(PARAMS, states(BATCH)), 1e-9)


def check_mixed_axes(first, second):
    """The batch is on the first axis of a mesh, and the second is of another kind."""
    kinds = tuple(AxisType.Auto if s == "auto" else AxisType.Explicit for s in (first, second))
    mesh, mpc = jax.make_mesh((2, 3), ("a", "b"), axis_types=kinds), controller()
    fn, arguments, specs = scores(mpc), (PARAMS, states(BATCH)), (P(), P("a"))
    expected = on_one_device(mpc, fn)(*arguments)
    if first == "manual":
        fn = jax.shard_map(fn, mesh=mesh, in_specs=specs, out_specs=P("a"), axis_names={"a"})
    placed = place(mesh, arguments, specs)
    compiled = jax.jit(with_derivatives(mpc, fn)).lower(*placed).compile()
    assert_near(compiled(*placed), expected, 1e-9)
    assert_local(compiled, (6,))


def check_shard_map_over_part_of_an_automatic_mesh():
    mesh, mpc = mesh_for("auto", (2, 3), ("a", "b")), controller()
    arguments, specs = (PARAMS, states(BATCH)), (P(), P("a"))
    fn = jax.shard_map(scores(mpc), mesh=mesh, in_specs=specs, out_specs=P("a"), axis_names={"a"})
    placed = place(mesh, arguments, (P(), P(("a", "b"))))
    compiled = jax.jit(fn).lower(*placed).compile()
    assert_near(compiled(*placed), scores(mpc)(*arguments), 1e-9)
    assert_local(compiled, (2,))


def check_sharded_problem(style):
    """One problem's own arrays are split, so they must be put together."""
    mpc, mesh = controller(), mesh_for(style, (2, 3), ("a", "b"))
    fn = with_derivatives(mpc, lambda x0: mpc(x0, tau_min=1e-3).cost)
    x0 = states(1)[0]
    assert_near(jax.jit(fn)(*place(mesh, [x0], [P("a")])), jax.jit(fn)(x0), 1e-9)


def check_uneven_batch():
    """Padding would be solved too, and zero mass would raise."""
    mpc, mesh = dm.MPC(pendulum(), on_failure="raise"), mesh_for("auto")
    costs = jax.vmap(lambda mass: mpc(states(1)[0], {"mass": mass}).cost)
    sharding, masses = NamedSharding(mesh, P("a")), np.linspace(0.9, 1.1, 7)
    found = jax.jit(lambda m: costs(jax.lax.with_sharding_constraint(m, sharding)))(masses)
    assert_near(found, costs(masses), 1e-9)


def check_export():
    mesh, fn = mesh_for("auto"), scores(controller())
    placed = place(mesh, (PARAMS, states(BATCH)), (P(), P("a")))
    ours = jax.export.DisabledSafetyCheck.custom_call("jax_diffmpc")
    exported = jax.export.export(jax.jit(fn), disabled_checks=[ours])(*placed)
    compiled = jax.jit(exported.call).lower(*placed).compile()
    assert_local(compiled, (2,))
    assert_near(compiled(*placed), fn(PARAMS, states(BATCH)), 1e-9)


def check_gpu_lowering(style):
    """JAX lowers no callback for a platform that is absent, so a stand-in takes its place."""
    mesh, specs, batches = mesh_for(style), (P(), P("a")), []

    def stand_in(_, results, *operands):
        batches.append(results[0].shape[0])
        return [jnp.zeros(result.shape, result.dtype) for result in results]

    fn = with_derivatives(controller(), spread(style, mesh, scores(controller()), specs, P("a")))
    traced = jax.jit(fn).trace(*place(mesh, (PARAMS, states(BATCH)), specs))
    with mock.patch("jax.pure_callback", stand_in):
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "@jax_diffmpc" not in text
    assert set(batches) == {BATCH // DEVICES}


STYLES, RULES = ("manual", "explicit", "auto"), ("both", "reverse")
CHECKS = [
    *[("batch", s, r, "auto") for s in STYLES for r in RULES],
    *[("batch", s, "both", "callback") for s in STYLES],
    *[(name, s, "both") for name in ("nested_vmap", "rollout") for s in STYLES],
    ("nested_vmap", "explicit", "reverse"),
    ("rollout", "manual", "reverse"),
    *[(name, s) for name in ("work_is_shared", "gpu_lowering") for s in STYLES],
    *[(name, s) for name in ("mesh_as_context", "sharded_problem") for s in STYLES[1:]],
    *[("gradient_inside_shard_map", r) for r in RULES],
    ("mixed_axes", "manual", "explicit"),
    ("mixed_axes", "explicit", "auto"),
    ("mixed_axes", "auto", "explicit"),
    ("shard_map_over_part_of_an_automatic_mesh",),
    ("in_shardings_alone",),
    ("uneven_batch",),
    ("export",),
]


def report():
    """Prints a line for each check: its name, and its traceback or null."""
    jax.config.update("jax_numpy_rank_promotion", "raise")
    for name, *arguments in CHECKS:
        failure = None
        try:
            globals()[f"check_{name}"](*arguments)
        except Exception:
            failure = traceback.format_exc()
        print(json.dumps(["-".join([name, *arguments]), failure]), flush=True)


@pytest.fixture(scope="module")
def outcomes():
    code = "import test_sharding; test_sharding.report()"
    done = run_python(code, JAX_NUM_CPU_DEVICES=str(DEVICES), JAX_PLATFORMS="cpu")
    assert done.returncode == 0, done.stderr
    return dict(map(json.loads, done.stdout.splitlines()))


@pytest.mark.parametrize("check", ["-".join(check) for check in CHECKS])
def test_on_several_devices(outcomes, check):
    assert outcomes[check] is None, outcomes[check]


def test_ffi_is_refused_for_a_gpu():
    traced = jax.jit(controller(transport="ffi")).trace(states(1)[0])
    with pytest.raises(ValueError, match="only in programs on the CPU"):
        traced.lower(lowering_platforms=("cuda",))


def test_two_processes_get_the_gradient_of_one(tmp_path):
    command = [sys.executable, EXAMPLE, "--steps=100", f"--output={tmp_path}"]
    environment = os.environ | {"PYTHONPATH": str(EXAMPLE.parents[1]), "MPLBACKEND": "agg"}
    with subprocess.Popen(command, env=environment, start_new_session=True) as launcher:
        try:
            assert launcher.wait(timeout=120) == 0
        finally:
            if launcher.poll() is None:
                os.killpg(launcher.pid, signal.SIGKILL)
    history, example = dict(np.load(tmp_path / "data_parallel.npz")), runpy.run_path(str(EXAMPLE))

    mpc, x0 = example["controller"](), example["initial_states"]()
    shown = example["plans"](mpc, example["EXPERT"], x0)
    logs = jax.tree.map(np.log, example["FIRST_GUESS"])
    expected = jax.jit(jax.grad(example["loss"]), static_argnums=1)(logs, mpc, x0, shown)
    assert_near({name: history[f"{name}_gradient"][0] for name in logs}, expected, 1e-9)
    assert_near({name: history[name][-1] for name in logs}, example["EXPERT"], 0.03)
    assert (tmp_path / "data_parallel.png").exists()
