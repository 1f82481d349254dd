"""Translation of JAX functions to CasADi SX expressions.

A function is traced to a jaxpr, whose equations are then run on arrays of SX. Equations on
constants alone are evaluated as numbers. Inside a problem, a `Store` takes tables, large matrices,
and the work on parameters alone that is large or has no rule.
"""

# Importing these modules registers their rules.
from . import (  # noqa: F401
    _contractions,
    _control_flow,
    _derivative_rules,
    _elementwise,
    _equinox,
    _indexing,
    _linalg,
    _linear_solve,
    _movement,
    _reductions,
    _roots,
)
from ._arrays import Deferred, SymbolicArray
from ._errors import TranslationError
from ._maths import TIE_MARK
from ._order import has_limited_order, one_order_more
from ._recipes import Origin, compute
from ._stops import refuse_stopped_variables, stopped_symbols
from ._store import LARGE, Store
from ._to_casadi import to_casadi
from ._trace import translate
from ._unknowns import ROOTS, Root, Roots, columns_of, flattened, through, unknowns_of
from ._whole import AXES, WholeArray, axis_of

__all__ = [
    "AXES",
    "LARGE",
    "ROOTS",
    "TIE_MARK",
    "Deferred",
    "Origin",
    "Root",
    "Roots",
    "Store",
    "SymbolicArray",
    "TranslationError",
    "WholeArray",
    "axis_of",
    "columns_of",
    "compute",
    "flattened",
    "has_limited_order",
    "one_order_more",
    "refuse_stopped_variables",
    "stopped_symbols",
    "through",
    "to_casadi",
    "translate",
    "unknowns_of",
]
