"""An imported problem against acados's own solver, in the same process."""

import pickle

import acados_cases as cases
import casadi as ca
import jax
import numpy as np
import pytest
from acados_cases import INF, X0, N, put
from acados_helpers import (
    IS_CURRENT,
    assert_all_bind,
    assert_same_solution,
    build,
    needs_current,
    trajectory,
)

import jax_diffmpc as dm

CASES = [
    cases.hard_rows,
    cases.soft_rows,
    cases.nonlinear_least_squares,
    cases.external,
    cases.convex_over_nonlinear,
    cases.algebraic,
    cases.algebraic_terms,
    cases.partly_free,
    cases.slack_bounds,
    cases.varying_nodes,
    pytest.param(cases.explicit_tableau, marks=needs_current),
    pytest.param(cases.integrated, marks=needs_current),
    pytest.param(cases.soft_start, marks=needs_current),
    pytest.param(cases.lifted, marks=pytest.mark.skipif(IS_CURRENT, reason="it aborts in acados")),
    pytest.param(cases.newer_fields, marks=needs_current),
    pytest.param(cases.automatic, marks=needs_current),
]


@pytest.mark.parametrize("case", CASES)
def test_same_solution(case):
    acados_ocp = case()
    solution = dm.MPC(dm.acados.from_ocp(acados_ocp), tol=1e-10)(X0)
    assert_same_solution(build(acados_ocp), solution)
    assert_all_bind(solution)
    # Building fills in many fields.
    again = dm.MPC(dm.acados.from_ocp(acados_ocp), tol=1e-10)(X0)
    np.testing.assert_allclose(again.u, solution.u, atol=1e-8)


def test_gnsf_is_the_same_collocation():
    """acados cannot be asked: its detection of that structure does not run with NumPy 2.4."""
    acados_ocp = cases.nonlinear_least_squares()
    expected = dm.MPC(dm.acados.from_ocp(acados_ocp))(X0)
    acados_ocp.solver_options.integrator_type = "GNSF"
    np.testing.assert_array_equal(dm.MPC(dm.acados.from_ocp(acados_ocp))(X0).u, expected.u)


def test_params_are_what_acados_sets_at_run_time():
    acados_ocp = cases.euler()
    solver = build(acados_ocp)
    ocp = dm.acados.from_ocp(acados_ocp)
    assert set(ocp.params) == {"p", "W", "yref", "W_e", "yref_e"}
    random = np.random.default_rng(0)
    params = {
        "p": random.uniform(1, 2, (N + 1, 1)),
        "yref": random.uniform(-1, 1, (N + 1, 4)),
        "W": np.diag([1.0, 2, 3, 4]),
        "W_e": np.diag([5.0, 6]),
        "yref_e": np.array([0.4, 0.1]),
    }
    for stage in range(N):
        solver.set(stage, "p", params["p"][stage])
        solver.set(stage, "yref", params["yref"][stage])
        solver.cost_set(stage, "W", params["W"], api="new")
    solver.set(N, "yref", params["yref_e"])
    solver.cost_set(N, "W", params["W_e"], api="new")
    assert_same_solution(solver, dm.MPC(ocp)(X0, params))


def test_hard_boxes_become_bounds_and_infinity_is_no_bound():
    acados_ocp = cases.hard_rows()
    multipliers = dm.MPC(dm.acados.from_ocp(acados_ocp))(X0).multipliers
    assert multipliers.u_bounds.min() < -1e-3
    assert multipliers.x_bounds[1:N].min() < -1e-3
    put(acados_ocp.constraints, lh=[-1e10], uh=[1e10])
    smoothed = dm.MPC(dm.acados.from_ocp(acados_ocp))(X0, tau_min=1e-2)
    assert smoothed.success
    assert not smoothed.multipliers.constraints[1].any()


def test_a_cost_that_is_nan_at_other_stages_has_finite_gradients():
    mpc = dm.MPC(dm.acados.from_ocp(cases.nonlinear_least_squares()), tol=1e-11)
    assert mpc(X0).x[-1, 0] < 0.9

    def control(x0):
        return mpc(x0).u[1, 0]

    differences = [(control(X0 + step) - control(X0 - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(control)(X0), differences, rtol=1e-5)


@pytest.mark.parametrize(
    "case", [cases.soft_rows, cases.algebraic_terms, cases.external, cases.slack_bounds]
)
def test_an_imported_problem_pickles(case):
    mpc = dm.MPC(dm.acados.from_ocp(case()))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(mpc))(X0).u, mpc(X0).u)


