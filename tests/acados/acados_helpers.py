"""Importing this skips a test module where acados is absent. One that is broken is an error."""

import importlib.util
import os

import numpy as np
import pytest

import jax_diffmpc as dm

if not os.environ.get("JAX_DIFFMPC_ACADOS") and not importlib.util.find_spec("acados_template"):
    pytest.skip("acados is not installed", allow_module_level=True)

acados = dm.acados.import_acados()
IS_CURRENT = hasattr(acados.AcadosModel(), "p_global")
needs_current = pytest.mark.skipif(not IS_CURRENT, reason="acados 0.2.2 lacks this")


def build(acados_ocp, *arguments, **options):
    getattr(acados_ocp, "code_gen_options", acados_ocp.solver_options).ext_fun_compile_flags = "-O0"
    return dm.acados.build(acados_ocp, *arguments, **options)


def trajectory(solver, field, stages):
    return np.array([solver.get(stage, field) for stage in stages])


def assert_same_solution(solver, solution):
    assert solver.solve() == 0
    assert solution.success, solution
    horizon = len(solution.u)
    np.testing.assert_allclose(solution.x, trajectory(solver, "x", range(horizon + 1)), 0, 1e-6)
    np.testing.assert_allclose(solution.u, trajectory(solver, "u", range(horizon)), 0, 1e-6)
    np.testing.assert_allclose(solution.cost, solver.get_cost(), rtol=1e-7)


def assert_all_bind(solution):
    """A constraint that is never active would show nothing."""
    multipliers = solution.multipliers
    rows = multipliers.initial_constraints + multipliers.constraints
    for index, values in enumerate(rows + multipliers.terminal_constraints):
        assert np.abs(values).max() > 1e-4, index
