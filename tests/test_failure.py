"""A solve that fails says why, stays finite, and harms nothing else."""

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    X0,
    assert_finite,
    assert_identical,
    assert_jacobian,
    assert_near,
    assert_solved,
    assert_status,
    differences,
    integrator,
    jacobians,
    nlp_solver,
    pendulum,
    position,
    row,
)

import jax_diffmpc as dm
from jax_diffmpc import Status

FAR, NEAR = np.array([2.0, 0.0]), np.array([0.2, 0.1])


def walled(soft=None, **changes):
    """The wall cannot be reached in time from `FAR`."""
    wall = dm.Constraint(position, upper=0.5, soft=soft)
    return integrator(u_bounds=(-1, 1), constraints=[wall], **changes)


def test_infeasible_every_time_and_no_harm_as_a_guess(qp_solver):
    mpc = dm.MPC(walled(), qp_solver=qp_solver)
    failure = mpc(FAR)
    assert_status(failure, Status.INFEASIBLE)
    assert failure.iterations <= 20
    assert_finite(failure)
    assert_identical(mpc(FAR), failure)
    assert_status(mpc(FAR, guess=failure), Status.INFEASIBLE)
    assert_status(mpc(FAR, tau_min=1e-2), Status.INFEASIBLE)
    recovered = mpc(np.zeros(2), guess=failure)
    assert_solved(recovered)
    assert_near(recovered.u, np.zeros((20, 1)))


def test_the_edge_of_feasibility(qp_solver):
    """Full braking moves the first state by 0.005."""
    margins = np.array([-1e-2, -1e-4, -1e-6, 0, 1e-6, 1e-4, 1e-2, 1, 1e4])
    starts = np.column_stack([0.505 + margins, 0 * margins])
    solutions = jax.vmap(dm.MPC(walled(), qp_solver=qp_solver))(starts)
    assert solutions.status.tolist() == [Status.SUCCESS] * 4 + [Status.INFEASIBLE] * 5


@pytest.mark.parametrize(
    "rows",
    [
        [(lambda z, p: ca.sumsqr(z), -np.inf, -1)],
        [(lambda z, p: z[0] + z[1], 0, 0), (lambda z, p: z[0] + z[1], 1, 1)],
        [(lambda z, p: ca.sumsqr(z), -np.inf, 1), (lambda z, p: z[0] + z[1], 3, np.inf)],
        [(lambda z, p: p, 1, 2)],
    ],
    ids=["empty disc", "parallel equalities", "disc and half-plane", "constant row"],
)
def test_kinds_of_infeasibility(rows, qp_solver):
    constraints = [dm.Constraint(*entry) for entry in rows]
    solution = nlp_solver(
        qp_solver, 2, lambda z, p: ca.sumsqr(z - 1), 0.0, constraints=constraints
    )()
    assert_status(solution, Status.INFEASIBLE)
    assert_finite(solution)


def test_a_soft_wall_at_any_price(qp_solver):
    ocp = walled(dm.Soft(l1=lambda p: p["price"]), params={"r": 0.1, "price": 1.0})
    mpc, prices = dm.MPC(ocp, qp_solver=qp_solver), np.logspace(0, 9, 10)
    solutions = jax.vmap(lambda price: mpc(FAR, {"price": price}))(prices)
    assert_solved(solutions)
    violations = np.maximum(solutions.x[:, :-1, :1] - 0.5, 0)
    assert_near(solutions.slacks.constraints[0], violations)
    slopes = jax.vmap(jax.grad(lambda price: mpc(FAR, {"price": price}).cost))(prices)
    assert_near(slopes, violations.sum((1, 2)))
    feedback = jax.vmap(jax.grad(lambda x0, price: mpc(x0, {"price": price}).x[5, 0]), (None, 0))
    assert_near(feedback(FAR, prices), np.tile([1, 0.5], (10, 1)))


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_inputs_that_are_not_finite(bad, qp_solver):
    mpc = dm.MPC(pendulum(), qp_solver=qp_solver)
    target = np.zeros((13, 2))
    target[12, 1] = bad
    for solution in (
        mpc([bad, 0.0]),
        mpc(X0, {"mass": bad}),
        mpc(X0, {"target": target}),
        mpc(X0, {"limit": np.nan}),
        mpc(X0, {"price": np.nan}),
        mpc(X0, u0=[bad]),
        mpc(X0, tau_min=np.array(abs(bad))),
    ):
        assert_status(solution, Status.NOT_FINITE)
        assert_finite(solution)


