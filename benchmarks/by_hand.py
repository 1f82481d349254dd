"""Free states and parameters, rates, integrals and roots, beside their restatements by hand."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jax_diffmpc as dm
from benchmarks.harness import report
from benchmarks.harness.timing import race, wall_time

N, DT = 30, 0.1
# From one problem's data and a parameter to its solution.
Solve = Callable[[jax.Array, jax.Array], dm.Solution]


def pendulum(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
    return jnp.array([x[1], p["gain"] * u[0] - jnp.sin(x[0])])


def effort(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
    return x[:2] @ x[:2] + 0.1 * u[0] ** 2


def problem(**changes: Any) -> dm.OCP:
    usual = {"dynamics": dm.rk4(pendulum, DT), "stage_cost": effort, "u_bounds": (-1, 1)}
    return dm.OCP(**{"horizon": N, "nx": 2, "nu": 1, "params": {"gain": 1.0}, **usual, **changes})


def plain(ocp: dm.OCP, **arguments: Any) -> Solve:
    mpc = dm.MPC(ocp, threads=1)
    return lambda x0, gain: mpc(jnp.pad(x0, (0, ocp.nx - 2)), {"gain": gain}, **arguments)


def estimator(by_hand: bool) -> Solve:
    """The controls are the disturbances. By hand, a first phase has the state for its control."""
    terms: dict[str, Any] = {
        "params": {"gain": 1.0, "y": dm.PerStage(0.0)},
        "stage_cost": lambda x, u, p: (x[0] - p["y"]) ** 2 + u @ u,
    }

    def readings(x0: jax.Array) -> jax.Array:
        return x0[0] * jnp.cos(DT * jnp.arange(N + 1)) + x0[1] * jnp.sin(DT * jnp.arange(N + 1))

    if not by_hand:
        ocp = problem(free_x0=True, initial_cost=lambda x, p: 0.1 * x @ x, **terms)
        mpc = dm.MPC(ocp, threads=1)
        return lambda x0, gain: mpc(jnp.zeros(2), {"gain": gain, "y": readings(x0)})
    choice = dm.OCP(
        horizon=1, nx=2, nu=2, dynamics=lambda x, u, p: u, stage_cost=lambda x, u, p: 0.1 * u @ u
    )
    mpc = dm.MPC(dm.MultiPhaseOCP([choice, problem(**terms)]), threads=1)
    return lambda x0, gain: mpc(jnp.zeros(2), (None, {"gain": gain, "y": readings(x0)}))


def free_time(by_hand: bool) -> Solve:
    """By hand, the time is a third state, which a first phase sets."""
    arrival = [dm.Constraint(lambda x, p: x[:2], 0, 0)]
    if not by_hand:
        mpc = dm.MPC(
            problem(
                params={"gain": 1.0, "T": dm.Free(6.0, lower=0.1)},
                dynamics=dm.rk4(pendulum, lambda p: p["T"] / N),
                stage_cost=lambda x, u, p: p["T"] / N * (1 + u @ u),
                terminal_constraints=arrival,
            ),
            threads=1,
        )
        return lambda x0, gain: mpc(x0, {"gain": gain})
    choice = dm.OCP(
        horizon=1,
        nx=3,
        nu=1,
        dynamics=lambda x, u, p: x.at[2].add(u[0]),
        stage_cost=lambda x, u, p: 0.0,
        u_bounds=(0.1 - 6, None),
    )
    rest = problem(
        nx=3,
        dynamics=dm.rk4(lambda x, u, p: jnp.r_[x[2] * pendulum(x, u, p), 0], 1 / N),
        stage_cost=lambda x, u, p: x[2] / N * (1 + u @ u),
        terminal_constraints=arrival,
    )
    mpc = dm.MPC(dm.MultiPhaseOCP([choice, rest]), threads=1)
    return lambda x0, gain: mpc(jnp.r_[x0, 6], (None, {"gain": gain}))


def rates(by_hand: bool) -> Solve:
    if not by_hand:
        ocp = problem(rate_cost=lambda du, p: du @ du, rate_bounds=(-0.2, 0.2))
        return plain(ocp, u_previous=np.zeros(1))
    return plain(
        problem(
            nx=3,
            dynamics=lambda x, u, p: jnp.r_[dm.rk4(pendulum, DT)(x[:2], u, p), u],
            stage_cost=lambda x, u, p: effort(x, u, p) + (u[0] - x[2]) ** 2,
            constraints=[dm.Constraint(lambda x, u, p: u - x[2], -0.2, 0.2)],
        )
    )


def integral(by_hand: bool) -> Solve:
    if not by_hand:
        return plain(problem(stage_cost=dm.Integral(effort)))
    step = dm.rk4(lambda x, u, p: jnp.r_[pendulum(x, u, p), effort(x, u, p)], DT)
    return plain(problem(stage_cost=lambda x, u, p: step(jnp.r_[x, 0], u, p)[2]))


def algebraic(by_hand: bool) -> Solve:
    """A spring that hardens. By hand, each of RK4's four extensions is a control with a row."""

    def balance(z: jax.Array, x: jax.Array) -> jax.Array:
        return z + z**3 - x[0]

    def slope(x: jax.Array, z: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        return jnp.array([x[1], p["gain"] * u[0] - z])

    def ode(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        return slope(x, dm.root(lambda z: balance(z, x), 0.0), u, p)

    def step(x: jax.Array, u: jax.Array, p: Any) -> tuple[jax.Array, jax.Array]:
        balances, extensions = [], iter(u[1:])

        def with_next_extension(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
            balances.append(balance(z := next(extensions), x))
            return slope(x, z, u, p)

        return dm.rk4(with_next_extension, DT)(x, u, p), jnp.array(balances)

    if not by_hand:
        return plain(problem(dynamics=dm.rk4(ode, DT)))
    limit = np.r_[1, np.full(4, np.inf)]
    return plain(
        problem(
            nu=5,
            dynamics=lambda x, u, p: step(x, u, p)[0],
            constraints=[dm.Constraint(lambda x, u, p: step(x, u, p)[1], 0, 0)],
            u_bounds=(-limit, limit),
        )
    )


FEATURES = {
    "free_x0 and initial_cost": estimator,
    "A Free final time": free_time,
    "rate_cost and rate_bounds": rates,
    "Integral": integral,
    "root inside rk4": algebraic,
}


def with_gradient(solve: Solve) -> Any:
    def loss(gain: jax.Array, x0: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        solution = solve(x0, gain)
        controls = jax.tree.leaves(solution.u)[-1]
        return controls[:, 0].sum(), (solution.success, solution.cost, solution.iterations)

    return jax.jit(jax.vmap(jax.grad(loss, has_aux=True), (None, 0)))


def main() -> None:
    parser = report.command(__doc__, rounds=15)
    parser.add_argument("--batch", type=report.count, default=128)
    arguments = parser.parse_args()
    report.print_machine("one thread")
    starts = np.random.default_rng(0).uniform(0.3, 1, (arguments.batch, 2))

    rows = []
    for name, feature in report.progress(list(FEATURES.items()), "Features"):
        runs = [partial(with_gradient(feature(by_hand)), 1.0, starts) for by_hand in (False, True)]
        (solved, cost, iterations), (also_solved, also_cost, also_iterations) = (
            run()[1] for run in runs
        )
        seconds = race(dict(enumerate(map(wall_time, runs))), arguments.rounds)
        rows.append(
            {
                "Feature": name,
                "Solved": f"{solved.sum()} / {also_solved.sum()}",
                "Same cost": int(np.sum(solved & also_solved & np.isclose(cost, also_cost))),
                "Iterations": f"{iterations.mean():.1f} / {also_iterations.mean():.1f}",
                "Time, ms": report.ms(seconds[0]),
                "Over that by hand": f"{seconds[0] / seconds[1]:.2f}",
            }
        )
    note = "Solve and gradient. Pairs are with the feature, and by hand."
    report.print_table(f"A pendulum, batch of {arguments.batch}, N = {N}", rows, note)


if __name__ == "__main__":
    main()
