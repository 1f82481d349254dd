"""Problems to and from acados, and acados as a nominal solver. Only a call needs acados."""

from jax_diffmpc.acados.building import build
from jax_diffmpc.acados.exporting.problem import stage_values, to_ocp
from jax_diffmpc.acados.exporting.solver import Solver
from jax_diffmpc.acados.importing.problem import from_ocp
from jax_diffmpc.acados.loading import import_acados

__all__ = ["Solver", "build", "from_ocp", "import_acados", "stage_values", "to_ocp"]
