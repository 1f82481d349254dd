"""acados as the nominal solver. With max_iter=0, ours only checks the point that it is given."""

import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from acados_helpers import acados  # noqa: F401  (skips this module without acados)

import jax_diffmpc as dm

X0 = np.array([1.0, 0.4])
PARAMS = {"mass": 1.1, "limit": 0.9, "target": np.linspace(0, 0.1, 22).reshape(11, 2)}

OCP = dm.OCP(
    horizon=10,
    nx=2,
    nu=1,
    params={"mass": 1.0, "limit": 1.0, "target": dm.PerStage(np.zeros(2))},
    dynamics=dm.rk4(lambda x, u, p: jnp.array([x[1], (u[0] - jnp.sin(x[0])) / p["mass"]]), 0.2),
    stage_cost=dm.LeastSquares(
        lambda x, u, p: jnp.concatenate([x - p["target"], u]),
        lambda p: jnp.array([2, p["mass"], 0.2]),
    ),
    terminal_cost=lambda x, p: 3 * x @ x,
    u_bounds=(lambda p: -p["limit"], 2.0),
    x_bounds=([-np.inf, -0.55], [np.inf, 0.3]),  # X0 lies outside
    constraints=[
        dm.Constraint(lambda x, u, p: x[0], 0.4, 0.9, soft=dm.Soft(0.1, lambda p: 2 * p["mass"])),
        dm.Constraint(lambda x, u, p: u * x[0], upper=0.1, stages=[4, 5]),
    ],
    terminal_constraints=[dm.Constraint(lambda x, p: x[0] + x[1], 0.1, 0.1)],
)


@pytest.fixture(scope="module")
def theirs():
    nominal = dm.acados.Solver(ext_fun_compile_flags="-O0", tol=1e-9, qp_tol=1e-10)
    return dm.MPC(OCP, nominal=nominal, max_iter=0)


@pytest.fixture(scope="module")
def ours():
    return dm.MPC(OCP, tol=1e-10)


def assert_close(found, expected, tolerance=1e-6):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 0, tolerance), found, expected)


@pytest.mark.parametrize("u0", [None, np.array([-0.8])])
def test_acados_alone_finds_our_solution(theirs, ours, u0, capfd):
    for params in None, PARAMS:
        found, expected = theirs(X0, params, u0=u0), ours(X0, params, u0=u0)
        assert found.success, found
        assert_close(*((s.x, s.u, s.cost, s.multipliers) for s in (found, expected)))
    assert capfd.readouterr() == ("", "")


def test_a_partly_free_state_with_initial_terms():
    ocp = replace(
        OCP,
        dynamics=dm.euler(OCP.dynamics.ode, 0.2),
        free_x0=[False, True],
        initial_cost=lambda x, p: 20 * (x[0] + x[1] - 2 + p["target"][0]) ** 2,
        initial_constraints=[
            dm.Constraint(lambda x, p: x[1], upper=0.2),
            dm.Constraint(lambda x, p: x[0] * x[1], upper=0.1, soft=dm.Soft(0.1, 1.0)),
        ],
    )
    nominal = dm.acados.Solver(ext_fun_compile_flags="-O0", tol=1e-9, qp_tol=1e-10)
    params = PARAMS | {"target": PARAMS["target"][::-1]}
    theirs, ours = dm.MPC(ocp, nominal=nominal, max_iter=0), dm.MPC(ocp, tol=1e-10)
    for u0 in None, np.array([-0.8]):
        found, expected = theirs(X0, params, u0=u0), ours(X0, params, u0=u0)
        assert found.success, found
        assert all(row.min() > 1e-3 for row in found.multipliers.initial_constraints)
        assert_close(*((s.x, s.u, s.cost, s.multipliers) for s in (found, expected)))


def test_jit_vmap_and_grad(theirs, ours):
    def gradients(mpc):
        def loss(params, x0):
            return jnp.sum(mpc(x0, params).u ** 2)

        states = X0 - np.linspace(0, 0.08, 3)[:, None]
        return jax.jit(jax.vmap(jax.grad(loss, (0, 1)), (None, 0)))(PARAMS, states)

    found = gradients(theirs)
    assert all(np.isfinite(leaf).all() and leaf.any() for leaf in jax.tree.leaves(found))
    assert_close(found, gradients(ours), 1e-5)


def test_a_failure_leaves_no_trace(theirs):
    before = theirs(X0)
    for x0, params in (X0 + 5, {}), (X0, {"mass": 0.0}), (X0, {"limit": -3.0}):
        assert not theirs(x0, params).success
    assert_close(theirs(X0), before, 0)


def test_a_pickled_solver_with_smoothing(theirs, ours):
    mpc = dm.MPC(OCP, nominal=pickle.loads(pickle.dumps(theirs.nominal)))
    assert mpc.nominal.options == theirs.nominal.options
    found = mpc(X0, tau_min=1e-2)
    assert found.success
    assert_close(found.u, ours(X0, tau_min=1e-2).u)


def test_refusals():
    with pytest.raises(ValueError, match="qp_solvr is not among"):
        dm.acados.Solver(qp_solvr="FULL_CONDENSING_HPIPM")
    with pytest.raises(ValueError, match="tf would change the problem"):
        dm.acados.Solver(tf=2.0)
    with pytest.raises(NotImplementedError, match="MultiPhaseOCP"):
        dm.MPC(dm.MultiPhaseOCP([OCP, OCP]), nominal=dm.acados.Solver())
    with pytest.raises(NotImplementedError, match="NLP"):
        dm.NLPSolver(dm.NLP(n=1, objective=lambda z, p: z @ z), nominal=dm.acados.Solver())