def test_a_model_that_is_not_finite_at_the_start(qp_solver):
    solution = nlp_solver(qp_solver, 1, lambda z, p: z - ca.log(z))()
    assert_status(solution, Status.NOT_FINITE)
    assert_finite(solution)


def test_outputs_stay_finite_in_float32(qp_solver):
    solver = nlp_solver(qp_solver, 1, lambda z, p: -p * z**4, 1.0)
    solution = solver(np.float32(1), guess=np.ones(1, np.float32))
    assert not solution.success
    assert_finite(solution)


def test_negative_weights_and_smoothing_are_invalid(qp_solver):
    mpc = dm.MPC(pendulum(), qp_solver=qp_solver)
    assert_status(mpc(X0, {"price": -1.0}), Status.INVALID_INPUT)
    assert_status(jax.jit(lambda tau: mpc(X0, tau_min=tau))(-1.0), Status.INVALID_INPUT)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_guess_that_is_not_finite_is_dropped(bad, qp_solver):
    mpc = dm.MPC(pendulum(), qp_solver=qp_solver)
    cold = mpc(X0)
    assert_identical(mpc(X0, guess=(cold.x.at[4, 1].set(bad), cold.u)), cold)
    spoilt = jax.tree.map(lambda a: a + bad if a.dtype == float else a, cold)
    assert_identical(mpc(X0, guess=spoilt), cold)


@pytest.mark.parametrize("autodiff", ["both", "reverse"])
def test_failures_in_a_batch_can_be_masked(autodiff, qp_solver):
    mpc = dm.MPC(walled(), qp_solver=qp_solver, autodiff=autodiff)
    starts = np.random.default_rng(0).uniform(-0.4, 0.3, (9, 2))
    starts[2], starts[5, 0] = FAR, np.nan
    good = [0, 1, 3, 4, 6, 7, 8]
    solutions = jax.vmap(mpc)(starts)
    assert solutions.status[np.array([2, 5])].tolist() == [Status.INFEASIBLE, Status.NOT_FINITE]
    for index in good:
        assert_identical(row(solutions, index), mpc(starts[index]))

    def loss(r, starts):
        solutions = jax.vmap(mpc, (0, None))(starts, {"r": r})
        return jnp.where(solutions.success, (solutions.u**2).sum((1, 2)) + solutions.cost, 0).sum()

    expected = differences(lambda r: loss(r, starts[good]), 0.1, 1e-6)
    by_r, by_start = jax.jit(jax.grad(loss, (0, 1)))(0.1, starts)
    assert_near(by_r, expected)
    assert not by_start[np.array([2, 5])].any()
    if autodiff == "both":
        assert_near(jax.jacfwd(loss)(0.1, starts), expected)


@pytest.mark.parametrize(
    "objective",
    [
        lambda z, p: z[0] + z[1] ** 2,
        lambda z, p: z[1] ** 2 - (z[0] - 1) ** 2,
        lambda z, p: z[1] ** 2 - ca.exp(z[0]),
    ],
    ids=["linear", "concave", "exponential"],
)
def test_a_cost_with_no_lower_bound(objective, qp_solver):
    solution = nlp_solver(qp_solver, 2, objective)()
    assert_status(solution, Status.UNBOUNDED, Status.MAX_ITER, Status.STALLED)
    assert_finite(solution)


