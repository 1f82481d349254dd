"""Imports that acados 0.2.2 cannot check, against closed forms and problems stated by hand."""

import pickle
from types import SimpleNamespace

import acados_cases as cases
import casadi as ca
import jax
import numpy as np
import pytest
from acados_cases import X0, put
from acados_helpers import IS_CURRENT, acados

import jax_diffmpc as dm


def force(owner, **fields):
    """Also sets what acados 0.2.2 lacks or would refuse, where from_ocp reads it."""
    for name, value in fields.items():
        private = f"_{type(owner).__name__}__{name}"
        vars(owner)[private if private in vars(owner) else name] = value


def set_horizon(ocp, horizon):
    force(ocp.solver_options, N_horizon=horizon)
    force(ocp.dims, N=horizon)


def scalar(horizon=3, **symbols):
    """xdot = u from 1, over one second, with the cost x^2 + u^2."""
    ocp = acados.AcadosOcp()
    model = ocp.model
    x, xdot, u = (ca.SX.sym(name) for name in ("x", "xdot", "u"))
    put(model, name="scalar", x=x, xdot=xdot, u=u, f_impl_expr=xdot - u, **symbols)
    put(model, cost_expr_ext_cost=x**2 + u**2)
    put(ocp.cost, cost_type="EXTERNAL")
    put(ocp.solver_options, tf=1.0, integrator_type="IRK")
    ocp.constraints.x0 = np.ones(1)
    set_horizon(ocp, horizon)
    return ocp


def dae(equation):
    """xdot = u + z, where equation(z, x) = 0."""
    ocp = scalar(z=ca.SX.sym("z"))
    model = ocp.model
    model.f_impl_expr = ca.vertcat(model.xdot - model.u - model.z, equation(model.z, model.x))
    return ocp


def as_ode(z):
    """The same with z(x) written out."""
    dynamics = dm.collocation(lambda x, u, p: u + z(x), 1 / 3, degree=4, scheme="legendre")
    return dm.OCP(
        horizon=3,
        nx=1,
        nu=1,
        dynamics=dynamics,
        stage_cost=lambda x, u, p: (x**2 + u**2) / 3,
        language="casadi",
    )


def assert_same(found, expected):
    assert found.success, found
    assert expected.success, expected
    for name in "x", "u", "cost":
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), 0, 1e-7)


def test_a_dae_keeps_to_the_branch_of_its_start():
    acados_ocp, x0 = dae(lambda z, x: z**2 - x), np.ones(1)
    upper, lower = (dm.MPC(as_ode(lambda x, s=s: s * ca.sqrt(x)))(x0) for s in (1, -1))
    unasked = dm.acados.from_ocp(acados_ocp)
    assert not unasked.params
    assert_same(dm.MPC(unasked)(x0), upper)
    mpc = dm.MPC(dm.acados.from_ocp(acados_ocp, z_start=-1.0))
    assert_same(mpc(x0), lower)
    assert_same(mpc(x0, {"z_start": np.array([2.0])}), upper)
    assert not mpc(x0, {"z_start": np.zeros(1)}).success


def test_a_start_that_a_fold_has_passed_gives_no_other_branch():
    """The start is z = -0.5, which lies on z = x - 1 only while x > -0.5."""
    acados_ocp = dae(lambda z, x: (z - x) ** 2 - 1)
    acados_ocp.constraints.x0 = x0 = np.array([0.5])
    mpc = dm.MPC(dm.acados.from_ocp(acados_ocp))
    assert_same(mpc(x0), dm.MPC(as_ode(lambda x: x - 1))(x0))
    assert not mpc(np.array([-0.6])).success


