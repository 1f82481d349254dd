"""`check_gradients` and `plot`."""

import subprocess
import sys
from dataclasses import replace

import casadi as ca
import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jax_diffmpc as dm
from benchmarks.problems import cart_pole

X0 = np.array([1.0, 0.3])


def swing(x, u, p):
    return jnp.array([x[1], (u[0] - jnp.sin(x[0])) / p["mass"]])


@pytest.fixture(scope="module")
def ocp():
    return dm.OCP(
        horizon=8,
        nx=2,
        nu=1,
        params={"mass": 1.0, "limit": 1.5, "target": dm.PerStage(np.zeros(2))},
        dynamics=dm.rk4(swing, 0.2),
        stage_cost=lambda x, u, p: jnp.sum((x - p["target"]) ** 2) + 0.1 * u @ u,
        u_bounds=(lambda p: -p["limit"], lambda p: p["limit"]),
        x_bounds=([-3.0, -np.inf], np.inf),
        constraints=[dm.Constraint(lambda x, u, p: x[1], lower=-0.5, soft=dm.Soft(l2=5.0))],
    )


@pytest.fixture(scope="module")
def phases(ocp):
    second = dm.OCP(
        horizon=4,
        nx=1,
        nu=1,
        params={"limit": dm.PerStage(0.2)},
        dynamics=lambda x, u, p: x + u,
        stage_cost=lambda x, u, p: (x[0] - 2) ** 2 + ca.sumsqr(u),
        u_bounds=(None, lambda p: p["limit"]),
        language="casadi",
    )
    return dm.MultiPhaseOCP([ocp, second], [lambda x, p: x[:1]])


def scalar_solver(objective, **statement):
    return dm.NLPSolver(dm.NLP(n=1, params={"theta": 0.0}, objective=objective, **statement))


@pytest.mark.parametrize("arguments", [{}, {"tau_min": 1e-2, "u0": np.array([0.4])}])
def test_every_input_is_checked(ocp, arguments):
    report = dm.check_gradients(dm.MPC(ocp), X0, {"mass": 1.2}, **arguments)
    assert report.ok, report
    assert report
    names = {"x0", "params['mass']", "params['limit']", "params['target']"}
    assert set(report.checks) == names | (arguments.keys() & {"u0"})
    assert all(0 < check.forward < 1e-5 for check in report.checks.values())
    assert all(name in str(report) for name in names)


@pytest.mark.parametrize("transport", ["ffi", "callback"])
def test_the_check_is_in_float64_without_x64(ocp, transport):
    with jax.enable_x64(False):
        mpc = dm.MPC(ocp, transport=transport)
        report = dm.check_gradients(mpc, jnp.asarray(X0), guess=mpc(X0), rtol=1e-6, atol=1e-7)
        assert jnp.zeros(1).dtype == np.float32
    assert report.ok, report


def test_reverse_mode_alone_with_its_cap_lifted(ocp):
    report = dm.check_gradients(dm.MPC(ocp, autodiff="reverse", max_grad_norm=1e-3), X0)
    assert report.ok, report
    assert all(check.forward is None for check in report.checks.values())


def test_phases_are_checked(phases):
    report = dm.check_gradients(dm.MPC(phases), X0, ({"mass": 1.1}, None))
    assert report.ok, report
    assert {"params[0]['limit']", "params[1]['limit']"} < set(report.checks)


def test_a_badly_scaled_problem_passes():
    problem = cart_pole(batch=1)
    report = dm.check_gradients(dm.MPC(problem.ocp), problem.x0[0])
    assert report.ok, report


def test_each_entry_gets_a_step_of_its_own_size():
    nlp = dm.NLP(
        n=2, params=np.array([1e-6, 1e6]), objective=lambda z, p: jnp.sum((z - jnp.log(p)) ** 2)
    )
    report = dm.check_gradients(dm.NLPSolver(nlp))
    assert report.ok, report


def test_a_network_is_checked_array_by_array():
    network = eqx.nn.MLP(2, 1, 48, 2, activation=jnp.tanh, key=jax.random.key(0))
    nlp = dm.NLP(n=2, params=network, objective=lambda z, p: z @ z + p(z)[0])
    report = dm.check_gradients(dm.NLPSolver(nlp))
    assert report.ok, report
    assert len(report.checks) == 6


@pytest.mark.parametrize("autodiff", ["both", "reverse"])
def test_a_derivative_that_is_one_percent_off_is_caught(ocp, autodiff):
    class Faulty(dm.MPC):
        def __call__(self, x0, params, **arguments):
            target = 1.01 * params["target"] - 0.01 * jax.lax.stop_gradient(params["target"])
            return super().__call__(x0, params | {"target": target}, **arguments)

    report = dm.check_gradients(Faulty(ocp, autodiff=autodiff), X0)
    assert not report
    wrong = {name: check.verdict for name, check in report.checks.items() if check.verdict != "ok"}
    assert wrong == {"params['target']": "mismatch"}


def test_a_fault_in_the_multipliers_alone_is_caught(ocp):
    class Faulty(dm.MPC):
        def __call__(self, *arguments, **keywords):
            solution = super().__call__(*arguments, **keywords)
            return replace(solution, multipliers=jax.lax.stop_gradient(solution.multipliers))

    report = dm.check_gradients(Faulty(ocp), X0)
    assert report.verdict == "mismatch"
    assert all(check.output.startswith("multipliers") for check in report.checks.values())


