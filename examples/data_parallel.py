"""Train one controller in several processes, each with its own share of the data.

An expert swings a pendulum to rest. From its controls alone we recover the pendulum's mass and the
expert's cost weights. Each process solves only its own problems, and JAX adds up the gradients.

With no arguments this starts two processes on this machine. On a cluster, run it on each machine:

    python examples/data_parallel.py --coordinator HOST:PORT --processes COUNT --process-id ID
"""

import argparse
import os
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax.sharding import NamedSharding, PartitionSpec
from tqdm import trange

import jax_diffmpc as dm

EXPERT = {"mass": 1.4, "angle_weight": 3.0, "velocity_weight": 0.3}
FIRST_GUESS = {"mass": 0.8, "angle_weight": 1.0, "velocity_weight": 1.0}
BATCH = 240
SMOOTHING = 1e-3  # a control at its bound still has a gradient


def controller(threads: int | None = None) -> dm.MPC:
    def ode(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        return jnp.array([x[1], u[0] / p["mass"] - jnp.sin(x[0])])

    def state_cost(x: jax.Array, p: Any) -> jax.Array:
        return p["angle_weight"] * x[0] ** 2 + p["velocity_weight"] * x[1] ** 2

    ocp = dm.OCP(
        horizon=20,
        nx=2,
        nu=1,
        params=FIRST_GUESS,
        dynamics=dm.rk4(ode, dt=0.1),
        stage_cost=lambda x, u, p: state_cost(x, p) + 0.2 * u @ u,
        terminal_cost=state_cost,
        u_bounds=(-2.0, 2.0),
    )
    return dm.MPC(ocp, threads=threads)


def initial_states() -> np.ndarray:
    return np.random.default_rng(0).uniform(-1, 1, (BATCH, 2))


def plans(mpc: dm.MPC, params: Any, states: jax.Array) -> jax.Array:
    return jax.vmap(lambda x0: mpc(x0, params, tau_min=SMOOTHING).u)(states)


def loss(logs: Any, mpc: dm.MPC, states: jax.Array, shown: jax.Array) -> jax.Array:
    """Takes the parameters' logarithms, which keeps them positive. Nothing here is parallel."""
    return jnp.mean((plans(mpc, jax.tree.map(jnp.exp, logs), states) - shown) ** 2)


def train(steps: int, threads: int | None) -> dict[str, np.ndarray]:
    """Every process runs this. Returns the loss, parameters and gradients of every step."""
    mpc, optimiser = controller(threads), optax.adam(optax.cosine_decay_schedule(0.1, steps, 0.1))

    @jax.jit
    def step(logs: Any, memory: Any, states: jax.Array, shown: jax.Array) -> Any:
        value, gradient = jax.value_and_grad(loss)(logs, mpc, states, shown)
        updates, memory = optimiser.update(gradient, memory)
        record = {"loss": value}
        for name in logs:
            record |= {name: jnp.exp(logs[name]), f"{name}_gradient": gradient[name]}
        return optax.apply_updates(logs, updates), memory, record

    # One mesh over the devices of all processes. Each process supplies only its own rows.
    mesh = jax.make_mesh((jax.device_count(),), ("batch",))
    own = np.split(initial_states(), jax.process_count())[jax.process_index()]
    states = jax.make_array_from_process_local_data(
        NamedSharding(mesh, PartitionSpec("batch")), own
    )

    history = []
    with jax.set_mesh(mesh):
        shown = jax.jit(lambda states: plans(mpc, EXPERT, states))(states)
        logs = {name: jnp.log(np.array(value)) for name, value in FIRST_GUESS.items()}
        memory = optimiser.init(logs)
        for _ in (bar := trange(steps, disable=jax.process_index() != 0)):
            logs, memory, record = step(logs, memory, states, shown)
            history.append(jax.device_get(record))
            bar.set_postfix(loss=f"{history[-1]['loss']:.1e}", refresh=False)
    return {name: np.array([record[name] for record in history]) for name in history[0]}


def report(history: dict[str, np.ndarray], folder: Path) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    figure.suptitle(f"{BATCH} problems a step, over {jax.process_count()} processes")
    left.semilogy(history["loss"])
    left.set(xlabel="step", ylabel="mean squared control error")
    for name, truth in EXPERT.items():
        (line,) = right.plot(history[name], label=name)
        right.axhline(truth, color=line.get_color(), linestyle=":")
        print(f"{name}: {history[name][-1]:.3f} (the expert's is {truth})")
    right.set(xlabel="step", ylabel="parameter (dotted: the expert's)")
    right.legend()
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "data_parallel.png", dpi=150)
    np.savez(folder / "data_parallel.npz", **history)
    print(f"Saved {folder / 'data_parallel.png'}")


def launch(options: argparse.Namespace) -> None:
    """Runs this file once for each process, on loopback, and divides the cores between them."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    threads = options.threads or max(1, (os.cpu_count() or 1) // options.processes)
    command = [sys.executable, __file__, *sys.argv[1:]]
    command += [f"--coordinator=127.0.0.1:{port}", f"--threads={threads}"]
    workers = [
        subprocess.Popen([*command, f"--process-id={i}"], env=os.environ | {"JAX_PLATFORMS": "cpu"})
        for i in range(options.processes)
    ]
    try:
        # If one fails, the others would wait for it.
        while None in (codes := [worker.poll() for worker in workers]) and not any(codes):
            time.sleep(0.1)
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    if any(codes):
        sys.exit(f"A process failed. The exit codes were {codes}.")


def work(options: argparse.Namespace) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        coordinator_address=options.coordinator,
        coordinator_bind_address=options.coordinator,  # the default is every interface
        num_processes=options.processes,
        process_id=options.process_id,
        cluster_detection_method="deactivate",
        initialization_timeout=60,
    )
    history = train(options.steps, options.threads)
    if jax.process_index() == 0:
        report(history, options.output)
    jax.distributed.shutdown()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--coordinator", help="HOST:PORT of process 0")
    parser.add_argument("--process-id", type=int)
    parser.add_argument("--threads", type=int, help="solver threads in each process")
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--output", type=Path, default=Path("results"))
    options = parser.parse_args()
    if (options.coordinator is None) != (options.process_id is None):
        parser.error("--coordinator and --process-id go together")
    if options.processes < 1 or BATCH % options.processes:
        parser.error(f"--processes must divide the batch of {BATCH}")
    if options.steps < 1:
        parser.error("--steps must be at least 1")
    (launch if options.coordinator is None else work)(options)


if __name__ == "__main__":
    main()
