"""Problems stated in acados's terms. Compiling is slow, so each case has several features."""

import casadi as ca
import numpy as np
from acados_helpers import IS_CURRENT, acados

X0, N = np.array([1.0, 0.2]), 8
INF = acados.ACADOS_INFTY if IS_CURRENT else 1e4  # 0.2.2's solver needs a number it can handle


def put(owner, **fields):
    for name, value in fields.items():
        assert hasattr(type(owner), name) or name in vars(owner), name
        setattr(owner, name, np.array(value) if isinstance(value, list) else value)


def pendulum(symbol=ca.SX):
    """Two controls, a parameter, ERK and linear least squares."""
    ocp = acados.AcadosOcp()
    x, u, p, xdot = (symbol.sym(*pair) for pair in (("x", 2), ("u", 2), ("p", 1), ("xdot", 2)))
    slope = ca.vertcat(x[1] + 0.2 * u[1], (u[0] - ca.sin(x[0])) / p)
    put(ocp.model, name="pendulum", x=x, u=u, p=p, xdot=xdot)
    put(ocp.model, f_expl_expr=slope, f_impl_expr=xdot - slope)
    weight = np.diag([4.0, 1.0, 0.3, 0.5]) + 0.05
    put(ocp.cost, W=weight, Vx=np.eye(4, 2), Vu=np.eye(4, 2, -2), yref=[0.1, 0.0, 0.05, 0.0])
    put(ocp.cost, W_e=np.diag([3.0, 1.0]), Vx_e=np.eye(2), yref_e=[-0.1, 0.0])
    ocp.parameter_values, ocp.constraints.x0 = np.array([1.3]), X0
    if IS_CURRENT:
        ocp.solver_options.N_horizon = N
    else:
        ocp.dims.N = N
    set_options(ocp.solver_options)
    return ocp


def set_options(options):
    put(options, tf=2.0, nlp_solver_type="SQP", tol=1e-9, qp_tol=1e-10, qp_solver_iter_max=200)
    options.sim_method_newton_iter = 20


def slack_weights(ocp, suffix, zl, zu, big_zl, big_zu):
    names = (name + suffix for name in ("zl", "zu", "Zl", "Zu"))
    put(ocp.cost, **dict(zip(names, (zl, zu, big_zl, big_zu), strict=True)))


def hard_rows():
    ocp = pendulum()
    x, u, p = ocp.model.x, ocp.model.u, ocp.model.p
    # x0 lies outside the state's bounds, which do not hold at stage 0.
    put(
        ocp.constraints,
        idxbx=[1],
        lbx=[-0.45],
        ubx=[0.1],
        idxbu=[1, 0],
        lbu=[-1, -1.2],
        ubu=[1, INF],
    )
    put(ocp.constraints, idxbx_e=[1], lbx_e=[-0.1], ubx_e=[INF])
    put(ocp.constraints, C=[[0.1, 0.0]], D=[[1.0, 1.0]], lg=[-1.7], ug=[INF])
    put(ocp.constraints, C_e=[[1.0, 1.0]], lg_e=[0.1], ug_e=[0.1])
    put(ocp.model, con_h_expr=p * u[0] + 0.1 * x[1] ** 2)
    put(ocp.constraints, lh=[-INF], uh=[1.0])
    return ocp