def test_mistakes_about_z_are_named():
    with pytest.raises(ValueError, match=r"z_start must be .* \(1,\) or \(4, 1\)"):
        dm.acados.from_ocp(dae(lambda z, x: z**2 - x), z_start=[1.0, 2.0])
    with pytest.raises(ValueError, match=r"no model\.z"):
        dm.acados.from_ocp(scalar(), z_start=1.0)
    acados_ocp = dae(lambda z, x: x - 1)
    acados_ocp.model.f_impl_expr[0] -= acados_ocp.model.z**3
    with pytest.raises(NotImplementedError, match=r"f_impl_expr: its Jacobian .* singular"):
        dm.acados.from_ocp(acados_ocp)


@pytest.mark.parametrize("rule", ["GAUSS_LEGENDRE", "GAUSS_RADAU_IIA", "EXPLICIT_RUNGE_KUTTA"])
def test_an_integrated_cost_with_time(rule):
    """Each rule is exact here, with any of these numbers of steps and nodes. t restarts at zero."""
    acados_ocp, t, scaling = scalar(horizon=2), ca.SX.sym("t"), np.array([0.5, 2.0, 1.0])
    model, lengths = acados_ocp.model, np.array([0.4, 0.6])
    force(model, t=t, f_impl_expr=model.xdot - model.u - 1)
    put(model, cost_y_expr=ca.vertcat(model.x - 2 * t, model.u))
    put(acados_ocp.cost, cost_type="NONLINEAR_LS", W=2 * np.eye(2), yref=np.zeros(2))
    options = acados_ocp.solver_options
    put(options, time_steps=lengths, sim_method_num_steps=[2, 1], sim_method_num_stages=[3, 4])
    force(options, cost_discretization="INTEGRATOR", collocation_type=rule, cost_scaling=scaling)

    def mean(x, u, p):
        slope = u - 1
        return p["scaling"] * (x**2 + x * slope * p["dt"] + (slope * p["dt"]) ** 2 / 3 + u**2)

    by_hand = dm.OCP(
        horizon=2,
        nx=1,
        nu=1,
        dynamics=lambda x, u, p: x + (u + 1) * p["dt"],
        stage_cost=mean,
        stage_data={"dt": np.append(lengths, 0), "scaling": scaling},
        language="casadi",
    )
    assert_same(dm.MPC(dm.acados.from_ocp(acados_ocp))(np.ones(1)), dm.MPC(by_hand)(np.ones(1)))


def test_time_in_the_dynamics_runs_through_a_stages_steps():
    acados_ocp, t = scalar(horizon=2), ca.SX.sym("t")
    force(acados_ocp.model, t=t, f_impl_expr=acados_ocp.model.xdot - acados_ocp.model.u - 3 * t**2)
    put(acados_ocp.solver_options, sim_method_num_steps=3)
    found = dm.MPC(dm.acados.from_ocp(acados_ocp))(np.ones(1))
    np.testing.assert_allclose(np.diff(found.x, axis=0), found.u / 2 + 1 / 8, 0, 1e-9)


@pytest.mark.parametrize("integrator", ["ERK", "IRK"])
def test_each_stage_has_its_own_number_of_nodes(integrator):
    """For xdot = x, a step multiplies by a Taylor polynomial or a Pade approximant of exp(h)."""
    acados_ocp, h = scalar(horizon=2), 0.5
    model = acados_ocp.model
    put(model, f_expl_expr=model.x, f_impl_expr=model.xdot - model.x)
    put(acados_ocp.solver_options, integrator_type=integrator, sim_method_num_stages=[1, 2])
    factors = {
        "ERK": [1 + h, 1 + h + h**2 / 2],
        "IRK": [(2 + h) / (2 - h), (12 + 6 * h + h**2) / (12 - 6 * h + h**2)],
    }
    found = dm.MPC(dm.acados.from_ocp(acados_ocp))(np.ones(1))
    np.testing.assert_allclose(found.x[1:, 0], np.cumprod(factors[integrator]), 1e-10)


