"""Collocation finds one root, the same in the solver and in the simulator, in any units."""

from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    assert_identical,
    assert_jacobian,
    assert_near,
    assert_solved,
    assert_status,
    differences,
    row,
)

import jax_diffmpc as dm
from jax_diffmpc.terms.integrators import Integrator, Step, collocation_tableau

HORIZON = 20
STEADY = np.array([0.5, 350])


def reactor_slopes(x, coolant, exp):
    rate = 7.2e10 * exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - rate, 350 - x[1] + 209 * rate + 2.09 * (coolant - x[1])]


def reactor(x, u, p):
    """A concentration and a temperature. From 370 K or so, it ignites within 0.05 minutes."""
    return jnp.array(reactor_slopes(x, u[0], jnp.exp))


def reactor_cost(x, u, p=None):
    return 100 * (x[0] - 0.5) ** 2 + 0.01 * (x[1] - 350) ** 2 + 0.001 * (u[0] - 300) ** 2


@cache
def reactor_mpc(dt=0.05, steps=1, degree=3, scheme="radau"):
    step = dm.collocation(reactor, dt, steps, degree=degree, scheme=scheme)
    bounds = (250, 350)
    return dm.MPC(
        dm.OCP(horizon=HORIZON, nx=2, nu=1, dynamics=step, stage_cost=reactor_cost, u_bounds=bounds)
    )


