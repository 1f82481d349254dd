"""Models from Diffrax, gymnax, interpax and MJX, against those libraries' own numbers and SciPy."""

import functools

import diffrax
import gymnax
import interpax
import jax
import jax.numpy as jnp
import lineax
import mujoco
import numpy as np
import optimistix
import pytest
import scipy.integrate
import scipy.optimize
from jax.flatten_util import ravel_pytree
from mujoco import mjx
from translation.translation_helpers import derivatives_at, expression, instructions, translated

import jax_diffmpc as dm


@pytest.fixture(autouse=True)
def _promote_ranks():
    """The libraries rely on it."""
    with jax.numpy_rank_promotion("allow"):
        yield


def assert_translates(fn, *points, true=None):
    """The values are those of JAX or of `true`, and two derivatives are those of differences."""
    ours, true = translated(fn, len(points[0])), true or jax.jit(fn)
    v, w = np.random.default_rng(0).normal(size=(2, len(points[0])))

    def flat(z):
        return np.concatenate([np.ravel(y) for y in jax.tree.leaves(true(z))])

    def along(fn, z, direction, h=1e-4):
        return (fn(z + h * direction) - fn(z - h * direction)) / (2 * h)

    for z in np.array(points):
        value, first, second = ours(z, v, w)
        np.testing.assert_allclose(value, flat(z), rtol=1e-11, atol=1e-12)
        np.testing.assert_allclose(first, along(flat, z, v), rtol=1e-5, atol=1e-6)
        curvature = along(lambda z: along(flat, z, v), z, w)
        np.testing.assert_allclose(second, curvature, rtol=1e-4, atol=1e-5)


def refusal(fn, size):
    """The remedy, from a message that names a line of this file."""
    with pytest.raises(dm.TranslationError) as caught:
        expression(fn, size)
    _, place, _, remedy = str(caught.value).splitlines()
    assert place.startswith(f"  at {__file__}:")
    return remedy


def assert_solves_like_scipy(dynamics, x0, nu, value, target=0.0, limit=1.5, effort=0.01):
    """Compares the controls with single shooting, and their slope in the one parameter too."""

    def cost(x, u):
        return jnp.sum((x - target) ** 2) + effort * u @ u

    ocp = dm.OCP(
        horizon=4,
        nx=len(x0),
        nu=nu,
        params=value,
        dynamics=dynamics,
        stage_cost=lambda x, u, p: cost(x, u),
        u_bounds=(-limit, limit),
    )
    mpc, x0, step = dm.MPC(ocp, tol=1e-10), jnp.array(x0), jax.jit(dynamics)

    def costs(controls, p):
        """Residuals, whose Jacobian SciPy takes by differences."""
        x, parts = np.asarray(x0), []
        for u in controls.reshape(-1, nu):
            parts += [x - target, np.sqrt(effort) * u]
            x = np.asarray(step(x, u, p))
        return np.concatenate(parts)

    def shoot(p):
        options = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-13, "method": "dogbox"}
        start, bounds = np.zeros(4 * nu), (-limit, limit)
        return scipy.optimize.least_squares(costs, start, "3-point", bounds, args=(p,), **options).x

    assert mpc(x0, value).success
    np.testing.assert_allclose(mpc(x0, value).u.ravel(), shoot(value), atol=1e-6)
    h = 1e-3 * value
    slope = (shoot(value + h) - shoot(value - h)) / (2 * h)
    assert np.abs(slope).max() > 1e-3
    ours = jax.jacrev(lambda p: mpc(x0, p).u.ravel())(value)
    np.testing.assert_allclose(ours, slope, atol=1e-3 * np.abs(slope).max())


# Diffrax

POINT = [0.4, -0.3, 0.7, 1.3]  # The state, the control and the mass.
HEUN, ADAPTIVE = diffrax.Heun(), diffrax.PIDController(rtol=1e-4, atol=1e-4)


def field(t, y, args):
    u, mass = args
    return jnp.array([y[1], (u * jnp.cos(t) - jnp.sin(y[0])) / mass])


def integrate(z, solver, t1=0.2, dt0=0.1, term=field, **options):
    term, args = diffrax.ODETerm(term), (z[2], z[3])
    return diffrax.diffeqsolve(term, solver, 0.0, t1, dt0, z[:2], args, **options).ys


