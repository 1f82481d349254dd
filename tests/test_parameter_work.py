"""Work on parameters alone, which JAX does before the solve where the translation cannot."""

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from support import X0, A, B, assert_jacobian, assert_near, differences, jacobians, states

import jax_diffmpc as dm
from jax_diffmpc.problems.problem import statement_of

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
    assert statement_of(mpc.ocp).model.prepared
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

    expected = slopes()
    with jax.enable_x64(False):
        found = slopes()
    assert found[0].dtype == np.float32
    assert_near(found, expected, 1e-4)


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


GRID, ENTRIES = np.linspace(0, 1, 40), np.cos(np.arange(40.0))
WEIGHTS = np.random.default_rng(0).normal(size=(96, 96)) / 10


@jax.custom_jvp
def straight_through(w):
    return jnp.tanh(w)


straight_through.defjvp(lambda w, change: (straight_through(*w), change[0]))


def in_table(values):
    return lambda z, p: jnp.interp(z, GRID, values(p))


def in_product(weights):
    return lambda z, p: (weights(p) @ jnp.sin(z * np.arange(96)))[0]


# Each has a function of a point and the parameter, and that parameter.
AS_TRANSLATED = {
    "a ratio of integers": (
        in_table(lambda p: jnp.where(p > 0, 3, 1) / jnp.where(p > 2, 1, 4) * p),
        ENTRIES,
    ),
    "a mask": (in_table(lambda p: (p > 0.5) * p), ENTRIES),
    "an index": (lambda z, p: z * p * jnp.asarray(WEIGHTS)[p.astype(int)].sum(), 3.5),
    "a guarded root": (in_table(lambda p: jnp.where(p > 0, jnp.sqrt(p), 0)), ENTRIES),
    "guarded weights": (in_product(lambda p: jnp.where(p > 0, jnp.sin(jnp.log(p)), 0)), WEIGHTS),
    "a custom rule": (in_product(straight_through), WEIGHTS),
    "an infinite mask": (
        lambda z, p: jax.nn.logsumexp(z + jnp.where(p[0] > 0, p[1], -jnp.inf)),
        WEIGHTS,
    ),
}


def at_point(fn, default, **arguments):
    nlp = dm.NLP(
        n=1, params=default, objective=lambda z, p: fn(z[0], p), bounds=(0.31, 0.31), **arguments
    )
    return dm.NLPSolver(nlp, tol=1e-12)


@pytest.mark.parametrize("name", AS_TRANSLATED)
def test_it_makes_no_difference_that_jax_does_the_work(name):
    fn, given = AS_TRANSLATED[name]
    solver, along = at_point(fn, given), np.abs(given)
    assert statement_of(solver.nlp).model.derived
    assert solver(given).differentiable
    assert_near(solver(given).cost, fn(0.31, jnp.asarray(given)))
    expected = differences(lambda t: fn(0.31, given + t * along), 0.0)
    assert_jacobian(lambda t: solver(given + t * along).cost, 0.0, expected)
    assert np.isfinite(jax.grad(lambda p: solver(p).cost)(given)).all()


@pytest.mark.parametrize("autodiff", ["both", "reverse"])
def test_results_keep_their_digits_with_x64_off(autodiff):
    def fn(z, p):
        return (
            jnp.interp(z, GRID, 5e9 + p)
            - 5e9
            + z * (jnp.linalg.eigvalsh(jnp.diag(p[:2] + 1e9))[0] - 1e9)
        )

    solver, given = dm.NLPSolver(at_point(fn, ENTRIES).nlp, autodiff=autodiff), ENTRIES.astype("f4")
    expected = jax.value_and_grad(lambda p: fn(0.31, p))(given.astype(float))
    with jax.enable_x64(False):
        found = jax.value_and_grad(lambda p: solver(p).cost)(given)
    assert_near(found, expected, 1e-5)


@pytest.mark.parametrize(
    ("change", "factor"),
    [
        (lambda y, p: y, 1),
        (lambda y, p: ca.substitute(y, p, 2 * p), 2),
        (lambda y, p: 3 * ca.jtimes(y, p, p), 3),
    ],
)
def test_casadi_code_still_sees_the_parameters_of_a_table(change, factor):
    def fn(z, p):
        return change(dm.to_casadi(lambda z, p: jnp.interp(z, GRID, p))(z, p), p)

    solver = at_point(fn, ENTRIES, language="casadi")
    assert bool(statement_of(solver.nlp).model.arrays) == (factor == 1)
    assert_near(solver().cost, factor * np.interp(0.31, GRID, ENTRIES))


def test_a_constant_keeps_the_values_that_it_had_when_stated():
    scales, params = np.ones(10_000), {"w": np.ones(10_000)}
    nlp = dm.NLP(n=1, params=params, objective=lambda z, p: (z[0] - jnp.mean(p["w"] * scales)) ** 2)
    solver = dm.NLPSolver(nlp)
    scales *= 2
    assert_near(solver(params).z, np.ones(1), 1e-8)
