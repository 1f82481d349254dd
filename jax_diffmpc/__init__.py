"""Differentiable nonlinear model predictive control for JAX."""

from jax_diffmpc import acados, old_pickles  # noqa: F401
from jax_diffmpc.nominal.ipopt import Ipopt
from jax_diffmpc.problems.nlp import NLP
from jax_diffmpc.problems.ocp import OCP
from jax_diffmpc.problems.phases import MultiPhaseOCP
from jax_diffmpc.solution import Multipliers, NLPSolution, Slacks, Solution
from jax_diffmpc.solving.solver import MPC, NLPSolver
from jax_diffmpc.status import SolveError, Status
from jax_diffmpc.tables.table import Table
from jax_diffmpc.terms.costs_and_constraints import Constraint, Integral, LeastSquares, Soft
from jax_diffmpc.terms.integrators import collocation, euler, rk4
from jax_diffmpc.terms.parameters import Free, PerStage
from jax_diffmpc.terms.roots import root
from jax_diffmpc.tools.gradient_checks import check_gradients
from jax_diffmpc.tools.plotting import plot
from jax_diffmpc.translation import TranslationError, to_casadi

__all__ = [
    "MPC",
    "NLP",
    "OCP",
    "Constraint",
    "Free",
    "Integral",
    "Ipopt",
    "LeastSquares",
    "MultiPhaseOCP",
    "Multipliers",
    "NLPSolution",
    "NLPSolver",
    "PerStage",
    "Slacks",
    "Soft",
    "Solution",
    "SolveError",
    "Status",
    "Table",
    "TranslationError",
    "acados",
    "check_gradients",
    "collocation",
    "euler",
    "plot",
    "rk4",
    "root",
    "to_casadi",
]