def by_hand(z, tableau):
    y, h = z[:2], 0.1
    for t in 0.0, h:
        slopes = [h * field(t, y, z[2:])]
        for row, c in zip(tableau.a_lower, tableau.c, strict=True):
            slopes.append(h * field(t + c * h, y + row @ jnp.stack(slopes), z[2:]))
        y = y + tableau.b_sol @ jnp.stack(slopes)
    return y


def test_euler():
    assert_translates(lambda z: integrate(z, diffrax.Euler()), POINT)
    assert instructions(lambda z: integrate(z, diffrax.Euler()), 4) < 30


@pytest.mark.parametrize("name", ["Heun", "Midpoint", "Ralston", "Bosh3", "Tsit5", "Dopri5"])
def test_explicit_solvers_are_as_small_as_by_hand(name):
    solver = getattr(diffrax, name)()
    fn = functools.partial(integrate, solver=solver)
    written = functools.partial(by_hand, tableau=solver.tableau)
    assert_translates(fn, POINT, true=jax.jit(written))
    assert instructions(fn, 4) <= 1.1 * instructions(written, 4)


OPTIONS = {
    "step to": {"dt0": None, "stepsize_controller": diffrax.StepTo(np.array([0, 0.03, 0.2]))},
    "a short last step": {"dt0": 0.15},
    "backwards": {"t1": -0.2, "dt0": -0.1},
    "save at": {"saveat": diffrax.SaveAt(t0=True, ts=np.array([0.03, 0.1, 0.17]))},
    "save steps": {"saveat": diffrax.SaveAt(steps=True), "max_steps": 2},
    "no throw": {"throw": False, "max_steps": None, "adjoint": diffrax.ForwardMode()},
    "direct": {"adjoint": diffrax.DirectAdjoint()},
    "backsolve": {"adjoint": diffrax.BacksolveAdjoint()},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_diffrax_options(name):
    assert_translates(lambda z: integrate(z, diffrax.Heun(), **OPTIONS[name]), POINT)


def test_diffrax_under_vmap():
    assert_translates(lambda z: jax.vmap(integrate, (0, None))(z + np.eye(2, 4), HEUN), POINT)


def test_diffrax_as_dynamics():
    def dynamics(x, u, mass):
        return integrate(jnp.hstack([x, u, mass]), diffrax.Tsit5())[-1]

    assert_solves_like_scipy(dynamics, [0.4, 0.1], 1, 1.3)


def test_adaptive_steps_and_events_are_refused():
    event = diffrax.Event(lambda t, y, args, **_: y[0])
    assert "ConstantStepSize" in refusal(
        lambda z: integrate(z, HEUN, stepsize_controller=ADAPTIVE), 4
    )
    assert "no `event`" in refusal(lambda z: integrate(z, diffrax.Euler(), event=event), 4)


def test_the_line_is_the_users_although_diffrax_is_cached():
    def looping(t, y, args):
        return jax.lax.while_loop(lambda y: y[0] < 1, jnp.exp, y)

    def solve(term, **options):
        term, solver = diffrax.ODETerm(term), diffrax.Euler()
        return functools.partial(diffrax.diffeqsolve, term, solver, 0.0, 0.2, 0.1, **options)

    short, inner = solve(field, args=(1.0, 1.0), max_steps=1), solve(looping)
    with pytest.raises(dm.TranslationError, match=r"\n +expression\(lambda first"):
        expression(lambda first: short(first).ys, 2)
    with pytest.raises(dm.TranslationError, match=r"\n +expression\(lambda second"):
        expression(lambda second: short(second).ys, 2)
    with pytest.raises(dm.TranslationError, match=r"while_loop\(lambda y.*\nUse `lax.scan`"):
        expression(lambda z: inner(z).ys, 2)


def test_too_few_steps_are_refused_in_diffraxs_words():
    assert "`max_steps`" in refusal(lambda z: integrate(z, diffrax.Euler(), max_steps=1), 4)


def test_a_traced_step_length_needs_rescaled_time():
    def direct(z):
        return integrate(z, HEUN, t1=z[4], dt0=z[4] / 2)

    def rescaled(z):
        dt = z[4]
        return integrate(z, HEUN, 1.0, 0.5, lambda s, y, args: dt * field(dt * s, y, args))

    assert "dt * f(t0 + dt * s, y, args)" in refusal(direct, 5)
    assert_translates(rescaled, [*POINT, 0.3], true=jax.jit(direct))


def test_an_implicit_solver_needs_collocation():
    solver = diffrax.ImplicitEuler(root_finder=optimistix.Newton(1e-12, 1e-12))
    assert "dm.collocation" in refusal(lambda z: integrate(z, solver), 4)

    def ode(x, u, p):
        return field(0.0, x, (u[0], 1.3))

    dynamics = dm.collocation(ode, 0.2, degree=4)
    ocp = dm.OCP(horizon=1, nx=2, nu=1, dynamics=dynamics, stage_cost=lambda x, u, p: u @ u)
    flow = scipy.integrate.solve_ivp(lambda t, x: ode(x, [0], None), (0, 0.2), POINT[:2], rtol=1e-9)
    np.testing.assert_allclose(dm.MPC(ocp)(jnp.array(POINT[:2])).x[1], flow.y[:, -1], atol=1e-6)


def test_optimistix_needs_a_custom_root():
    def iterated(z):
        solver = optimistix.Newton(1e-14, 1e-14)
        return optimistix.root_find(lambda y, a: y**3 + y - a, solver, jnp.ones(()), z[0]).value

    def newton(f, y):
        return jax.lax.fori_loop(0, 8, lambda _, y: y - f(y) / jax.grad(f)(y), y)

    def fixed(z):
        return jax.lax.custom_root(lambda y: y**3 + y - z[0], 1.0, newton, lambda g, y: y / g(1.0))

    assert "lax.custom_root" in refusal(iterated, 1)
    assert_translates(fixed, [0.7], true=jax.jit(iterated))


def test_lineax_needs_jaxs_solve():
    def theirs(z):
        return lineax.linear_solve(lineax.MatrixLinearOperator(z.reshape(2, 2)), z[:2]).value

    assert "jnp.linalg.solve" in refusal(theirs, 4)
    assert_translates(lambda z: jnp.linalg.solve(z.reshape(2, 2), z[:2]), POINT, true=theirs)


# gymnax


def environment(name, method="step_env"):
    """The step as a function of the state and the action in one vector, and a point for it."""
    env, params = gymnax.make(name)
    state = jax.eval_shape(env.reset_env, jax.random.key(0), params)[1]
    flat, unravel = ravel_pytree(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), state))
    space = env.action_space(params)

    def step(z):
        state, action = unravel(z[: flat.size]), z[flat.size :].reshape(space.shape)
        if name == "Acrobot-v1":
            action = action.astype(int)
        return getattr(env, method)(jax.random.key(0), state, action, params)[:3]

    return step, np.linspace(0.01, 0.06, flat.size + int(np.prod(space.shape)))