def ipopt_controls(x0, dt, steps, degree, scheme):
    """The reactor's optimum, with the nodes as variables."""
    slopes, end, _ = ca.collocation_coeff(ca.collocation_points(degree, scheme))
    opti, x, cost = ca.Opti(), ca.DM(x0), 0
    u = opti.variable(HORIZON)
    opti.subject_to(opti.bounded(250, u, 350))
    for k in range(HORIZON):
        cost += reactor_cost(x, u[k])
        for _ in range(steps):
            nodes, after = opti.variable(2, degree), opti.variable(2)
            opti.set_initial(ca.horzcat(nodes, after), ca.repmat(x0, 1, degree + 1))
            rates = [ca.vcat(reactor_slopes(node, u[k], ca.exp)) for node in ca.horzsplit(nodes)]
            opti.subject_to(ca.horzcat(x, nodes) @ slopes == dt / steps * ca.hcat(rates))
            opti.subject_to(ca.horzcat(x, nodes) @ end == after)
            x = after
    opti.minimize(cost)
    quiet = {"print_time": False, "show_eval_warnings": False, "expand": True}
    opti.solver("ipopt", quiet, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    return opti.solve().value(u)


@dataclass
class InUnits(Integrator):
    """Multiplies the states by the parameters for the integrator alone, not for the SQP."""

    inner: Integrator

    def step(self, stage):
        units = stage.coefficient(lambda p: p, "units", stage.x.numel())

        def ode(fn):
            return lambda x: ca.substitute(stage.ode(fn)(stage.x), stage.x, x)

        scaled = SimpleNamespace(
            x=units * stage.x, ode=ode, coefficient=stage.coefficient, root=stage.root
        )
        return Step(self.inner.step(scaled).next_state / units, [])


def both_steps(ode, nx, dt, **options):
    """The solver's step and the simulator's, as functions of (x, u, units)."""
    step = dm.collocation(lambda x, u, units: units * ode(x / units, u, None), dt, **options)
    cost = {"stage_cost": lambda x, u, p: u[0] ** 2}
    mpc = dm.MPC(dm.OCP(horizon=1, nx=nx, nu=1, params=np.ones(nx), dynamics=InUnits(step), **cost))

    def solve(x, u, units):
        solution = mpc(x, units, u0=u)
        return jnp.where(solution.success, solution.x[1], np.nan)

    return solve, lambda x, u, units: step(units * x, u, units) / units


def in_all_units(step, starts, controls):
    """The next states, with each state as it is, 1e9 times larger and 1e9 times smaller."""
    starts = np.array(starts, float)
    nx = starts.shape[1]
    units = np.stack(np.meshgrid(*[[1, 1e9, 1e-9]] * nx), -1).reshape(-1, nx)
    controls = np.broadcast_to(np.array(controls, float), len(starts))[:, None]
    over_starts = jax.vmap(step, (0, 0, None))
    return np.array(jax.jit(jax.vmap(over_starts, (None, None, 0)))(starts, controls, units))


def assert_everywhere(ode, dt, starts, controls, expected=None, tolerance=1e-9, **options):
    """Both steps give `expected` in all units. It defaults to the first of the results."""
    for step in both_steps(ode, len(starts[0]), dt, **options):
        results = in_all_units(step, starts, controls)
        expected = results[0] if expected is None else expected
        for state in range(len(starts[0])):
            wanted = np.broadcast_to(expected, results.shape)
            assert_near(results[..., state], wanted[..., state], tolerance)


@pytest.mark.parametrize(
    ("x0", "method"),
    [
        ([0.4, 380], (0.05, 1, 3, "radau")),
        ([0.6, 380], (0.05, 1, 3, "radau")),
        ([0.4, 370], (0.05, 1, 1, "radau")),
        ([0.4, 380], (0.05, 2, 2, "legendre")),
    ],
)
def test_a_reactor_that_ignites(x0, method):
    solution = reactor_mpc(*method)(np.array(x0, float))
    assert_solved(solution)
    assert_near(solution.u[:, 0], ipopt_controls(x0, *method), 1e-5)


def test_derivatives_through_an_ignition():
    def result(change):
        solution = reactor_mpc()(np.array([0.4, 380]) + np.array([0.1, 10]) * change)
        return jnp.append(solution.x / STEADY[None], solution.cost / 100)

    assert_jacobian(result, np.zeros(2), differences(result, np.zeros(2)), 1e-5)


def test_solutions_keep_to_the_simulators_branch_and_ignore_their_neighbours():
    starts = np.array([[c, t] for c in (0.1, 0.4, 0.6, 0.9) for t in (340.0, 360, 370, 380, 440)])
    run = jax.jit(jax.vmap(reactor_mpc()))
    whole = run(starts)
    assert_solved(whole)
    simulate = jax.jit(jax.vmap(jax.vmap(dm.collocation(reactor, 0.05))))
    x = np.array(whole.x)
    assert_near(np.array(simulate(x[:, :-1], whole.u)) / STEADY, x[:, 1:] / STEADY)
    order = np.random.default_rng(0).permutation(len(starts))
    assert_identical(run(starts[order]), row(whole, order))


@pytest.mark.parametrize("rti", [False, True])
def test_a_guess_on_another_branch_is_not_kept(rti):
    """The step from 0 has a low root for u < 0.385, and a high one for u > -0.385."""
    step = dm.collocation(lambda x, u, p: u + x - ((x - 1) ** 3 - (x - 1)), 1.0, degree=1)
    cost = {"stage_cost": lambda x, u, p: (u[0] - p) ** 2}
    ocp = dm.OCP(horizon=1, nx=1, nu=1, params=0.0, dynamics=step, **cost)
    high, low = (np.sort(np.roots([1, 0, -1, -u]).real) + 1 for u in (0.39, 0.3))
    before = dm.MPC(ocp)(np.zeros(1), 0.39)
    assert_near(before.x[1, 0], high[-1])
    after = dm.MPC(ocp, rti=rti)(np.zeros(1), 0.3, guess=before)
    assert_solved(after)
    if rti:  # the state is the linearisation's, and the gap to the low root is its residual
        assert_near(after.residual, after.x[1, 0] - low[0])
    else:
        assert_near(after.x[1, 0], low[0])


def test_implicit_euler_takes_the_root_that_the_ode_heads_for():
    """Without a concentration, the roots are the crossings of a curve, which a fine grid finds."""

    def heating(t):
        rate = 7.2e10 * jnp.exp(-8750 / t)
        return 350 - t + 209 * rate / (1 + rate) - 60

    starts, grid = np.linspace(300, 520, 45), np.arange(0, 200, 1e-3)
    expected = []
    for start in starts:
        ahead = start + np.sign(heating(start)) * grid
        residual = np.array(ahead - start - 5 * heating(ahead))
        expected.append([ahead[np.argmax(residual * residual[0] <= 0)]])
    assert_everywhere(lambda x, u, p: heating(x), 5, starts[:, None], 0, expected, 1e-5, degree=1)


def test_the_reactors_roots_in_any_units():
    starts = [[c, t] for c in (0, 0.3, 0.55, 0.8) for t in (330, 355, 370, 385, 420)]
    assert_everywhere(reactor, 0.2, starts, 250, steps=2, degree=2, scheme="legendre")


def test_derivatives_of_a_step_in_any_units():
    start, coolant, expected = np.array([0.8, 370]), np.array([250.0]), None
    for step in both_steps(reactor, 2, 0.05):

        def relative(change, step=step):
            return step(start * (1 + change), coolant, np.array([1e9, 1e-9])) / STEADY

        if expected is None:
            expected = differences(relative, np.zeros(2), 1e-7)
        assert_jacobian(relative, np.zeros(2), expected)


def test_an_imported_dae_ignites_as_its_ode_does():
    """The equations come in another order than their unknowns, and with the other sign."""
    try:
        problem = dm.acados.import_acados().AcadosOcp()
    except ImportError:
        pytest.skip("acados is not installed")
    model, options = problem.model, problem.solver_options
    xdot, x, u, z = model.xdot, model.x, model.u, model.z = [
        ca.SX.sym("v", n) for n in (2, 2, 1, 1)
    ]
    consumption, heating = reactor_slopes(x, u, ca.exp)
    model.f_impl_expr = ca.vertcat(z - heating, consumption - xdot[0], xdot[1] - z)
    problem.cost.cost_type, model.cost_expr_ext_cost = "EXTERNAL", u**2
    problem.constraints.x0, options.tf, options.integrator_type = STEADY, 0.05, "IRK"
    options.collocation_type, options.sim_method_num_stages = "GAUSS_RADAU_IIA", 3
    if hasattr(options, "N_horizon"):
        options.N_horizon = 1
    else:
        problem.dims.N = 1
    ocp = dm.acados.from_ocp(problem)
    start, coolant = np.array([0.8, 370]), np.array([250.0])
    solution = dm.MPC(ocp)(start, u0=coolant)
    assert_solved(solution)
    assert_near(solution.x[1] / STEADY, reactor_mpc()(start, u0=coolant).x[1] / STEADY)


def test_stiff_kinetics_from_states_that_are_zero():
    def robertson(x, u, p):
        first, second, back = 0.04 * x[0], 3e7 * x[1] ** 2, 1e4 * x[1] * x[2]
        return jnp.array([back - first, first - second - back, second])

    at_time_four = [0.9055187, 2.240476e-5, 0.09445892]
    assert_everywhere(robertson, 4, [[1, 0, 0], [0, 0, 0]], 0, [at_time_four, [0, 0, 0]], 1e-4)


def test_rounding_noise_at_an_equilibrium_at_the_origin():
    def deviation(x, u, p):
        return reactor(STEADY + x, 300 + u, p) - reactor(STEADY, np.array([300.0]), p)

    starts = np.outer([0, 1e-300, 1e-30, 1e-17, 1e-15, 1e-14], [1, -3])
    assert_everywhere(deviation, 0.5, starts, 0, np.zeros(2), 1e-11)


def test_a_step_beyond_the_schemes_pole():
    """Implicit Euler's path for x' = 2 x runs to infinity half way, yet the step has a root."""

    def ode(x, u, p):
        return jnp.array([2 * x[0], -u[0] * x[1] ** 2])

    assert_everywhere(ode, 1, [[1, 2], [1, 2]], [0, 1], [[-1, 2], [-1, 1]], degree=1)


def monod_path(start, saturation, dt):
    """The end of a fine continuation in the step's length, for the bioreactor below."""
    a, w, yields = collocation_tableau(3, "radau")[0], np.zeros(3), np.array([1, -2])
    for h in np.linspace(0, dt, 2001)[1:]:
        for _ in range(4):
            mass, food = (start + np.outer(w, yields)).T
            share = food / (saturation + food)
            slope = share - 2 * mass * saturation / (saturation + food) ** 2
            w -= np.linalg.solve(np.eye(3) - h * a * slope, w - h * a @ (mass * share))
    return start + w[-1] * yields


@pytest.mark.parametrize(
    "share",
    [lambda s: s / (0.01 + s), lambda s: s * (0.01 + s) * (0.01 + s) ** -2],
    ids=["quotient", "even power"],
)
def test_a_pole_of_the_model_is_not_leapt(share):
    """The rate is nearly linear on both sides of its pole, and has a root on the far side too."""

    def bioreactor(x, u, p):
        return x[0] * share(x[1]) * jnp.array([1, -2])

    starts = np.array([[0.67, 0.34], [1, 0.2], [0.1, 1]])
    assert_everywhere(bioreactor, 1, starts, 0, [monod_path(x, 0.01, 1) for x in starts])


def test_denominators_that_change_sign_harmlessly():
    """The third state passes zero in a sinc, beside a true pole. Then it jumps there."""

    def ode(x, u, p):
        rate = x[0] * x[1] / (0.01 + x[1])
        return jnp.array([rate, -2 * rate, -jnp.sinc(x[2]) - 1])

    def jump(x, u, p):
        return -2 - jnp.abs(x) / x

    nodes, weights = np.polynomial.legendre.leggauss(16)  # sinc as an integral has no denominator
    alone = dm.collocation(
        lambda x, u, p: -jnp.cos(x * np.pi * nodes) @ weights[:, None] / 2 - 1, 1
    )
    expected = np.append(monod_path([0.67, 0.34], 0.01, 1), jax.jit(alone)(np.array([0.2]), None))
    assert_everywhere(ode, 1, [[0.67, 0.34, 0.2]], 0, [expected])
    assert_everywhere(jump, 1, [[0.5]], 0, [[-0.5]], degree=1)


def test_a_step_without_a_root_fails():
    def ode(x, u, p):
        """Escapes to infinity, or jumps across zero."""
        return jnp.where(u == 0, x**2, -2 * jnp.sign(x))

    for step in both_steps(ode, 1, 1.0, degree=1):
        assert np.isnan(in_all_units(step, [[1], [1]], [0, 1])).all()
    step = dm.collocation(ode, 1.0, degree=1)
    ocp = dm.OCP(horizon=2, nx=1, nu=1, dynamics=step, stage_cost=lambda x, u, p: u[0] ** 2)
    assert_status(dm.MPC(ocp)(np.ones(1)), dm.Status.NOT_FINITE)


def test_the_simulator_in_single_precision():
    step, start, coolant = dm.collocation(reactor, 0.05), np.array([0.8, 370]), np.array([250.0])
    with jax.enable_x64(False):
        single = jax.jit(step)(start, coolant)
    assert single.dtype == np.float32
    assert_near(np.array(single) / STEADY, reactor_mpc()(start, u0=coolant).x[1] / STEADY, 1e-4)


def test_the_simulator_takes_a_mass_matrix():
    def ode(x, u, p):
        return jnp.linalg.solve(jnp.diag(2 + x**2), u - x)

    x, u = jnp.array([1.0, 0.0]), jnp.ones(1) / 2
    found = jax.jit(dm.collocation(ode, 0.1))(x, u, None)
    np.testing.assert_allclose(found, dm.rk4(ode, 0.1, steps=2)(x, u, None), atol=1e-8)
