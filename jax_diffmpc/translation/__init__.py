"""Translation of JAX functions to CasADi SX expressions.

A function is traced to a jaxpr, whose equations are then run on arrays of SX. Equations on
constants alone are evaluated as numbers.
"""

# Importing these modules registers their rules.
from . import (  # noqa: F401
    _contractions,
    _control_flow,
    _elementwise,
    _indexing,
    _linalg,
    _movement,
    _reductions,
)
from ._arrays import SymbolicArray
from ._errors import TranslationError
from ._to_casadi import to_casadi
from ._trace import translate

__all__ = ["SymbolicArray", "TranslationError", "to_casadi", "translate"]