@pytest.mark.parametrize(
    "name",
    ["Pendulum-v1", "MountainCarContinuous-v0", "CartPole-v1", "Reacher-misc", "Swimmer-misc"],
)
def test_gymnax_steps_have_their_true_derivatives(name):
    assert_translates(*environment(name))


@pytest.mark.parametrize("with_gradients", [False, True])
def test_gymnax_as_dynamics(with_gradients):
    env, params = gymnax.make("Pendulum-v1")
    env = env.with_transition_gradients() if with_gradients else env
    _, start = env.reset_env(jax.random.key(0), params)

    def dynamics(x, u, mass):
        state = start.replace(theta=x[0], theta_dot=x[1])
        _, state, *_ = env.step_env(jax.random.key(0), state, u, params.replace(m=mass))
        return jnp.array([state.theta, state.theta_dot])

    assert_solves_like_scipy(dynamics, [0.1, 0.2], 1, 1.2)


def test_a_users_own_stop_after_gymnax_is_still_refused():
    step, point = environment("Pendulum-v1")
    assert "remove it" in refusal(lambda z: jax.lax.stop_gradient(step(z)), point.size)


def test_gymnaxs_random_numbers_are_refused():
    step, point = environment("Pendulum-v1", "step")
    assert "Call `env.step_env`" in refusal(step, point.size)
    step, point = environment("Acrobot-v1")
    assert "without the draw" in refusal(step, point.size)


# interpax

GRID, ACROSS = np.array([-1.0, -0.6, 0.0, 0.3, 0.8, 1.5]), np.linspace(-1, 1, 5)
CURVE, SURFACE = np.sin(2 * GRID), np.sin(np.add.outer(2 * GRID, ACROSS**2))