def test_a_problem_without_stages_is_an_nlp():
    """The point of a disc, with a bound on its height, that is nearest to (p, 2)."""
    acados_ocp, x, p = acados.AcadosOcp(), ca.SX.sym("x", 2), ca.SX.sym("p")
    set_horizon(acados_ocp, 0)
    put(acados_ocp.model, x=x, p=p, cost_y_expr_e=x - ca.vertcat(p, 0), con_h_expr_e=ca.sumsqr(x))
    put(acados_ocp.cost, cost_type_e="NONLINEAR_LS", W_e=np.eye(2), yref_e=[0.0, 2.0])
    put(acados_ocp.constraints, lh_e=[-1.0], uh_e=[1.0], idxbx_e=[1], lbx_e=[-1.0], ubx_e=[0.8])
    put(acados_ocp, parameter_values=[1.0])
    solver = dm.NLPSolver(pickle.loads(pickle.dumps(dm.acados.from_ocp(acados_ocp))))
    np.testing.assert_allclose(solver().z, [0.6, 0.8], 0, 1e-8)
    np.testing.assert_allclose(solver({"p": np.array([2.0])}).z, np.sqrt([0.5, 0.5]), 0, 1e-8)


def test_a_symbolic_weight_and_reference_follow_the_parameters():
    numeric, symbolic = cases.pendulum(), cases.pendulum()
    p, weight, reference = symbolic.model.p, numeric.cost.W, numeric.cost.yref
    force(symbolic.cost, W=p**2 * ca.SX(weight), yref=p * ca.SX(reference))
    ocp = dm.acados.from_ocp(symbolic)
    assert set(ocp.params) == {"p", "W_e", "yref_e"}
    theirs, ours = dm.MPC(dm.acados.from_ocp(numeric)), dm.MPC(ocp)

    def written_out(p):
        return theirs(X0, {"p": p, "W": p[0] ** 2 * weight, "yref": p[0] * reference}).u[0, 0]

    point = np.array([1.7])
    found = jax.value_and_grad(lambda p: ours(X0, {"p": p}).u[0, 0])(point)
    jax.tree.map(np.testing.assert_allclose, found, jax.value_and_grad(written_out)(point))


@pytest.mark.parametrize("integrator", ["ERK", "IRK"])
def test_a_spline_that_does_not_expand(integrator):
    """A spline whose coefficients are its knots' means is the identity."""
    knots = np.r_[[-3.0] * 3, np.linspace(-3, 3, 5), [3.0] * 3]
    means = np.convolve(knots[1:-1], np.ones(3) / 3, "valid")
    plain, splined = cases.pendulum(ca.MX), cases.pendulum(ca.MX)
    model = splined.model
    zero = ca.bspline(model.x[0], ca.DM(means), [knots], [3], 1, {}) - model.x[0]
    put(model, f_expl_expr=model.f_expl_expr + zero, f_impl_expr=model.f_impl_expr + zero)
    for problem in plain, splined:
        put(problem.solver_options, integrator_type=integrator, sim_method_num_stages=1)
    ocp = pickle.loads(pickle.dumps(dm.acados.from_ocp(splined)))
    assert_same(dm.MPC(ocp)(X0), dm.MPC(dm.acados.from_ocp(plain))(X0))


def test_rows_that_share_a_slack_pay_for_the_largest_violation():
    """1.5 (u - 2)^2 + s, where s >= u - 1 and s >= 3 u - 4, is least where both bind."""
    acados_ocp = scalar(horizon=1)
    u = acados_ocp.model.u
    put(acados_ocp.model, cost_expr_ext_cost=1.5 * (u - 2) ** 2)
    put(acados_ocp.constraints, C=np.zeros((2, 1)), D=[[1.0], [3.0]], lg=[-9, -9], ug=[1.0, 4.0])
    force(acados_ocp.constraints, idxs_rev_0=np.array([-1, 0, 0]))
    cases.slack_weights(acados_ocp, "", [1.0], [1.0], [0.0], [0.0])
    found = dm.MPC(dm.acados.from_ocp(acados_ocp))(np.ones(1))
    assert found.success
    np.testing.assert_allclose([found.u[0, 0], found.cost], [1.5, 0.875], 0, 1e-8)


