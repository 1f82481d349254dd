"""Refuses the fields of an acados problem that change it in ways that we do not follow."""

import re
from typing import Any

from jax_diffmpc.acados.conventions import is_empty
from jax_diffmpc.acados.importing.source import unsupported

# Every field of acados 0.2.2 to 0.6, without its ending "_0" or "_e".
_KNOWN = {
    "model": """
        name x xdot u z p t p_global pi f_impl_expr f_expl_expr disc_dyn_expr
        disc_dyn_custom_jac_ux_expr disc_dyn_custom_hess_ux_expr dyn_ext_fun_type
        dyn_generic_source dyn_disc_fun_jac_hess dyn_disc_fun_jac dyn_disc_fun
        dyn_impl_dae_fun_jac dyn_impl_dae_jac dyn_impl_dae_fun gnsf gnsf_model
        gnsf_nontrivial_f_LO gnsf_purely_linear con_h_expr con_phi_expr con_r_expr con_r_in_phi
        cost_y_expr cost_expr_ext_cost cost_expr_ext_cost_custom_hess cost_psi_expr
        cost_r_in_psi_expr cost_conl_custom_outer_hess nu_original t0 x_labels u_labels t_label
        non_expression_properties
    """,
    "cost": """
        cost_type cost_types W Vx Vu Vz yref Zl Zu zl zu cost_ext_fun_type cost_ext_fun_types
        cost_source_ext_cost cost_function_ext_cost
    """,
    "constraints": """
        constr_type constr_types has_x0 idxbxe C D idxs_rev ls us
        idxbx lbx ubx idxsbx lsbx usbx idxbu lbu ubu idxsbu lsbu usbu
        lg ug idxsg lsg usg lh uh idxsh lsh ush lphi uphi idxsphi lsphi usphi
    """,
}


def check_problem(acados_ocp: Any) -> None:
    options = acados_ocp.solver_options
    if getattr(acados_ocp, "zoro_description", None) is not None:
        raise unsupported("zoro_description", "it tightens the constraints between solves")
    if options.custom_update_filename:
        raise unsupported("solver_options.custom_update_filename", "its C code changes the problem")
    if getattr(options, "tau_min", 0):
        raise unsupported(
            "solver_options.tau_min",
            "here it is an argument. Set it to 0, and pass it to each call",
        )


def check_phase(model: Any, cost: Any, constraints: Any) -> None:
    if model.dyn_ext_fun_type != "casadi":
        raise unsupported("model.dyn_ext_fun_type", "the dynamics are written in C")
    if not is_empty(getattr(model, "disc_dyn_custom_jac_ux_expr", None)):
        raise unsupported(
            "model.disc_dyn_custom_jac_ux_expr", "with another Jacobian acados finds another point"
        )
    for part, owner in ("model", model), ("cost", cost), ("constraints", constraints):
        for attribute, value in vars(owner).items():
            # acados keeps its fields in private attributes. Others are the user's own.
            match = re.fullmatch(r"_Acados\w+?__(\w+?)(_0|_e)?", attribute)
            if match and match[1] not in _KNOWN[part].split() and _is_set(value):
                name = f"{part}.{match[1]}{match[2] or ''}"
                raise unsupported(name, "it is newer than the acados that this version knows")


def _is_set(value: Any) -> bool:
    return bool(value) if isinstance(value, str | int | float | dict) else not is_empty(value)