@needs_current
def test_phases(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = cases.three_phases()
    solution = dm.MPC(dm.acados.from_ocp(problem), tol=1e-10)(X0)
    solver = build(problem)
    assert not list(tmp_path.iterdir())
    assert solver.solve() == 0
    assert solution.success
    for phase, stages in enumerate([range(4), range(3, 4), range(4, 9)]):
        expected = trajectory(solver, "x", stages)
        np.testing.assert_allclose(solution.x[phase][: len(stages)], expected, atol=1e-6)
        assert np.abs(solution.multipliers[phase].x_bounds).max() > 1e-4
    np.testing.assert_allclose(solution.cost, solver.get_cost(), rtol=1e-7)


@needs_current
def test_sensitivities():
    acados_ocp = cases.pendulum()
    model, q = acados_ocp.model, ca.SX.sym("q", 3)
    x, u = model.x, model.u
    put(acados_ocp, p_global_values=[0.2, 1.5, 1.0])
    put(model, p_global=q, disc_dyn_expr=x + q[0] * model.f_expl_expr, con_h_expr=q[2] * x[1])
    put(model, cost_expr_ext_cost=q[1] * ca.sumsqr(x) + 0.2 * ca.sumsqr(u))
    put(model, cost_expr_ext_cost_e=q[1] * ca.sumsqr(x))
    put(acados_ocp.cost, cost_type="EXTERNAL", cost_type_e="EXTERNAL")
    put(acados_ocp.constraints, lh=[-0.4], uh=[INF], idxbu=[1], lbu=[-1.2], ubu=[INF])
    put(acados_ocp.solver_options, integrator_type="DISCRETE", hessian_approx="EXACT")
    put(acados_ocp.solver_options, qp_solver_ric_alg=0, qp_solver_cond_ric_alg=0)
    put(acados_ocp.solver_options, tol=1e-11, qp_tol=1e-12, solution_sens_qp_t_lam_min=1e-11)
    put(acados_ocp.code_gen_options, with_value_sens_wrt_params=True)
    put(acados_ocp.code_gen_options, with_solution_sens_wrt_params_forw=True)
    mpc, solver = dm.MPC(dm.acados.from_ocp(acados_ocp), tol=1e-10), build(acados_ocp)
    assert_same_solution(solver, mpc(X0))
    assert_all_bind(mpc(X0))

    def outputs(x0, p_global):
        solution = mpc(x0, {"p_global": p_global})
        return solution.u, solution.cost

    for differentiate in jax.jacfwd, jax.jacrev:
        of_u, of_cost = differentiate(outputs, (0, 1))(X0, acados_ocp.p_global_values)
        for index, name in enumerate(["initial_state", "p_global"]):
            assert solver.setup_qp_matrices_and_factorize() == 0
            expected = solver.eval_solution_sensitivity(list(range(N)), name)["sens_u"]
            np.testing.assert_allclose(of_u[index], expected, atol=1e-5)
            expected = solver.eval_and_get_optimal_value_gradient(name)
            np.testing.assert_allclose(of_cost[index], expected, atol=1e-6)


def newer(*values):
    return pytest.param(*values, marks=needs_current)


@pytest.mark.parametrize(
    ("case", "part", "fields", "name"),
    [
        (cases.pendulum, "constraints", {"ubx_0": X0 + 1}, "lbx_0 and ubx_0"),
        (cases.soft_rows, "cost", {"Zl_e": [-0.1, 0.1]}, "bx_e"),
        (cases.pendulum, "cost", {"W_e": [[1.0, 1.0], [0.0, 1.0]]}, "W_e"),
        (cases.external, "cost", {"cost_ext_fun_type": "generic"}, "cost_ext_fun_type"),
        (cases.external, "model", {"dyn_ext_fun_type": "generic"}, "dyn_ext_fun_type"),
        (cases.algebraic, "solver_options", {"sim_method_num_stages": 10}, "num_stages"),
        (cases.euler, "solver_options", {"custom_update_filename": "f.c"}, "custom_update"),
        newer(cases.euler, "solver_options", {"tau_min": 0.1}, "tau_min"),
        newer(cases.newer_fields, "constraints", {"idxs_rev_0": [-1, 0, -1, -1]}, "idxs_rev_0"),
    ],
)
def test_what_cannot_be_honoured_is_named(case, part, fields, name):
    acados_ocp = case()
    put(getattr(acados_ocp, part), **fields)
    with pytest.raises(NotImplementedError, match=name):
        dm.acados.from_ocp(acados_ocp)


def test_an_algebraic_variable_that_no_integrator_finds_is_named():
    acados_ocp = cases.algebraic()
    put(acados_ocp.solver_options, integrator_type="ERK")
    put(acados_ocp.model, con_h_expr=acados_ocp.model.z)
    put(acados_ocp.constraints, lh=[0.0], uh=[1.0])
    with pytest.raises(NotImplementedError, match=r"con_h_expr: it depends on model\.z"):
        dm.acados.from_ocp(acados_ocp)


def test_a_field_of_a_later_acados_is_named():
    acados_ocp = cases.pendulum()
    vars(acados_ocp.cost)["_AcadosOcpCost__discount_e"] = np.array([0.5])
    with pytest.raises(NotImplementedError, match=r"cost\.discount_e"):
        dm.acados.from_ocp(acados_ocp)


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="must be an AcadosOcp"):
        dm.acados.from_ocp("pendulum")
    acados_ocp = cases.hard_rows()
    put(acados_ocp.constraints, lbu=[0.0])
    with pytest.raises(ValueError, match=r"lbu must have shape \(2,\)"):
        dm.acados.from_ocp(acados_ocp)


def test_the_original_is_left_alone():
    acados_ocp = cases.soft_rows()
    parts = [
        getattr(acados_ocp, name) for name in ("model", "cost", "constraints", "solver_options")
    ]
    before = repr(list(map(vars, parts)))
    dm.acados.from_ocp(acados_ocp)
    assert repr(list(map(vars, parts))) == before
