"""Lets the first release's pickles, which have no stamp, find the modules that they name.

Its problems are then refused with the reason, and its parameters and terms still load.
"""

import sys
import types
from typing import Any

from jax_diffmpc.acados.exporting import solver
from jax_diffmpc.problems import nlp, ocp, phases
from jax_diffmpc.terms import costs_and_constraints, integrators, parameters
from jax_diffmpc.version import check_stamp


def _refuse(*_: Any) -> None:
    check_stamp(None)


_problems = types.ModuleType("jax_diffmpc.ocp")
vars(_problems).update(
    _restate=_refuse, OCP=ocp.OCP, MultiPhaseOCP=phases.MultiPhaseOCP, NLP=nlp.NLP
)
_integrators = types.ModuleType("jax_diffmpc.problems.integrators")
vars(_integrators).update(vars(integrators), _Collocation=integrators.Collocation)
sys.modules |= {
    "jax_diffmpc.acados.solver": solver,
    "jax_diffmpc.ocp": _problems,
    "jax_diffmpc.problems.integrators": _integrators,
    "jax_diffmpc.problems.parameters": parameters,
    "jax_diffmpc.problems.terms": costs_and_constraints,
}