@pytest.mark.parametrize("method", ["linear", "cubic", "cubic2", "monotonic"])
def test_interpax_curves(method):
    assert_translates(lambda z: interpax.interp1d(z, GRID, CURVE, method), [-0.8, 0.1], [0.5, 1.2])


@pytest.mark.parametrize("method", ["linear", "cubic"])
def test_interpax_surfaces(method):
    surface = interpax.Interpolator2D(GRID, ACROSS, SURFACE, method)
    assert_translates(lambda z: surface(z[0], z[1]), [-0.8, 0.1], [1.2, -0.7])


def test_outside_interpaxs_grid():
    assert np.isnan(derivatives_at(lambda z: interpax.interp1d(z, GRID, CURVE), 2.0)[0])
    assert_translates(lambda z: interpax.interp1d(z, GRID, CURVE, extrap=True), [2.0, -1.5])


def test_traced_values_need_a_local_spline():
    def curve(method):
        return lambda z: interpax.interp1d(z[0], GRID, jnp.sin(z[1] * GRID), method)

    assert '"cubic"' in refusal(curve("cubic2"), 2)
    assert_translates(curve("cubic"), [0.1, 2.0])


def test_interpax_in_dynamics():
    def dynamics(x, u, height):
        return x + 0.2 * (u - interpax.interp1d(x, GRID, height * CURVE, "cubic", extrap=True))

    assert_solves_like_scipy(dynamics, [0.7], 1, 0.8, target=-0.2)


# MJX

LIMITED = 'range="-60 60"'
FREE, AT_A_LIMIT = [0.3, 0.2, 0.1, 0.5, 1.0, -1.0], [1.1, 0.2, 1.0, -0.5, 1.0, 1.0]


def arm(option="", joint=""):
    return mujoco.MjModel.from_xml_string(f"""
        <mujoco>{option}
          <default>
            <geom type="capsule" size="0.04" contype="0"/>
            <joint axis="0 1 0" damping="0.1" {joint}/>
          </default>
          <worldbody><body><joint name="a"/><geom fromto="0 0 0 0 0 -0.5"/>
            <body pos="0 0 -0.5"><joint name="b"/><geom fromto="0 0 0 0 0 -0.4"/></body>
          </body></worldbody>
          <actuator><motor joint="a"/><motor joint="b"/></actuator>
        </mujoco>""")


def in_mjx(model):
    model, data = mjx.put_model(model), mjx.make_data(model)

    def step(z, damping=0.1):
        damped = model.replace(dof_damping=jnp.full(2, damping))
        after = mjx.step(damped, data.replace(qpos=z[:2], qvel=z[2:4], ctrl=z[4:]))
        return jnp.concatenate([after.qpos, after.qvel])

    return step


def in_mujoco(model):
    """The C library, which shares no code with MJX."""

    def step(z):
        data = mujoco.MjData(model)
        data.qpos, data.qvel, data.ctrl = np.split(z, 3)
        mujoco.mj_step(model, data)
        return np.concatenate([data.qpos, data.qvel])

    return step


@pytest.mark.parametrize("integrator", ["RK4", "implicitfast"])
def test_mjx_integrators(integrator):
    model = arm(f'<option timestep="0.02" integrator="{integrator}"/>')
    assert_translates(in_mjx(model), FREE, true=in_mujoco(model))


def test_mjx_constraints_need_one_iteration_or_none():
    remedy = refusal(in_mjx(arm(joint=LIMITED)), 6)
    once = '<option iterations="1" ls_iterations="4"/>'
    never = '<option><flag constraint="disable"/></option>'
    assert once in remedy
    assert never in remedy
    assert_translates(in_mjx(arm(once, LIMITED)), FREE, AT_A_LIMIT)
    assert_translates(in_mjx(arm(never, LIMITED)), AT_A_LIMIT, true=in_mujoco(arm()))


def test_mjx_as_dynamics():
    step = in_mjx(arm('<option timestep="0.05" iterations="1" ls_iterations="4"/>', LIMITED))
    assert_solves_like_scipy(
        lambda x, u, p: step(jnp.concatenate([x, u]), p), [0.1, -0.1, 0.0, 0.0], 2, 0.2
    )