def test_a_control_weight_of_the_wrong_sign(qp_solver):
    solution = dm.MPC(integrator(), qp_solver=qp_solver)(X0, {"r": -1.0})
    assert_status(solution, Status.UNBOUNDED, Status.NOT_A_MINIMUM)
    assert_finite(solution)


@pytest.mark.parametrize("max_iter", [0, 1])
def test_the_iteration_limit(max_iter, qp_solver):
    solution = dm.MPC(pendulum(), max_iter=max_iter, qp_solver=qp_solver)(X0)
    assert_status(solution, Status.MAX_ITER)
    assert solution.iterations == max_iter
    assert solution.residual > 1e-8
    assert_finite(solution)


@pytest.mark.parametrize("output", ["u", "cost"])
def test_derivatives_of_a_failure_are_nan_or_zero(output, qp_solver):
    def of(mpc):
        return lambda theta: getattr(mpc(theta[:2], {"r": theta[2]}), output).sum()

    theta = np.append(FAR, 0.1)
    assert np.isnan(jacobians(of(dm.MPC(walled(), qp_solver=qp_solver)), theta)).all()
    zeroed = of(dm.MPC(walled(), qp_solver=qp_solver, on_failure="zero"))
    for start in (theta, np.array([np.nan, 0, 0.1])):
        assert_jacobian(zeroed, start, np.zeros(3), 0)
    theta = np.append(NEAR, 0.1)
    assert_jacobian(zeroed, theta, differences(zeroed, theta))


@pytest.mark.parametrize("transport", ["ffi", "callback"])
def test_raising_on_failure(transport):
    mpc = dm.MPC(walled(), on_failure="raise", transport=transport)
    with pytest.raises(dm.SolveError, match=r"INFEASIBLE.*Soft"):
        mpc(FAR)
    with pytest.raises(dm.SolveError, match=r"1 of 3 .*INFEASIBLE"):
        jax.vmap(mpc)(np.array([NEAR, FAR, NEAR]))
    with pytest.raises(dm.SolveError, match="INFEASIBLE"):
        jax.grad(lambda x0: mpc(x0).cost)(FAR)
    # Inside a compiled program, JAX chooses the type.
    with pytest.raises((RuntimeError, ValueError), match="INFEASIBLE"):
        jax.jit(lambda x0: mpc(x0).u)(FAR).block_until_ready()
    assert_solved(mpc(NEAR))
    assert mpc.log(FAR).status == Status.INFEASIBLE


def test_every_status_has_its_own_message():
    assert len({status.message for status in Status}) == len(Status)


def test_a_solution_describes_itself():
    mpc = dm.MPC(walled())
    good, bad, batch = mpc(NEAR), mpc(FAR), jax.vmap(mpc)(np.array([NEAR, FAR, NEAR]))
    assert "SUCCESS" in repr(good)
    assert "(21, 2)" in repr(good)
    assert len(repr(good)) < 200
    assert Status.INFEASIBLE.message in repr(bad)
    assert Status.INFEASIBLE.message in bad.message
    assert "2 SUCCESS, 1 INFEASIBLE" in repr(batch)
    assert "INFEASIBLE (1 of 3)" in batch.message
    assert "INFEASIBLE" in repr(jax.device_get(bad))
    assert "empty" in repr(jax.vmap(mpc)(np.zeros((0, 2))))
    assert "horizon=20" in repr(mpc)


def test_a_solution_of_other_things_can_be_printed():
    mpc, texts = dm.MPC(walled()), []
    jax.jit(lambda x0: texts.append(repr(mpc(x0))))(NEAR)
    jax.grad(lambda x0: texts.append(repr(mpc(x0))) or 0.0)(NEAR)
    texts.append(repr(jax.eval_shape(mpc, NEAR)))
    texts.append(repr(jax.tree.map(np.shape, mpc(NEAR))))
    texts.append(repr(jax.jvp(mpc, (NEAR,), (NEAR,))[1]))
    assert [text.startswith("Solution(") for text in texts] == [True] * 5
