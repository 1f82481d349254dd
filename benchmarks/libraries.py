"""One model from each of MJX, Diffrax, gymnax and interpax, under the same controller."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jax_diffmpc as dm
from benchmarks.harness import report
from benchmarks.harness.ours import Ours
from benchmarks.harness.timing import timed
from benchmarks.problems import Benchmark

with report.silence():  # MJX prints which of its optional back ends are missing.
    import diffrax
    import gymnax
    import interpax
    import mujoco
    from mujoco import mjx

# The dynamics, which have one parameter, and the sizes of x and u.
Model = tuple[Callable[..., jax.Array], int, int]

ARM = """
<mujoco>
  <option timestep="0.05"/>
  <default>
    <joint axis="0 1 0" damping="0.1" armature="0.05"/>
    <geom type="capsule" size="0.03" mass="0.5" contype="0"/>
  </default>
  <worldbody><body><joint name="shoulder"/><geom fromto="0 0 0 0 0 -0.5"/>
    <body pos="0 0 -0.5"><joint name="elbow"/><geom fromto="0 0 0 0 0 -0.4"/></body>
  </body></worldbody>
  <actuator><motor joint="shoulder"/><motor joint="elbow"/></actuator>
</mujoco>
"""


def mjx_arm() -> Model:
    model = mjx.put_model(mujoco.MjModel.from_xml_string(ARM))
    data = mjx.make_data(model)

    def dynamics(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        damped = model.replace(dof_damping=p["scale"] * model.dof_damping)
        after = mjx.step(damped, data.replace(qpos=x[:2], qvel=x[2:], ctrl=u))
        return jnp.concatenate([after.qpos, after.qvel])

    return dynamics, 4, 2


def diffrax_pendulum() -> Model:
    def dynamics(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        term = diffrax.ODETerm(lambda t, y, u: jnp.array([y[1], u[0] - p["scale"] * jnp.sin(y[0])]))
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 0.1, 0.05, x, args=u).ys[-1]

    return dynamics, 2, 1


def gymnax_pendulum() -> Model:
    env, params = gymnax.make("Pendulum-v1")
    _, start = env.reset(jax.random.key(0), params)

    def dynamics(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        state = start.replace(theta=x[0], theta_dot=x[1])
        _, state, *_ = env.step_env(jax.random.key(0), state, u, params.replace(m=p["scale"]))
        return jnp.array([state.theta, state.theta_dot])

    return dynamics, 2, 1


def interpax_force() -> Model:
    grid = np.linspace(-1, 1, 20)
    force = interpax.Interpolator2D(grid, grid, np.sin(np.add.outer(grid, grid)), extrap=True)

    def ode(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        return jnp.array([x[1], u[0] - p["scale"] * force(x[0], x[1])])

    return dm.rk4(ode, 0.1), 2, 1


MODELS = {
    "MJX, arm of two links": mjx_arm,
    "Diffrax, two steps of Tsit5": diffrax_pendulum,
    "gymnax, Pendulum": gymnax_pendulum,
    "interpax, 20 x 20 bicubic in RK4": interpax_force,
}


def regulator(name: str, model: Model, batch: int, horizon: int) -> Benchmark:
    dynamics, nx, nu = model
    ocp = dm.OCP(
        horizon=horizon,
        nx=nx,
        nu=nu,
        params={"scale": 1.0},
        dynamics=dynamics,
        stage_cost=lambda x, u, p: x @ x + 0.1 * u @ u,
        u_bounds=(-1.9, 1.9),
    )
    return Benchmark(name, ocp, np.random.RandomState(0).uniform(-0.2, 0.2, (batch, nx)), {})


def measure(name: str, batch: int, horizon: int, rounds: int) -> report.Row:
    model = MODELS[name]()
    building, ours = timed(lambda: Ours(regulator(name, model, batch, horizon)))
    solve, both = ours.time(rounds)
    ours.check_gradient()
    return {
        "Model": name,
        "Build, s": report.figure(building),
        "Solve, ms": report.ms(solve),
        "With gradient, ms": report.ms(both),
        "Mean iterations": f"{ours.outcome().iterations.mean():.1f}",
    }


def main() -> None:
    parser = report.command(__doc__)
    parser.add_argument("--batch", type=report.count, default=128)
    parser.add_argument("--horizon", type=report.count, default=20)
    arguments = parser.parse_args()
    report.print_machine("one thread")

    settings = arguments.batch, arguments.horizon, arguments.rounds
    rows = [measure(name, *settings) for name in report.progress(list(MODELS), "libraries")]
    title = f"Models from other libraries, batch of {arguments.batch}, N = {arguments.horizon}"
    report.print_table(
        title, rows, "The build includes the time that JAX takes to trace the model."
    )


if __name__ == "__main__":
    main()
