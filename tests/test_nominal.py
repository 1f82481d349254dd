"""Ipopt as the nominal solver. With max_iter=0, ours only checks the point that it is given."""

import pickle
import subprocess
import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_diffmpc as dm

X0 = np.array([1.0, 0.4])


def ode(x, u, p):
    return jnp.array([x[1], (u[0] - jnp.sin(x[0])) / p["mass"]])


def pendulum(integrator=dm.rk4):
    return dm.OCP(
        horizon=10,
        nx=2,
        nu=1,
        params={"mass": 1.0, "limit": 1.0, "target": dm.PerStage(np.zeros(2))},
        dynamics=integrator(ode, 0.2),
        stage_cost=lambda x, u, p: jnp.sum((x - p["target"]) ** 2) + 0.1 * u @ u,
        terminal_cost=lambda x, p: 3 * x @ x,
        u_bounds=(lambda p: -p["limit"], 2.0),
        x_bounds=([-np.inf, -0.55], [np.inf, 0.3]),  # X0 lies outside
        constraints=[
            dm.Constraint(lambda x, u, p: x[0], 0.4, 0.9, soft=dm.Soft(0.1, 2.0)),
            dm.Constraint(lambda x, u, p: u * x[0], upper=0.1, stages=[4, 5]),
        ],
        terminal_constraints=[dm.Constraint(lambda x, p: x[0] + x[1], 0.1, 0.1)],
    )


def two_phases():
    last = dm.OCP(
        horizon=3,
        nx=1,
        nu=2,
        params={"drift": dm.PerStage(np.linspace(0, 0.3, 4), stacked=True)},
        dynamics=lambda x, u, p: x + u[0] - 0.5 * jnp.sin(u[1]) + p["drift"],
        stage_cost=lambda x, u, p: (x[0] - 2) ** 2 + u @ u,
        u_bounds=(-0.5, 0.5),
    )
    return dm.MultiPhaseOCP([pendulum(), last], [lambda x, p: p["mass"] * x[:1]])


def assert_same(found, expected, tolerance=1e-6):
    assert np.all(found.success)
    assert np.all(expected.success)
    ignored = {"iterations": 0, "residual": 0}
    assert_close(replace(found, **ignored), replace(expected, **ignored), tolerance)


def assert_close(found, expected, tolerance=1e-6):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 0, tolerance), found, expected)


def assert_same_point(found, expected):
    """A guess has no slacks and no multipliers of transitions, so ours may not accept it yet."""
    assert expected.success
    assert_close(*((s.x, s.u, s.multipliers) for s in (found, expected)))


@pytest.mark.parametrize("integrator", [dm.rk4, dm.collocation])
def test_ipopt_alone_finds_our_solution(integrator, capfd):
    ocp = pendulum(integrator)
    ours, theirs = dm.MPC(ocp, tol=1e-10), dm.MPC(ocp, nominal=dm.Ipopt(), max_iter=0)
    assert not dm.MPC(ocp, max_iter=0)(X0).success
    for u0 in None, np.array([-0.8]):
        assert_same(theirs(X0, u0=u0), ours(X0, u0=u0))
    for tau in 1e-2, 1e-4:
        assert_same_point(theirs(X0, tau_min=tau), ours(X0, tau_min=tau))
    assert capfd.readouterr() == ("", "")


def test_phases():
    ocp = two_phases()
    ours, theirs = dm.MPC(ocp, tol=1e-10), dm.MPC(ocp, nominal=dm.Ipopt(), max_iter=0)
    for options in {}, {"tau_min": 1e-2}, {"u0": np.array([-0.8])}:
        assert_same_point(theirs(X0, **options), ours(X0, **options))
    assert_same(dm.MPC(ocp, nominal=dm.Ipopt())(X0), ours(X0))


def test_a_single_stage_with_its_control_given():
    ocp = replace(pendulum(), horizon=1, constraints=(), terminal_constraints=())
    found = dm.MPC(ocp, nominal=dm.Ipopt(), max_iter=0)(X0, u0=np.array([-0.8]))
    assert_same(found, dm.MPC(ocp)(X0, u0=np.array([-0.8])))


