"""Work on parameters alone, which JAX does before the solve where the translation cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from support import X0, A, B, assert_jacobian, assert_near, differences, jacobians, states

import jax_diffmpc as dm

MATRIX = np.array([[2.0, 0.3], [0.1, 1.0]])


def riccati_step(cost, q):
    gain = jnp.linalg.solve(0.1 + B.T @ cost @ B, B.T @ cost @ A)
    return q + A.T @ cost @ (A - B @ gain)


def riccati_until_converged(m):
    def goes_on(pair):
        return jnp.abs(pair[0] - pair[1]).max() > 1e-12

    q = m @ m.T
    return jax.lax.while_loop(goes_on, lambda c: (riccati_step(c[0], q), c[0]), (q, 0 * q))[0]


def root_by_eigh(m):
    values, vectors = jnp.linalg.eigh(m @ m.T)
    return vectors * jnp.sqrt(values)[None] @ vectors.T


@jax.custom_jvp
def by_scipy(m):
    return jax.pure_callback(scipy.linalg.expm, m, m, vmap_method="sequential")


by_scipy.defjvp(lambda m, dm_: jax.jvp(jax.scipy.linalg.expm, m, dm_))

WORK = {
    "eigh": root_by_eigh,
    "svd": lambda m: jnp.diag(jnp.linalg.svd(m, compute_uv=False)),
    "complex": lambda m: jnp.diag(jnp.abs(jnp.fft.fft(m[0] + 1j * m[1]))),
    "gamma": lambda m: jnp.diag(jax.scipy.special.gamma(m[0])),
    "while_loop": riccati_until_converged,
    "long scan": lambda m: jax.lax.fori_loop(
        0, 10**4, lambda _, c: riccati_step(c, m @ m.T), m @ m.T
    ),
    "callback": by_scipy,
}


def regulator(weight, params=MATRIX, **changes):
    arguments = {
        "horizon": 6,
        "nx": 2,
        "nu": 1,
        "params": params,
        "dynamics": lambda x, u, p: A @ x + B @ u,
        "stage_cost": lambda x, u, p: x @ weight(p) @ x + 0.1 * u @ u,
        "terminal_cost": lambda x, p: x @ weight(p) @ x,
    }
    return dm.OCP(**arguments | changes)


@pytest.fixture(scope="module")
def plain():
    return dm.MPC(regulator(lambda p: p))


@pytest.fixture(scope="module")
def with_eigh():
    return dm.MPC(regulator(root_by_eigh))


@pytest.mark.parametrize("name", WORK)
def test_it_equals_the_work_done_outside(name, plain):
    work, given = WORK[name], jnp.asarray(MATRIX + 0.1)
    mpc = dm.MPC(regulator(work))
    assert mpc.ocp._model.prepared
    assert_near(mpc(X0).u, plain(X0, work(jnp.asarray(MATRIX))).u)
    assert mpc(X0, given).differentiable
    expected = jax.jacfwd(lambda m: plain(X0, work(m)).u)(given)
    assert_jacobian(lambda m: mpc(X0, m).u, given, expected)


def test_the_riccati_matrix_makes_the_horizon_infinite():
    stage_cost = {"stage_cost": lambda x, u, p: x @ p @ p.T @ x + 0.1 * u @ u}
    mpc = dm.MPC(regulator(riccati_until_converged, **stage_cost))
    assert_near(
        mpc(X0).cost, X0 @ scipy.linalg.solve_discrete_are(A, B, MATRIX @ MATRIX.T, 0.1) @ X0
    )


@pytest.mark.parametrize("name", ["eigh", "while_loop", "complex"])
def test_with_x64_off(name):
    mpc = dm.MPC(regulator(WORK[name]))

    def slopes():
        return jacobians(
            lambda m: jax.vmap(lambda m: mpc(X0, m).u)(m), np.stack([MATRIX, MATRIX.T])
        )

    with jax.enable_x64(False):
        found = slopes()
    assert found[0].dtype == np.float32
    assert_near(found, slopes(), 1e-4)


def test_per_stage_and_shared_parameters_together():
    params = {"shared": MATRIX, "scale": dm.PerStage(1.0)}
    mpc = dm.MPC(regulator(lambda p: root_by_eigh(p["shared"] + p["scale"] * jnp.eye(2)), params))
    plain = dm.MPC(regulator(lambda p: p, dm.PerStage(MATRIX)))

    def outside(scale):
        return plain(X0, jax.vmap(lambda s: root_by_eigh(MATRIX + s * jnp.eye(2)))(scale)).u

    scale = np.linspace(0.5, 2, 7)
    assert_near(mpc(X0, {"scale": 2.0}).u, outside(np.full(7, 2.0)))
    assert_jacobian(lambda s: mpc(X0, {"scale": s}).u, scale, differences(outside, scale))


def test_a_slope_that_jax_does_not_have(with_eigh):
    solution = with_eigh(X0, np.eye(2))
    assert solution.success
    assert not solution.differentiable


def test_a_result_that_is_not_finite_is_named():
    mpc = dm.MPC(regulator(WORK["gamma"]))
    cause = mpc.log(X0, -np.ones((2, 2))).cause
    assert cause == "A value that the model computes from params is not finite."


def test_the_cap_is_on_the_gradient_in_the_declared_parameters(with_eigh):
    capped = dm.MPC(with_eigh.ocp, autodiff="reverse", max_grad_norm=1e-3)
    found, whole = (
        jax.grad(lambda m, mpc=mpc: mpc(X0, m).cost)(MATRIX) for mpc in (capped, with_eigh)
    )
    assert_near(1e3 * found, whole / np.linalg.norm(whole))


def test_stop_gradient_is_honoured():
    mpc = dm.MPC(regulator(lambda p: root_by_eigh(jax.lax.stop_gradient(p))))
    assert_jacobian(lambda m: mpc(X0, m).cost, MATRIX, np.zeros((2, 2)))
    assert dm.check_gradients(mpc, X0, MATRIX).ok


def test_the_other_tools_take_it(with_eigh):
    given = MATRIX + 0.2
    assert dm.check_gradients(with_eigh, X0, given).ok
    assert_near(dm.MPC(with_eigh.ocp, nominal=dm.Ipopt())(X0, given).u, with_eigh(X0, given).u)


def test_a_bound_that_jax_computes_is_plotted():
    plt = pytest.importorskip("matplotlib.pyplot")
    ocp = regulator(lambda p: p, u_bounds=(lambda p: -jnp.linalg.norm(p, 2), np.inf))
    solutions = jax.vmap(dm.MPC(ocp), (0, None))(states(2), 2 * MATRIX)
    figure = dm.plot(solutions, ocp, 2 * MATRIX)
    (bound,) = (line for line in figure.axes[-1].lines if line.get_label() == "bound")
    assert_near(bound.get_ydata(), np.full(7, -2 * np.linalg.norm(MATRIX, 2)))
    plt.close(figure)


def test_what_depends_on_the_state_is_still_refused():
    with pytest.raises(dm.TranslationError, match="eigh"):
        regulator(lambda p: p, stage_cost=lambda x, u, p: root_by_eigh(p + x[0]).sum())