def test_one_real_time_iteration_is_not_exact(ocp):
    report = dm.check_gradients(dm.MPC(ocp, rti=True), X0)
    assert report.verdict == "mismatch"
    assert "rti" in str(report)


@pytest.mark.parametrize("theta", [1 - 3e-6, 1.0, 1 + 3e-6])
def test_a_kink_is_told_from_a_mismatch(theta):
    solver = scalar_solver(lambda z, p: (z[0] - p["theta"] ** 2) ** 2, bounds=(-1, 1))
    report = dm.check_gradients(solver, {"theta": theta})
    assert report.verdict == "kink", report
    assert not report.ok
    assert "tau_min" in str(report)
    assert dm.check_gradients(solver, params={"theta": theta}, tau_min=1e-3).ok


def test_a_failed_solve_is_told_from_a_mismatch(ocp):
    report = dm.check_gradients(dm.MPC(ocp, on_failure="raise"), np.array([-9.0, 0.0]))
    assert report.verdict == "solve failed"
    assert "INFEASIBLE" in str(report)


def test_a_failure_within_the_step_is_reported():
    below = dm.Constraint(lambda z, p: z[0] - p["theta"], upper=0.0)
    solver = scalar_solver(lambda z, p: (z[0] - 2) ** 2, bounds=(1, 3), constraints=[below])
    report = dm.check_gradients(solver, {"theta": 1 + 5e-6})
    assert report.verdict == "solve failed"
    assert "Within the step" in str(report)


def test_a_missing_derivative_is_reported():
    solver = scalar_solver(lambda z, p: (z[0] - jnp.sqrt(jnp.abs(p["theta"]))) ** 2)
    assert dm.check_gradients(solver).verdict == "no derivative"


def test_the_check_refuses_bad_arguments(ocp):
    with pytest.raises(TypeError, match="must be an MPC"):
        dm.check_gradients(ocp, X0)
    with pytest.raises(ValueError, match="unknown key"):
        dm.check_gradients(dm.MPC(ocp), X0, {"mas": 1.0})
    with pytest.raises(ValueError, match="step must be positive"):
        dm.check_gradients(dm.MPC(ocp), X0, step=0)
    with pytest.raises(TypeError, match="no x0"):
        dm.check_gradients(scalar_solver(lambda z, p: z @ z), X0, {"theta": 1.0})


def drawn(figure):
    """The heights of the curves, by panel and kind."""
    plt.close(figure)
    curves = {}
    for panel in figure.axes:
        for line in panel.lines:
            curves.setdefault((panel.get_ylabel(), line.get_label()), []).append(line.get_ydata())
    return curves


def test_plot_draws_the_solution_and_its_finite_bounds(ocp):
    solution = dm.MPC(ocp)(X0, {"limit": 0.7})
    curves = drawn(dm.plot(solution, ocp, {"limit": 0.7}))
    np.testing.assert_array_equal(curves["x[1]", "solution"], [solution.x[:, 1]])
    np.testing.assert_array_equal(curves["u[0]", "solution"][0][:-1], solution.u[:, 0])
    np.testing.assert_array_equal(curves["u[0]", "bound"], [[-0.7] * 9, [0.7] * 9])
    np.testing.assert_array_equal(curves["x[0]", "bound"], [[np.nan] + [-3] * 8])
    assert ("x[1]", "bound") not in curves


def test_plot_overlays_a_batch_and_marks_failures(ocp):
    starts, params = np.array([X0, -X0, [-9, 0]]), {"limit": np.array([0.5, 1.0, 1.0])}
    curves = drawn(dm.plot(jax.vmap(dm.MPC(ocp))(starts, params), ocp, params))
    assert [curve[0] for curve in curves["x[0]", "solution"]] == [1, -1]
    assert [curve[0] for curve in curves["x[0]", "failed solve"]] == [-9]
    assert sorted(curve[0] for curve in curves["u[0]", "bound"]) == [-1, -0.5, 0.5, 1]


def test_plot_joins_phases_and_follows_bounds_by_stage(phases):
    params = (None, {"limit": np.array([0.1, 0.2, 0.3, 0.4, 0.5])})
    figure = dm.plot(dm.MPC(phases)(X0, params), phases, params)
    assert list(figure.axes[0].lines[-1].get_xdata()) == [8, 9, 10, 11, 12]
    curves = drawn(figure)
    assert [len(curves[name, "solution"]) for name in ("x[0]", "x[1]", "u[0]")] == [2, 1, 2]
    np.testing.assert_array_equal(curves["u[0]", "bound"][-1], [0.1, 0.2, 0.3, 0.4, 0.4])


def test_plot_refuses_what_does_not_belong_together(ocp, phases):
    solution = dm.MPC(ocp)(X0)
    with pytest.raises(ValueError, match="another problem"):
        dm.plot(solution, phases)
    with pytest.raises(ValueError, match=r"params\['limit'\] must have shape"):
        dm.plot(solution, ocp, {"limit": np.ones(3)})


def test_matplotlib_is_optional():
    script = "import sys; sys.modules['matplotlib'] = None; import jax_diffmpc as dm; dm.plot(0, 0)"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "ImportError: dm.plot needs matplotlib" in result.stderr
