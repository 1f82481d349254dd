"""Kinks together with the other features, each against the same problem with soft rows."""

import zlib
from dataclasses import replace

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from rescaling import draw_units, rescaled
from support import X0, assert_near, assert_solved, assert_status, jacobians, states

import jax_diffmpc as dm
from benchmarks.classics.kinked import l1_tracking


def ode(x, u, p):
    return ca.vertcat(x[1], u - ca.sin(x[0]))


def fuel(restated, **changes):
    def cost(x, u, p):
        return ca.sumsqr(x) + 0.1 * u**2 + (0 if restated else p * ca.fabs(u))

    arguments = {
        "horizon": 15,
        "nx": 2,
        "nu": 1,
        "params": 1.0,
        "dynamics": dm.rk4(ode, 0.2),
        "stage_cost": cost,
        "u_bounds": (-1, 1),
        "constraints": [dm.Constraint(lambda x, u, p: u, 0, 0, soft=dm.Soft(lambda p: p))]
        * restated,
        "language": "casadi",
    }
    return dm.OCP(**arguments | changes)


def closed_loop(mpc, p):
    def step(carry, _):
        solution = mpc(carry[0], p, guess=carry[1])
        return (solution.x[1], solution.shift()), solution.u[0]

    return jax.lax.scan(step, (jnp.asarray(X0), mpc(X0, p)), length=10)[1]


def in_phases(restated, p):
    phases = [fuel(restated, horizon=6), fuel(restated, horizon=8, u_bounds=(-0.5, 0.5))]
    return dm.MPC(dm.MultiPhaseOCP(phases))(X0, [p, 2 * p]).u


USES = {
    "u0": lambda r, p: dm.MPC(fuel(r))(X0, p, u0=jnp.array([0.3 * p])).cost,
    "u0 on the kink": lambda r, p: dm.MPC(fuel(r))(X0, p, u0=np.zeros(1)).u,
    "phases": in_phases,
    "collocation": lambda r, p: dm.MPC(fuel(r, dynamics=dm.collocation(ode, 0.2)))(X0, p).u,
    "closed loop": lambda r, p: closed_loop(dm.MPC(fuel(r)), p),
    "real time": lambda r, p: closed_loop(dm.MPC(fuel(r), rti=True), p),
    "callback": lambda r, p: dm.MPC(fuel(r), transport="callback")(X0, p).u,
    "nominal": lambda r, p: dm.MPC(fuel(r), nominal=dm.Ipopt(max_iter=50))(X0, p).u,
    "Gauss-Newton": lambda r, p: dm.MPC(fuel(r), hessian="gauss_newton")(X0, p).u,
}


@pytest.mark.parametrize("name", USES)
def test_it_does_what_soft_rows_do(name):
    def results(restated):
        return jax.jit(lambda p: jax.jvp(lambda p: USES[name](restated, p), (p,), (1.0,)))(1.0)

    assert_near(results(False), results(True))


@pytest.mark.parametrize("decades", [3, 8])
def test_any_units_give_the_same_answer(decades, qp_solver):
    kinked = fuel(
        False,
        dynamics=dm.rk4(lambda x, u, p: ode(x, u - ca.fmax(x[0] - 0.2, 0), p), 0.2),
        constraints=[dm.Constraint(lambda x, u, p: ca.fabs(u) + ca.fabs(x[1]), upper=1.3)],
    )
    units = draw_units(np.random.default_rng(zlib.crc32(qp_solver.encode())), kinked, decades)
    expected = jax.vmap(dm.MPC(kinked))(states(8))
    found = jax.vmap(dm.MPC(rescaled(kinked, units), qp_solver=qp_solver))(units.x * states(8))
    assert_solved(found)
    assert_near(found.u / units.u[0], expected.u, 1e-5)


def test_float32():
    mpc = dm.MPC(fuel(False))
    with jax.enable_x64(False):
        found = [jacobians(lambda p, w=w: mpc(X0, p, kink_width=w).u, 1.0) for w in (0.0, 1e-2)]
    expected = [jacobians(lambda p, w=w: mpc(X0, p, kink_width=w).u, 1.0) for w in (0.0, 1e-2)]
    assert_near(found, expected, 1e-5)


@pytest.mark.parametrize("kink_width", [0.0, 1e-2])
def test_check_gradients(kink_width):
    assert dm.check_gradients(dm.MPC(fuel(False)), X0, kink_width=kink_width).ok


def test_a_negative_weight_makes_the_kink_a_ridge():
    """The default start is on it, and is no minimum."""
    nlp = dm.NLP(n=1, params=1.0, objective=lambda z, p: z[0] ** 2 + p * jnp.abs(z[0]))
    assert_solved(solution := dm.NLPSolver(nlp)(-1.0))
    assert_near(abs(solution.z), [0.5])


@pytest.mark.parametrize(
    "activation",
    [
        *(getattr(jax.nn, name) for name in "leaky_relu relu6 hard_tanh hard_silu selu".split()),
        lambda a: jnp.sort(a),
    ],
)
def test_the_relatives_of_relu(activation):
    rng = np.random.default_rng(0)
    inner, outer = rng.normal(size=(4, 3)), 0.1 * rng.normal(size=4)

    def slope(x, u, p):
        return jnp.array([x[1], u[0] - x[0] + p * outer @ activation(inner @ jnp.r_[x, u])])

    ocp = replace(
        fuel(False, horizon=8),
        dynamics=dm.euler(slope, 0.2),
        stage_cost=lambda x, u, p: x @ x + 0.1 * u @ u,
        language="jax",
    )
    mpc = dm.MPC(ocp)
    for width in 0.0, 1e-2:
        assert_solved(jax.vmap(lambda x0, width=width: mpc(x0, kink_width=width))(states(16)))
        assert dm.check_gradients(mpc, X0, kink_width=width).ok


def test_a_hard_start_is_not_blamed_on_a_convex_cost():
    """From here the first linearisations are very unstable, and many steps are short."""
    problem, chosen = l1_tracking(500), np.array([219, 251, 414, 428, 494])
    params = {name: values[chosen] for name, values in problem.batched.items()}
    assert_solved(jax.vmap(dm.MPC(problem.ocp))(problem.x0[chosen], params))


def test_a_stiff_one_sided_spring_is_given_its_time():
    ocp = fuel(False, dynamics=dm.rk4(lambda x, u, p: ode(x, u - 20 * ca.fmax(x[0], 0), p), 0.15))
    assert_solved(jax.vmap(lambda x0: dm.MPC(ocp)(x0, 0.0))(1.25 * states(50)))


def test_thrust_whose_length_is_its_price():
    ocp = fuel(
        False,
        nu=2,
        dynamics=dm.rk4(lambda x, u, p: ode(x, u[0] + x[0] * u[1] / 2, p), 0.15),
        stage_cost=lambda x, u, p: ca.sumsqr(x) + 0.1 * ca.sumsqr(u) + ca.norm_2(u),
    )
    mpc = dm.MPC(ocp)
    assert_status(exact := jax.vmap(mpc)(states(20)), dm.Status.NOT_SMOOTH)
    assert_solved(rounded := jax.vmap(lambda x0: mpc(x0, kink_width=1e-2))(states(20)))
    assert np.median(exact.iterations) < 70
    assert np.median(rounded.iterations) < 30
