"""Catches CasADi symbols that became NaN: `float(SX)` gives it without complaint."""

from typing import Any

import numpy as np
from jax.extend.core import Literal

from jax_diffmpc.translation.constants import to_numpy
from jax_diffmpc.translation.errors import USE_CASADI, Unsupported
from jax_diffmpc.translation.provenance import Trail

# A NaN anywhere in an operand of these is certain to be in the result. NaN is a fair fill value
# for `where` or a table, so nothing that selects is listed.
_SPREAD_NAN = frozenset(
    "abs add broadcast_in_dim concatenate convert_element_type copy cos device_put div dot_general "
    "exp integer_pow log mul neg reduce_sum reshape sin sqrt square squeeze stack sub tan tanh "
    "transpose".split()
)


def _has_nan(value: Any, aval: Any) -> bool:
    if not (isinstance(aval.dtype, np.dtype) and aval.dtype.kind == "f"):
        return False
    return bool(np.isnan(to_numpy(value, aval)).any())


def refuse_nan_results(closed: Any) -> None:
    """Raises if a constant NaN reaches a result whatever the arguments are."""
    jaxpr = closed.jaxpr
    first_use: dict[Any, Trail] = {
        var: ()
        for var, const in zip(jaxpr.constvars, closed.consts, strict=True)
        if _has_nan(const, var.aval)
    }

    def tainted(atom: Any) -> bool:
        return _has_nan(atom.val, atom.aval) if isinstance(atom, Literal) else atom in first_use

    def trail_of(atom: Any) -> Trail:
        return () if isinstance(atom, Literal) else first_use[atom]

    for eqn in jaxpr.eqns:
        if eqn.primitive.name in _SPREAD_NAN and (sources := list(filter(tainted, eqn.invars))):
            first_use[eqn.outvars[0]] = trail_of(sources[0]) or (eqn,)
    for atom in filter(tainted, jaxpr.outvars):
        problem = Unsupported(
            "a constant NaN",
            f"`float` and `math` functions turn a CasADi symbol into NaN. {USE_CASADI}",
        )
        problem.trail = trail_of(atom)
        raise problem