def soft_rows():
    """Sides that cost differently, a side that costs nothing, and an uneven grid to scale them."""
    ocp = pendulum(ca.MX)
    x, u = ocp.model.x, ocp.model.u
    put(ocp.solver_options, shooting_nodes=2 * np.linspace(0, 1, N + 1) ** 1.5)
    put(ocp.solver_options, sim_method_num_stages=2, sim_method_num_steps=np.arange(N) // 3 + 1)
    put(ocp.constraints, idxbu=[0, 1], lbu=[-0.3, -0.2], ubu=[0.1, 2.0], idxsbu=[0])
    put(ocp.constraints, idxbx=[0, 1], lbx=[0.5, -0.3], ubx=[0.9, -0.2], idxsbx=[1, 0])
    put(ocp.constraints, C=[[0.0, 1.0]], D=[[1.0, 0.0]], lg=[-0.42], ug=[-0.4], idxsg=[0])
    put(ocp.model, con_h_expr=u[0] * x[0], con_h_expr_e=x[0] ** 2)
    put(ocp.constraints, lh=[-0.4], uh=[-0.3], idxsh=[0], lh_e=[0.5], uh_e=[0.6], idxsh_e=[0])
    put(ocp.constraints, idxbx_e=[1], lbx_e=[0.3], ubx_e=[0.4], idxsbx_e=[0])
    weights = (
        [0.1, 0.2, 0.3, 0.15, 0.05],
        [0.02, 0.2, 0.1, 0, 0.05],
        [1, 2, 3, 4, 5.0],
        [2, 2, 1, 0, 5.0],
    )
    slack_weights(ocp, "", *weights)
    slack_weights(ocp, "_e", [0.1, 0.2], [0.1, 0.2], [1.0, 2.0], [1.0, 2.0])
    if IS_CURRENT:
        slack_weights(ocp, "_0", [0.3, 0.1], [0.1, 0.0], [2.0, 1.0], [1.0, 0.0])
    return ocp


def nonlinear_least_squares():
    """With its own cost at stage 0, which is NaN at later states, and Gauss-Legendre IRK."""
    ocp = pendulum()
    x, u, p = ocp.model.x, ocp.model.u, ocp.model.p
    put(ocp.solver_options, integrator_type="IRK", sim_method_num_stages=2, sim_method_num_steps=2)
    put(ocp.cost, cost_type="NONLINEAR_LS", cost_type_0="NONLINEAR_LS", cost_type_e="NONLINEAR_LS")
    put(ocp.model, cost_y_expr=ca.vertcat(ca.sin(x[0]), p * x[1], u), cost_y_expr_e=ca.tanh(x))
    put(ocp.model, cost_y_expr_0=ca.vertcat(u, ca.sqrt(x[0] - 0.9) * u[0]))
    put(ocp.cost, W_0=np.diag([2.0, 3.0, 1.0]), yref_0=[0.1, -0.2, 0.3])
    return ocp


def external():
    """Discrete dynamics, whose costs acados also scales by the time step."""
    ocp = pendulum(ca.MX)
    x, u, p = ocp.model.x, ocp.model.u, ocp.model.p
    put(ocp.solver_options, integrator_type="DISCRETE", hessian_approx="EXACT")
    put(ocp.solver_options, time_steps=np.array([0.125] * 4 + [0.375] * 4))
    put(ocp.model, disc_dyn_expr=x + 0.2 * ocp.model.f_expl_expr)
    put(ocp.cost, cost_type="EXTERNAL", cost_type_e="EXTERNAL")
    put(ocp.model, cost_expr_ext_cost=ca.cosh(x[0]) + x[1] ** 2 + p * ca.sumsqr(u))
    put(ocp.model, cost_expr_ext_cost_e=p * ca.sumsqr(x) + 1)
    put(ocp.cost, cost_type_0="EXTERNAL")
    put(ocp.model, cost_expr_ext_cost_0=ca.sumsqr(u - 0.3))
    return ocp


def convex_over_nonlinear():
    """In costs and in constraints, with Kutta's third-order rule."""
    ocp = pendulum()
    x, u, p = ocp.model.x, ocp.model.u, ocp.model.p
    r, r_e, s = ca.SX.sym("r", 4), ca.SX.sym("r_e", 2), ca.SX.sym("s", 2)
    put(ocp.solver_options, sim_method_num_stages=3)
    put(ocp.cost, cost_type="CONVEX_OVER_NONLINEAR", cost_type_e="CONVEX_OVER_NONLINEAR")
    put(ocp.model, cost_y_expr=ca.vertcat(2 * ca.sin(x[0]), x[1], u), cost_r_in_psi_expr=r)
    put(ocp.model, cost_psi_expr=p * ca.sum1(ca.cosh(r)), cost_psi_expr_e=ca.sumsqr(r_e))
    put(ocp.model, cost_y_expr_e=x, cost_r_in_psi_expr_e=r_e)
    put(ocp.model, con_r_expr=u * p, con_r_in_phi=s, con_phi_expr=ca.sumsqr(s))
    put(ocp.constraints, constr_type="BGP", lphi=[-1.0], uphi=[0.1])
    return ocp


def algebraic():
    """A DAE, with Radau IIA, another type of cost at stage 0, and no terminal cost."""
    ocp = pendulum()
    put(ocp.cost, cost_type_0="EXTERNAL")
    put(ocp.model, cost_expr_ext_cost_0=ca.sumsqr(ocp.model.u - 0.3))
    put(ocp.model, cost_expr_ext_cost_custom_hess_0=2 * ca.SX.eye(4))
    x, u, xdot, z = ocp.model.x, ocp.model.u, ocp.model.xdot, ca.SX.sym("z")
    put(ocp.solver_options, integrator_type="IRK", collocation_type="GAUSS_RADAU_IIA")
    put(ocp.solver_options, sim_method_num_stages=2)
    residual = [xdot[0] - x[1] - u[1], (2 + ca.cos(x[0])) * xdot[1] - z, z + z**3 / 9 - u[0] + x[0]]
    put(ocp.model, z=z, f_impl_expr=ca.vertcat(*residual))
    put(ocp.cost, Vz=np.zeros((4, 1)), W_e=np.zeros((0, 0)), Vx_e=np.zeros((0, 0)), yref_e=[])
    return ocp


def algebraic_terms():
    """z in both kinds of least squares and in a row, with nodes that do not include time zero."""
    ocp = algebraic()
    x, u, z = ocp.model.x, ocp.model.u, ocp.model.z
    put(ocp.solver_options, collocation_type="GAUSS_LEGENDRE", sim_method_num_steps=2)
    put(ocp.cost, Vz=[[0.0], [0.5], [0.0], [0.3]], cost_type_0="NONLINEAR_LS")
    put(ocp.model, cost_y_expr_0=ca.vertcat(u, ca.sin(z)), con_h_expr=z + 0.1 * x[0])
    put(ocp.cost, W_0=np.eye(3), yref_0=np.zeros(3))
    put(ocp.constraints, lh=[-0.15], uh=[INF])
    return ocp


def partly_free():
    """The first speed is chosen within bounds of its own, outside those of the later stages."""
    ocp = pendulum()
    ocp.constraints = type(ocp.constraints)()
    put(ocp.constraints, idxbx_0=[0, 1], lbx_0=[X0[0], -1.5], ubx_0=[X0[0], -0.9])
    put(ocp.constraints, idxbx=[1], lbx=[-0.6], ubx=[INF])
    return ocp


def slack_bounds():
    """Floors of both signs, bounds that they make cross, and a slack cheapest above zero."""
    ocp = pendulum()
    put(ocp.constraints, idxbu=[0, 1], lbu=[-0.3, -0.2], ubu=[0.1, -0.1], idxsbu=[0, 1])
    put(ocp.constraints, lsbu=[0.1, -0.15], usbu=[0.0, -0.1])
    put(ocp.constraints, idxbx_e=[1], lbx_e=[0.3], ubx_e=[INF], idxsbx_e=[0])
    slack_weights(ocp, "", [0.1, 0.4], [0.1, 0.3], [1.0, 2.0], [0.0, 1.0])
    slack_weights(ocp, "_e", [-0.1], [0.0], [2.0], [2.0])
    return ocp


def varying_nodes():
    ocp = pendulum()
    put(ocp.solver_options, integrator_type="IRK", sim_method_num_stages=np.arange(N) % 3 + 1)
    return ocp


def explicit_tableau():
    ocp = pendulum()
    put(ocp.solver_options, integrator_type="IRK", collocation_type="EXPLICIT_RUNGE_KUTTA")
    put(ocp.solver_options, sim_method_num_stages=3)
    return ocp


def integrated():
    """Both kinds of cost, the time since the stage began, an uneven grid and a discount."""
    ocp = pendulum()
    model, t, r = ocp.model, ca.SX.sym("t"), ca.SX.sym("r", 4)
    x, u = model.x, model.u
    put(model, t=t, f_impl_expr=model.f_impl_expr + ca.vertcat(0, t * u[1]))
    put(model, cost_y_expr=ca.vertcat(x - t, u), cost_y_expr_0=ca.vertcat(x, u + t))
    put(model, cost_r_in_psi_expr_0=r, cost_psi_expr_0=(1 + t) * ca.sum1(ca.cosh(r)))
    put(ocp.cost, cost_type="NONLINEAR_LS", cost_type_0="CONVEX_OVER_NONLINEAR", yref_0=np.zeros(4))
    put(ocp.solver_options, integrator_type="IRK", cost_discretization="INTEGRATOR")
    put(ocp.solver_options, shooting_nodes=2 * np.linspace(0, 1, N + 1) ** 1.5)
    put(ocp.solver_options, sim_method_num_stages=2, sim_method_num_steps=np.arange(N) // 4 + 1)
    put(ocp.solver_options, cost_scaling=0.9 ** np.arange(N + 1))
    ocp.cost.W = np.diag(np.diag(ocp.cost.W))
    return ocp


def soft_start():
    ocp = pendulum()
    ocp.remove_x0_elimination()
    put(ocp.constraints, idxs_rev_0=[-1, 0])
    slack_weights(ocp, "_0", [0.1], [0.1], [2.0], [2.0])
    return ocp


def euler():
    ocp = pendulum()
    put(ocp.solver_options, sim_method_num_stages=1, sim_method_num_steps=3)
    return ocp


def lifted():
    ocp = pendulum()
    put(ocp.solver_options, integrator_type="LIFTED_IRK", sim_method_num_stages=1)
    return ocp


def newer_fields():
    """p_global, cost_scaling, stage 0's own constraints, and slacks listed by row."""
    ocp = pendulum()
    x, u, q = ocp.model.x, ocp.model.u, ca.SX.sym("q", 2)
    put(ocp.solver_options, cost_scaling=0.9 ** np.arange(N + 1))
    put(ocp.model, p_global=q, con_h_expr_0=q[0] * u[0], con_h_expr=q[1] * x[1] + u[1])
    put(ocp, p_global_values=[0.8, 1.1])
    put(ocp.constraints, idxbu=[1], lbu=[-0.3], ubu=[INF], lh_0=[-0.2], uh_0=[INF])
    put(ocp.constraints, lh=[-0.6], uh=[INF], idxbx_e=[0], lbx_e=[0.5], ubx_e=[INF])
    put(ocp.constraints, idxs_rev_0=[-1, -1, -1, 0], idxs_rev=[1, 0], idxs_rev_e=[0])
    slack_weights(ocp, "_0", [0.3], [0.0], [1.0], [1.0])
    slack_weights(ocp, "", [0.1, 0.2], [0.0, 0.0], [2.0, 3.0], [1.0, 1.0])
    slack_weights(ocp, "_e", [0.1], [0.0], [4.0], [1.0])
    return ocp


def automatic():
    ocp = pendulum()
    x, u = ocp.model.x, ocp.model.u
    put(ocp.cost, cost_type="AUTO", cost_type_e="AUTO")
    put(
        ocp.model, cost_expr_ext_cost=ca.sumsqr(x) + ca.sumsqr(u), cost_expr_ext_cost_e=ca.sumsqr(x)
    )
    return ocp


def three_phases():
    """The pendulum, a stage that drops a state, and a scalar system, on an uneven grid."""
    problem = acados.AcadosMultiphaseOcp([3, 1, 4])
    first, jump, last = pendulum(), acados.AcadosOcp(), acados.AcadosOcp()
    put(first.constraints, idxbx=[1], lbx=[-0.1], ubx=[0.1])
    first.cost = type(first.cost)()
    put(first.cost, W=np.eye(4), Vx=np.eye(4, 2), Vu=np.eye(4, 2, -2), yref=np.zeros(4))

    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    put(jump.model, name="jump", x=x, p=p, disc_dyn_expr=p * x[0] + 0.1 * x[1], cost_y_expr=p * x)
    put(jump.cost, cost_type="NONLINEAR_LS", W=np.eye(2), yref=np.zeros(2))
    put(jump.constraints, idxbx=[1], lbx=[-0.05], ubx=[INF])
    put(jump, parameter_values=[0.7])

    x, u, xdot = ca.SX.sym("x"), ca.SX.sym("u"), ca.SX.sym("xdot")
    put(last.model, name="last", x=x, u=u, xdot=xdot, f_impl_expr=xdot - u + ca.sin(x))
    put(last.cost, W=np.eye(2), Vx=np.eye(2, 1), Vu=np.eye(2, 1, -1), yref=np.zeros(2))
    put(last.cost, W_e=np.eye(1), Vx_e=np.eye(1), yref_e=[0.2])
    put(last.constraints, idxbx=[0], lbx=[-1.0], ubx=[0.55])

    for index, phase in enumerate([first, jump, last]):
        problem.model[index], problem.cost[index] = phase.model, phase.cost
        problem.constraints[index] = phase.constraints
        problem.parameter_values[index] = phase.parameter_values
    set_options(problem.solver_options)
    problem.solver_options.time_steps = np.array([0.25] * 3 + [0.5] + [0.125, 0.125, 0.25, 0.25])
    problem.mocp_opts.integrator_type = ["ERK", "DISCRETE", "IRK"]
    return problem
