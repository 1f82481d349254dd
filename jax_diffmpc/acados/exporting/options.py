"""The options with which acados solves an exported problem."""

from typing import Any

import casadi as ca

from jax_diffmpc.acados.conventions import is_empty

_ENDINGS = ("_0", "", "_e")


def write_options(ocp: Any, is_least_squares: bool) -> None:
    """Full steps converge only if the Hessian has the curvature of the costs and constraints.

    That of the dynamics is left out if the stage cost `is_least_squares`: mirrored, it does harm.
    """
    options, model = ocp.solver_options, ocp.model
    options.nlp_solver_type, options.nlp_solver_max_iter = "SQP", 200
    options.tol, options.qp_tol, options.qp_solver_iter_max = 1e-8, 1e-9, 200

    has_squares = [getattr(ocp.cost, f"cost_type{end}") == "NONLINEAR_LS" for end in _ENDINGS]
    curved_residuals, curved_rows = (
        _is_curved(model, "cost_y_expr"),
        _is_curved(model, "con_h_expr"),
    )
    if all(has_squares) and not curved_residuals and not curved_rows:
        options.hessian_approx = "GAUSS_NEWTON"
        return
    options.hessian_approx, options.regularize_method = "EXACT", "MIRROR"
    options.exact_hess_dyn = int(not is_least_squares)
    # With z, acados has no exact Hessian of least squares, and would end the process.
    options.exact_hess_cost = int(is_empty(model.z) or not any(has_squares))


def _is_curved(model: Any, field: str) -> bool:
    variables = ca.vertcat(*(part for part in (model.x, model.u, model.z) if not is_empty(part)))
    expressions = (getattr(model, field + end, None) for end in _ENDINGS)
    return not all(is_empty(e) or ca.is_linear(e, variables) for e in expressions)
