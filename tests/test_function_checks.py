"""`check_gradients` names the function at fault."""

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_diffmpc as dm
from jax_diffmpc.translation import elementwise

X0 = np.array([0.0, 0.5])


def ocp(**changes):
    statement = {
        "horizon": 3,
        "nx": 2,
        "nu": 1,
        "params": {"gain": 0.5, "goal": dm.PerStage(np.zeros(2))},
        "dynamics": lambda x, u, p: jnp.array([x[0] + jnp.sin(x[1]), x[1] + p["gain"] * u[0]]),
        "stage_cost": lambda x, u, p: jnp.sum((x - p["goal"]) ** 2) + u @ u,
        "u_bounds": (None, lambda p: 9 * p["gain"]),
    }
    return dm.OCP(**statement | changes)


def test_a_wrong_translation_is_named(monkeypatch):
    """The solver and its differences agree with each other, on the wrong model."""
    monkeypatch.setitem(elementwise._PLAIN, "sin", ca.tanh)
    report = dm.check_gradients(dm.MPC(ocp()), X0)
    assert {check.verdict for check in report.checks.values()} == {"ok"}
    assert set(report.functions) == {"dynamics", "stage_cost", "u_bounds's upper"}
    assert report.at_fault == ["dynamics"]
    assert not report.ok
    expected = f"dynamics: At stage 0, entry 0 is {np.tanh(0.5):.6g} in the model"
    assert f"{expected}, but {np.sin(0.5):.6g} in JAX" in str(report)


def check_objective(objective, **statement):
    nlp = dm.NLP(n=1, params=0.0, objective=objective, **statement)
    return dm.check_gradients(dm.NLPSolver(nlp))


@pytest.mark.parametrize(("language", "where"), [("jax", jnp.where), ("casadi", ca.if_else)])
@pytest.mark.parametrize(("power", "text"), [(1, "the slope 0"), (2, "the second derivative 2")])
def test_a_guard_that_hides_a_derivative_is_named(language, where, power, text):
    """JAX has the same wrong derivative, so only differences show it."""

    def objective(z, p):
        return (z[0] - p) ** 2 + where(z[0] == 0, 0, z[0] ** power)

    report = check_objective(objective, language=language, bounds=(0, None))
    assert report.at_fault == ["objective"]
    assert f"has {text} along a direction in z" in str(report)


def test_kinks_and_jumps_are_no_faults():
    def edges(z, p):
        return jnp.array([jnp.abs(z[0]), jnp.sign(z[0]), z[0] * jnp.abs(z[0]), jax.nn.relu(p)])

    report = check_objective(lambda z, p: (z[0] - p) ** 2, constraints=[dm.Constraint(edges, -9)])
    assert report.ok, report
    assert {check.verdict for check in report.functions.values()} == {"ok"}


def test_an_unused_custom_rule_is_pointed_out():
    @jax.custom_vjp
    def scaled(a):
        return 2 * a

    scaled.defvjp(lambda a: (2 * a, None), lambda _, cotangent: (cotangent,))
    report = check_objective(lambda z, p: (z[0] - 1) ** 2 + scaled(p))
    assert report.ok, report
    assert report.functions["objective"].verdict == "custom rule"
    assert "the slope 2 along a direction in params, but 1 in JAX" in str(report)


def test_a_missing_slope_is_named():
    report = check_objective(lambda z, p: (z[0] - 1) ** 2 + z[0] * jnp.sqrt(p))
    assert not report.ok
    assert report.functions["objective"].verdict == "no derivative"


def test_a_root_in_the_dynamics_passes():
    def dynamics(x, u, p):
        push = p["gain"] * u[0] + x[1]
        speed = jax.lax.custom_root(
            lambda y: jnp.sinh(y) - push, 0.0, lambda *_: jnp.arcsinh(push), lambda g, y: y / g(1.0)
        )
        return jnp.array([x[0] + speed, speed])

    report = dm.check_gradients(dm.MPC(ocp(dynamics=dynamics)), X0)
    assert report.ok, report


def test_a_stopped_parameter_is_no_mismatch():
    def cost(x, u, p):
        return jnp.sum((x - jax.lax.stop_gradient(p["goal"])) ** 2) + u @ u

    report = dm.check_gradients(dm.MPC(ocp(stage_cost=cost)), X0)
    assert report.ok, report
    verdicts = {name: check.verdict for name, check in report.checks.items()}
    assert verdicts == {"x0": "ok", "params['gain']": "ok", "params['goal']": "stopped"}


def test_phases_and_transitions_are_told_apart():
    scale = [1.0]
    last = ocp(terminal_cost=lambda x, p: scale[0] * x @ x)
    phases = dm.MultiPhaseOCP([ocp(), last], [lambda x, p: scale[0] * x])
    scale[0] = 2.0
    report = dm.check_gradients(dm.MPC(phases), X0, ({"goal": np.ones(2)}, None))
    assert report.at_fault == ["transitions[0]", "phases[1]'s terminal_cost"]


@pytest.mark.parametrize("size", [1e-6, 1e-9])
def test_a_model_in_small_units_is_not_at_fault(size):
    ocp = dm.OCP(
        horizon=4,
        nx=1,
        nu=1,
        dynamics=lambda x, u, p: x + size * (u - jnp.tanh(x / size)),
        stage_cost=lambda x, u, p: x @ x / size**2 + u @ u,
    )
    assert not dm.check_gradients(dm.MPC(ocp), jnp.array([2 * size])).at_fault
