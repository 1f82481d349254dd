"""The problems of `benchmarks.problems` in acados, set up as in the paper.

That is: discrete dynamics, external costs, symbolic parameters, HPIPM, and full SQP steps with the
Gauss-Newton Hessian. The costs are quadratic, so that is the exact Hessian of the cost alone.
Beyond the paper, HPIPM has the mode and the partial condensing that suit the problem best.
"""

from typing import Any

import casadi as ca
import numpy as np

from benchmarks.harness.instances import flat_parameters
from benchmarks.harness.timing import stopwatch
from benchmarks.peers.acados import Acados, at_its_best, has_adjoint, set_limits
from benchmarks.problems import Benchmark
from jax_diffmpc.acados import import_acados
from jax_diffmpc.problems.problem import statement_of


def statement(benchmark: Benchmark, *, sensitivities: bool = False) -> Any:
    """With `sensitivities`, the paper's second solver, which factorises the exact Hessian."""
    ocp, problem = import_acados().AcadosOcp(), benchmark.ocp
    model, options, limits = ocp.model, ocp.solver_options, ocp.constraints
    running, last = statement_of(problem).model.segments
    model.name, model.x, model.u = "adjoint" if sensitivities else "nominal", running.x, running.u
    symbols, values = statement_of(problem).model.shared_symbols, flat_parameters(benchmark)[0]
    if has_adjoint():
        model.p_global, ocp.p_global_values, options.N_horizon = symbols, values, problem.horizon
    else:
        model.p, ocp.parameter_values, ocp.dims.N = symbols, values, problem.horizon

    options.integrator_type, model.disc_dyn_expr = "DISCRETE", running.next_state
    options.tf = float(problem.horizon)  # stages of length one, as acados scales costs by it
    ocp.cost.cost_type = ocp.cost.cost_type_e = "EXTERNAL"
    model.cost_expr_ext_cost, model.cost_expr_ext_cost_e = running.cost.value, last.cost.value

    limits.x0, limits.idxbu = benchmark.x0[0], np.arange(problem.nu)
    limits.lbu, limits.ubu = (np.full(problem.nu, float(bound)) for bound in problem.u_bounds)
    if problem.constraints:
        (rows,) = (rows for rows in running.rows if rows.field == "constraints")
        model.con_h_expr = rows.value
        limits.lh, limits.uh = (ca.DM(bound).full().ravel() for bound in (rows.lower, rows.upper))

    set_limits(options, benchmark.tol)
    options.qp_solver, options.hessian_approx = "PARTIAL_CONDENSING_HPIPM", "EXACT"
    if sensitivities:
        options.qp_solver_ric_alg = 0  # the exact Hessian may be indefinite
        ocp.code_gen_options.with_solution_sens_wrt_params_adj = True
    else:
        options.exact_hess_dyn = options.exact_hess_constr = 0
    return ocp


def nominal(benchmark: Benchmark) -> Acados:
    return at_its_best(lambda: statement(benchmark), benchmark)


def fixed_lqr(benchmark: Benchmark) -> Acados:
    return at_its_best(lambda: _fixed_statement(benchmark), benchmark)


def _fixed_statement(benchmark: Benchmark) -> Any:
    """The LQR with numbers for its matrices: no slower, and a large one compiles far sooner."""
    ocp, problem = statement(benchmark), benchmark.ocp
    model, cost, nx, p = ocp.model, ocp.cost, problem.nx, problem.params
    model.disc_dyn_expr = problem.dynamics(model.x, model.u, p)
    model.cost_expr_ext_cost = model.cost_expr_ext_cost_e = type(model)().cost_expr_ext_cost
    cost.cost_type = cost.cost_type_e = "LINEAR_LS"
    cost.Vx, cost.Vu = np.hsplit(np.eye(nx + problem.nu), [nx])
    cost.W, cost.yref = 2 * p["H"], np.zeros(nx + problem.nu)
    cost.Vx_e, cost.W_e, cost.yref_e = np.eye(nx), 2 * p["H"][:nx, :nx], np.zeros(nx)
    ocp.solver_options.hessian_approx = "GAUSS_NEWTON"
    return ocp


class Adjoint:
    """The paper's two solvers: one finds the solution, and the other differentiates it."""

    def __init__(self, first: Acados) -> None:
        self._first, benchmark = first, first.benchmark
        self._second = Acados(statement(benchmark, sensitivities=True), benchmark)
        self.gradients = np.zeros_like(flat_parameters(benchmark))

    def time(self) -> float:
        """The seconds to solve, factorise and back-solve, without handing over the iterate."""
        benchmark, second, total = self._first.benchmark, self._second, 0.0
        values = flat_parameters(benchmark)
        for i, seconds in enumerate(self._first.solve_each()):
            second.set_parameters(values[i])
            second.fix_state(benchmark.x0[i])
            second.solver.set_iterate(self._first.solver.get_flat_iterate())
            total += seconds + stopwatch(second.solver.setup_qp_matrices_and_factorize)
            seed = [(0, np.ones((benchmark.ocp.nu, 1)))]
            self.gradients[i] = second.solver.eval_adjoint_solution_sensitivity(None, seed)[0]
            total += second.solver.time_solution_sens_solve
        return total
