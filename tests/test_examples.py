"""Each example, shortened, must learn what it claims to, and each figure must make its point."""

import jax
import numpy as np
import pytest
import scipy.linalg

from examples import (
    closed_loop_tuning,
    estimator,
    imitation,
    meta_learning,
    mjx_arm,
    neural_reference,
    q_learning,
    race_car,
    residual_dynamics,
)
from examples.paper import cart_pole, chain, jump, kink


@pytest.fixture
def run(tmp_path):
    def run(example, length, x64=False):
        with jax.enable_x64(x64):  # JAX's default, which users will have
            results = example.main(length, output=tmp_path / "new")
        assert len(list(tmp_path.glob("new/*.png"))) == 1
        return results

    return run


@pytest.mark.parametrize("x64", [False, True])
def test_imitation_recovers_the_expert(run, x64):
    assert run(imitation, 150, x64)["params"] == pytest.approx(imitation.EXPERT, rel=0.02)


def test_tuning_lowers_the_cost_and_the_overshoot(run):
    results = run(closed_loop_tuning, 25)
    assert results["cost_after"] < 0.85 * results["cost_before"]
    assert results["overshoot_after"] < 0.3 * results["overshoot_before"]


def test_the_estimator_learns_the_ratio_of_the_noises(run):
    results = run(estimator, 40)
    assert results["error_after"] < 0.5 * results["error_before"]
    ideal = (estimator.SENSOR_NOISE / estimator.GUSTS) ** 2
    assert ideal / 3 < results["weights"]["gust_weight"] < 3 * ideal


def test_one_step_adapts_the_meta_learned_controller(run):
    excess = run(meta_learning, 80)
    assert excess["after one step"] < 0.2 * min(excess["untrained"], excess["before its step"])


def test_the_tuned_arm_holds_its_payload(run):
    with jax.numpy_rank_promotion("allow"):  # MJX relies on it
        results = run(mjx_arm, 15)
    assert results["cost_after"] < 0.7 * results["cost_before"]
    assert results["miss_after"] < 0.5 * results["miss_before"]


def test_the_race_car_finds_the_wet_bend(run):
    np.testing.assert_allclose(run(race_car, 100)["grip"], race_car.TRUE_GRIP, atol=0.05)


def test_the_network_cancels_the_current(run):
    results = run(neural_reference, 50)
    assert results["drift_after"] < 0.3 * results["drift_before"]
    assert np.abs(results["arrivals"] - neural_reference.DOCK).max() < 0.3


def test_the_residual_is_the_friction(run):
    results = run(residual_dynamics, 100)
    assert results["loss_after"] < 0.02 * results["loss_before"]
    speeds = np.linspace(-1.5, 1.5, 31)
    truth = residual_dynamics.friction(speeds)
    assert np.linalg.norm(jax.vmap(results["network"])(speeds) - truth) < 0.15 * np.linalg.norm(
        truth
    )


def test_q_learning_finds_the_riccati_weight(run):
    results = run(q_learning, 200)
    riccati = scipy.linalg.solve_discrete_are(
        q_learning.A, q_learning.B, q_learning.Q, q_learning.R
    )
    np.testing.assert_allclose(results["weight"], riccati, rtol=0.02)
    assert results["cost_after"] < 0.7 * results["cost_before"]


def test_smoothing_removes_the_kink(run):
    results = run(kink, 400)
    thetas, z, slope = results["thetas"], results["z"], results["slope"]
    np.testing.assert_allclose(z[0], np.minimum(thetas**2, 1), atol=1e-7)
    np.testing.assert_allclose(slope[0], np.where(np.abs(thetas) < 1, 2 * thetas, 0), atol=1e-6)
    jumps = [np.abs(np.diff(slope[tau])).max() for tau in kink.TAUS]
    biases = [np.abs(z[tau] - z[0]).max() for tau in kink.TAUS]
    assert jumps[0] > 1.9 > 5 * jumps[1]
    assert (np.diff(jumps) < 0).all()
    assert (np.diff(biases) > 0).all()


def test_the_guess_picks_the_branch_until_it_vanishes(run):
    results = run(jump, 100)
    thetas, z = results["thetas"], results["z"]
    vanishes = np.sqrt(8 / 27)  # where the slope and the curvature are both zero
    np.testing.assert_array_equal(z[-1] < 0, thetas < vanishes)
    np.testing.assert_array_equal(z[1] > 0, thetas > -vanishes)
    np.testing.assert_array_equal(z[0] > 0, thetas > 0)


def test_only_the_exact_hessian_gives_the_cart_poles_derivative(run):
    results = run(cart_pole, 30)
    exact, differences = results["slope"][0], results["differences"]
    np.testing.assert_allclose(exact, differences, atol=1e-5 * np.abs(differences).max())
    np.testing.assert_allclose(results["gauss_newton_u0"], results["u0"][0], rtol=1e-7)
    assert np.median(np.abs(results["gauss_newton_slope"] / differences - 1)) > 0.1

    active = np.abs(np.hstack(list(results["multipliers"].values()))) > 1e-6
    assert np.diff(active, axis=0).any(axis=1)[np.abs(np.diff(exact)).argmax()]
    biases = [np.abs(results["u0"][tau] - results["u0"][0]).max() for tau in cart_pole.TAUS]
    assert (np.diff(biases) > 0).all()


def test_the_timed_sensitivities_are_the_same_jacobian(run):
    derivatives = run(chain, 2)["derivatives"]
    jacobian = derivatives.pop("forward").T
    assert jacobian.shape == (120, 113)
    assert np.abs(jacobian).max() > 0.1
    assert [len(rows) for rows in derivatives.values()] == [1, 3, 120]
    for rows in derivatives.values():
        np.testing.assert_allclose(rows, jacobian[: len(rows)], atol=1e-8)
