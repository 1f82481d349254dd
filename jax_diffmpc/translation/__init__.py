"""Translation of JAX functions to CasADi SX expressions.

A function is traced to a jaxpr, whose equations are then run on arrays of SX. Equations on
constants alone are evaluated as numbers.
"""

# Importing these modules registers their rules.
from . import (  # noqa: F401
    _contractions,
    _control_flow,
    _derivative_rules,
    _elementwise,
    _indexing,
    _linalg,
    _linear_solve,
    _movement,
    _reductions,
)
from ._arrays import SymbolicArray
from ._errors import TranslationError
from ._maths import TIE_MARK
from ._stops import refuse_stopped_variables, stopped_symbols
from ._to_casadi import to_casadi
from ._trace import translate

__all__ = [
    "TIE_MARK",
    "SymbolicArray",
    "TranslationError",
    "refuse_stopped_variables",
    "stopped_symbols",
    "to_casadi",
    "translate",
]