def test_a_slack_without_a_floor_rewards_the_margin():
    """u^2 + s, where s >= u - 1, is least at u = -1/2."""
    acados_ocp = scalar(horizon=1)
    put(acados_ocp.model, cost_expr_ext_cost=acados_ocp.model.u**2)
    put(acados_ocp.constraints, idxbu=[0], lbu=[-9.0], ubu=[1.0], idxsbu=[0], usbu=[-1e10])
    cases.slack_weights(acados_ocp, "", [1.0], [1.0], [0.0], [0.0])
    found = dm.MPC(dm.acados.from_ocp(acados_ocp))(np.ones(1))
    np.testing.assert_allclose([found.u[0, 0], found.cost], [-0.5, -1.25], 0, 1e-8)


def test_a_soft_initial_state_is_a_parameter():
    """x^2 + 3 (x - x0)^2 is least at 3 x0 / 4."""
    acados_ocp = scalar(horizon=1)
    force(acados_ocp.constraints, idxbxe_0=np.zeros(0, int), idxs_rev_0=np.array([0]))
    cases.slack_weights(acados_ocp, "", [0.0], [0.0], [6.0], [6.0])
    mpc = dm.MPC(dm.acados.from_ocp(acados_ocp))
    np.testing.assert_allclose(mpc(np.zeros(1)).x[0], 0.75, 0, 1e-8)
    np.testing.assert_allclose(mpc(np.zeros(1), {"x0": np.array([-2.0])}).x[0], -1.5, 0, 1e-8)


def changing_sizes(problem):
    """One state, then two, then one. The stages between have controls."""
    parts = [scalar() for _ in range(4)]
    grow, shrink = parts[1].model, parts[2].model
    put(grow, disc_dyn_expr=ca.vertcat(grow.x + grow.u, grow.u))
    x = ca.SX.sym("x", 2)
    put(shrink, x=x, xdot=ca.SX.sym("xdot", 2), disc_dyn_expr=x[0] - 2 * x[1] + shrink.u)
    put(shrink, cost_expr_ext_cost=ca.sumsqr(x) + shrink.u**2)
    put(parts[1].constraints, idxbx=[0], lbx=[-1.0], ubx=[0.1])
    for index, part in enumerate(parts):
        part.model.name = f"phase_{index}"
        if index:
            force(part.constraints, **dict.fromkeys(("lbx_0", "ubx_0", "idxbx_0"), np.zeros(0)))
            force(part.constraints, idxbxe_0=np.zeros(0), has_x0=False)
    for name in "model", "cost", "constraints", "parameter_values":
        setattr(problem, name, [getattr(part, name) for part in parts])
    cases.set_options(problem.solver_options)
    problem.solver_options.tf = 5.0
    problem.mocp_opts.integrator_type = ["IRK", "DISCRETE", "DISCRETE", "IRK"]
    return problem


def test_phases_with_controls_may_change_nx(monkeypatch):
    class Phases:
        def __init__(self, horizons):
            self.N_list, self.mocp_opts = horizons, SimpleNamespace()
            self.solver_options = acados.AcadosOcp().solver_options

    if not IS_CURRENT:
        monkeypatch.setattr(acados, "AcadosMultiphaseOcp", Phases, raising=False)
    problem = changing_sizes(acados.AcadosMultiphaseOcp([1, 1, 1, 2]))
    found = dm.MPC(dm.acados.from_ocp(problem))(np.ones(1))

    opti = ca.Opti()
    u = opti.variable(5)
    first = 1 + u[0]
    third = first + u[1] - 2 * u[1] + u[2]
    states = ca.vertcat(1, first, first + u[1], u[1], third, third + u[3])
    opti.minimize(ca.sumsqr(states) + ca.sumsqr(u))
    opti.subject_to(first <= 0.1)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-12})
    np.testing.assert_allclose(np.concatenate(found.u)[:, 0], opti.solve().value(u), 0, 1e-7)
    assert found.multipliers[1].x_bounds.max() > 1e-3