def test_jit_vmap_and_both_modes():
    ocp = pendulum()
    params = {"mass": 1.1, "limit": 0.9, "target": np.linspace(0, 0.1, 22).reshape(11, 2)}
    states = X0 - np.linspace(0, 0.08, 3)[:, None]

    def derivatives(mpc):
        def loss(params, x0):
            solution = mpc(x0, params)
            return jnp.sum(solution.u**2) + solution.cost

        modes = jax.grad(loss, (0, 1)), jax.jacfwd(loss, (0, 1))
        return [jax.jit(jax.vmap(mode, (None, 0)))(params, states) for mode in modes]

    found = derivatives(dm.MPC(ocp, nominal=dm.Ipopt(), max_iter=0))
    assert all(np.isfinite(leaf).all() and leaf.any() for leaf in jax.tree.leaves(found))
    assert_close(found, derivatives(dm.MPC(ocp, tol=1e-10)), 1e-5)


def test_an_nlp_starts_from_the_guess():
    nlp = dm.NLP(
        n=2,
        params={"a": 1.0},
        objective=lambda z, p: (z[0] ** 2 - p["a"]) ** 2 + (z[1] - 3) ** 2,
        bounds=(-5.0, [5.0, 2.0]),
        constraints=[dm.Constraint(lambda z, p: z[1], upper=1.0, soft=dm.Soft(l2=1.0))],
    )
    solver = dm.NLPSolver(nlp, nominal=dm.Ipopt(), max_iter=0)
    for sign in -1, 1:
        guess = np.array([sign * 1.5, 0.0])
        np.testing.assert_allclose(solver({"a": 4.0}, guess=guess).z, [sign * 2, 2], atol=1e-8)
        slope = jax.grad(lambda a, guess=guess: solver({"a": a}, guess=guess).z[0])(4.0)
        np.testing.assert_allclose(slope, sign / 4, rtol=1e-7)


def test_ours_finishes_what_ipopt_leaves():
    ocp = pendulum()
    solution = dm.MPC(ocp, nominal=dm.Ipopt(max_iter=2))(X0)
    assert solution.iterations > 0
    assert_same(solution, dm.MPC(ocp)(X0))
    assert_same(dm.MPC(ocp, nominal=dm.Ipopt())(X0, tau_min=0.1), dm.MPC(ocp)(X0, tau_min=0.1))


def test_failures_have_our_status(capfd):
    ocp = pendulum()
    ours, theirs = dm.MPC(ocp), dm.MPC(ocp, nominal=dm.Ipopt())
    calls = [(X0 * np.nan, {}), (X0, {"limit": -3.0}), (X0, {"mass": 0.0}), (X0 + 5, {})]
    for x0, params in calls:
        assert theirs(x0, params).status == ours(x0, params).status != dm.Status.SUCCESS
    assert capfd.readouterr() == ("", "")


def test_a_parameter_may_remove_a_bound():
    lower = lambda p: jnp.where(p["limit"] > 0, -p["limit"], -jnp.inf)  # noqa: E731
    ocp, params = replace(pendulum(), u_bounds=(lower, 2.0)), {"limit": 0.0}
    found = dm.MPC(ocp, nominal=dm.Ipopt(), max_iter=0)(X0, params)
    assert_same(found, dm.MPC(ocp, tol=1e-10)(X0, params))


def test_an_unknown_option_is_refused_at_once():
    with pytest.raises(ValueError, match="max_itre"):
        dm.MPC(pendulum(), nominal=dm.Ipopt(max_itre=3))


def test_pickle():
    mpc = dm.MPC(pendulum(), nominal=dm.Ipopt(tol=1e-11), max_iter=0)
    copy = pickle.loads(pickle.dumps(mpc))
    assert copy.nominal.options == {"tol": 1e-11}
    assert_same(copy(X0), mpc(X0), 0)


def test_float32_and_x64_in_a_context():
    script = """
import jax, numpy as np, jax_diffmpc as dm
nlp = dm.NLP(n=1, params=1.0, objective=lambda z, p: (z[0] - p / 3) ** 2)
solution = dm.NLPSolver(nlp, nominal=dm.Ipopt())(np.float32(1))
assert solution.success and solution.z.dtype == np.float32
with jax.enable_x64():
    solver = dm.NLPSolver(nlp, nominal=dm.Ipopt(), max_iter=0, tol=1e-12)
    assert jax.jit(jax.vmap(solver))(np.linspace(0.1, 1, 50)).success.all()
"""
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True)
