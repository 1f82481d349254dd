"""A pendulum whose restoring force is a table, beside the formula that the table samples."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.interpolate import RegularGridInterpolator

import jax_diffmpc as dm
from benchmarks.harness import report
from benchmarks.harness.ours import Ours
from benchmarks.harness.timing import race, stopwatch, timed
from benchmarks.problems import Benchmark

Force = Callable[[jax.Array], jax.Array]


def formula(angle: Any, speed: Any, xp: Any = np) -> Any:
    return xp.sin(angle) + 0.3 * xp.tanh(speed)


def track(degree: int) -> Force:
    grid = np.linspace(-4, 4, 2000)
    if degree == 1:
        return lambda x: jnp.interp(x[0], grid, np.sin(grid)) + 0.3 * jnp.tanh(x[1])
    table = dm.Table(grid, np.sin(grid))
    return lambda x: table(x[0]) + 0.3 * jnp.tanh(x[1])


def surface(points: int, degree: int) -> Force:
    grid = np.linspace(-4, 4, points)
    values = formula(grid[:, None], grid[None])
    if degree == 1:
        return lambda x: RegularGridInterpolator((grid, grid), values)(x[None])[0]
    return dm.Table((grid, grid), values)


FORCES: dict[str, Callable[[], Force]] = {
    "The formula": lambda: lambda x: formula(*x, jnp),
    "2,000 points, Table": lambda: track(3),
    "2,000 points, jnp.interp": lambda: track(1),
    "50 x 50, Table": lambda: surface(50, 3),
    "1,000 x 1,000, Table": lambda: surface(1000, 3),
    "50 x 50, RegularGridInterpolator": lambda: surface(50, 1),
    "1,000 x 1,000, RegularGridInterpolator": lambda: surface(1000, 1),
}


def pendulum(name: str, batch: int) -> Benchmark:
    force = FORCES[name]()
    ocp = dm.OCP(
        horizon=20,
        nx=2,
        nu=1,
        params={"mass": 1.0},
        dynamics=dm.rk4(lambda x, u, p: jnp.array([x[1], (u[0] - force(x)) / p["mass"]]), 0.1),
        stage_cost=lambda x, u, p: x @ x + 0.1 * u @ u,
        u_bounds=(-1, 1),
    )
    return Benchmark(name, ocp, np.random.RandomState(0).uniform(-1, 1, (batch, 2)), {})


def main() -> None:
    parser = report.command(__doc__)
    parser.add_argument("--batch", type=report.count, default=128)
    arguments = parser.parse_args()
    report.print_machine("one thread")

    built = {
        name: timed(lambda name=name: Ours(pendulum(name, arguments.batch)))
        for name in report.progress(list(FORCES), "Tables")
    }
    first_calls = {name: stopwatch(ours.solve) for name, (_, ours) in built.items()}
    seconds = race({n: ours.timers()["solve"] for n, (_, ours) in built.items()}, arguments.rounds)
    rows = []
    for name, (building, ours) in built.items():
        ours.check_solved()
        iterations = ours.outcome().iterations.sum()
        rows.append(
            {
                "Force": name,
                "Build, s": report.figure(building),
                "First call, s": report.figure(first_calls[name]),
                "Solve, ms": report.ms(seconds[name]),
                "An iteration, us": report.us(seconds[name] / iterations),
            }
        )
    note = "RK4 reads the table four times a stage. The build includes the spline's fit."
    report.print_table(f"Tables, batch of {arguments.batch}, N = 20", rows, note)


if __name__ == "__main__":
    main()
