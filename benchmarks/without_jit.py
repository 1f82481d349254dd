"""A controller that a Python loop calls, as in Gymnasium, with and without `jit`."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jax_diffmpc as dm
from benchmarks.harness import report
from benchmarks.harness.outcome import check_close
from benchmarks.harness.timing import race

STEPS = 200
PARAMS = {"mass": 1.1, "weights": np.array([1.0, 0.1])}


def slope(x: Any, u: Any, p: Any, numbers: Any = jnp) -> Any:
    return numbers.array([x[1], u[0] / p["mass"] - numbers.sin(x[0])])


def run(mpc: dm.MPC, step: Callable[..., Any]) -> tuple[float, np.ndarray]:
    """The controller's seconds, and the states of a noisy plant that runs in NumPy."""
    plant, random = dm.rk4(lambda x, u, p: slope(x, u, p, np), 0.1), np.random.RandomState(0)
    states, seconds = [np.array([1.0, 0.0])], 0.0
    solution = mpc(states[0], PARAMS)
    for _ in range(STEPS):
        start = time.perf_counter()
        u, solution = step(states[-1], PARAMS, solution)
        u = np.asarray(u)
        seconds += time.perf_counter() - start
        states.append(plant(states[-1], u, PARAMS) + 0.05 * random.randn(2))
    return seconds, np.array(states)


def main() -> None:
    arguments = report.command(__doc__, rounds=15).parse_args()
    report.print_machine()
    ocp = dm.OCP(
        horizon=20,
        nx=2,
        nu=1,
        params=PARAMS,
        dynamics=dm.rk4(slope, 0.1),
        stage_cost=lambda x, u, p: x @ (p["weights"] * x) + 0.1 * u @ u,
        u_bounds=(-1, 1),
    )
    mpc = dm.MPC(ocp)

    def step(x: Any, params: Any, last: dm.Solution, convert: Any = lambda u: u) -> Any:
        solution = mpc(x, params, guess=last.shift())
        return convert(solution.u)[0], solution

    ways = {
        "Under jit": jax.jit(step),
        "Without jit, np.asarray(solution.u)[0]": lambda *given: step(*given, np.asarray),
        "Without jit, solution.u[0]": step,
    }
    expected = run(mpc, ways["Under jit"])[1]
    for name, way in ways.items():
        check_close(f"{name}: the states", run(mpc, way)[1], expected, 1e-12)
    timers = {name: lambda way=way: run(mpc, way)[0] for name, way in ways.items()}
    seconds = race(timers, arguments.rounds)
    rows = [
        {
            "Step": name,
            "µs": report.us(own / STEPS),
            "Over jit": report.ratio(own, seconds["Under jit"]),
        }
        for name, own in seconds.items()
    ]
    report.print_table("A pendulum's warm step, with its shift", rows)


if __name__ == "__main__":
    main()
