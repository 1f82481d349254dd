"""What kinks cost: each problem as written beside its restatement, and ReLUs beside tanh."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jax_diffmpc as dm
from benchmarks.classics import KINKED
from benchmarks.harness import report
from benchmarks.harness.ours import Ours
from benchmarks.harness.timing import race, wall_time

WIDTHS = (0.0, 1e-1, 1e-2, 1e-3)
TRAINING_STEPS, NETWORK_BATCH = 1500, 64


def beside_restatement(name: str, batch: int, rounds: int) -> report.Row:
    written, restated = (Ours(KINKED[name](batch, restated)) for restated in (False, True))
    seconds = race({ours: ours.timers()["both"] for ours in (written, restated)}, rounds)
    solved = (ours.outcome().success.sum() for ours in (written, restated))
    return {
        "Problem": written.benchmark.name,
        "Solved, as written / restated": " / ".join(map(str, solved)),
        "As written, ms": report.ms(seconds[written]),
        "Restated, ms": report.ms(seconds[restated]),
        "Ratio": report.ratio(seconds[written], seconds[restated]),
    }


def learned_pendulum(activation: Callable[[jax.Array], jax.Array]) -> dm.MPC:
    """Its dynamics are two layers of 64 units, fitted to a pendulum's."""
    random = np.random.default_rng(0)
    inputs = random.uniform(-2, 2, (2048, 3))
    targets = np.c_[inputs[:, 1], inputs[:, 2] + np.sin(inputs[:, 0])]
    network = eqx.nn.MLP(3, 2, 64, 2, activation, key=jax.random.key(0))
    adam = optax.adam(optax.cosine_decay_schedule(1e-2, TRAINING_STEPS))

    @eqx.filter_jit
    def train(network: Any, state: Any, given: jax.Array, wanted: jax.Array) -> tuple[Any, Any]:
        slopes = eqx.filter_grad(lambda net: jnp.mean((jax.vmap(net)(given) - wanted) ** 2))
        change, state = adam.update(slopes(network), state)
        return eqx.apply_updates(network, change), state

    state = adam.init(eqx.filter(network, eqx.is_array))
    for rows in random.integers(0, len(inputs), (TRAINING_STEPS, 256)):
        network, state = train(network, state, inputs[rows], targets[rows])
    ocp = dm.OCP(
        horizon=20,
        nx=2,
        nu=1,
        dynamics=lambda x, u, p: x + 0.1 * network(jnp.concatenate([x, u])),
        stage_cost=lambda x, u, p: x @ x + 0.1 * u @ u,
        u_bounds=(-2, 2),
    )
    return dm.MPC(ocp, threads=1)


def beside_tanh(rounds: int) -> list[report.Row]:
    starts = jnp.asarray(np.random.default_rng(1).uniform(-1, 1, (NETWORK_BATCH, 2)))

    def batched(mpc: dm.MPC, width: float) -> Callable[[], dm.Solution]:
        solve = jax.jit(jax.vmap(lambda x0: mpc(x0, kink_width=width)))
        return lambda: solve(starts)

    relu = learned_pendulum(jax.nn.relu)
    solves = {"tanh": batched(learned_pendulum(jnp.tanh), 0.0)}
    solves |= {f"ReLU, kink_width = {width:g}": batched(relu, width) for width in WIDTHS}
    seconds = race({name: wall_time(solve) for name, solve in solves.items()}, rounds)
    solutions = {name: solve() for name, solve in solves.items()}
    return [
        {
            "Network": name,
            "Solved": solution.success.sum(),
            "Mean iterations": f"{solution.iterations.mean():.1f}",
            "Solve, ms": report.ms(seconds[name]),
            "Over tanh": report.ratio(seconds[name], seconds["tanh"]),
        }
        for name, solution in solutions.items()
    ]


def main() -> None:
    parser = report.command(__doc__)
    parser.add_argument("--problems", nargs="+", choices=KINKED, default=list(KINKED))
    parser.add_argument("--batch", type=report.count, default=128)
    arguments = parser.parse_args()
    report.print_machine("one thread")
    rows = [
        beside_restatement(name, arguments.batch, arguments.rounds)
        for name in report.progress(arguments.problems, "Kinks")
    ]
    report.print_table(f"Solve and gradient, batch of {arguments.batch}", rows)
    title = f"A pendulum learned by a network, batch of {NETWORK_BATCH}"
    report.print_table(title, beside_tanh(arguments.rounds))


if __name__ == "__main__":
    main()
