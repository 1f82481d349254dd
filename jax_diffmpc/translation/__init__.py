"""Translation of JAX functions to CasADi SX expressions.

A function is traced to a jaxpr, whose equations are then run on arrays of SX. Equations on
constants alone are evaluated as numbers. Inside a problem, a `Store` takes tables, large matrices,
and the work on parameters alone that is large or has no rule.
"""

# Importing these modules registers their rules.
from jax_diffmpc.translation import (  # noqa: F401
    contractions,
    control_flow,
    derivative_rules,
    elementwise,
    equinox,
    indexing,
    linalg,
    linear_solve,
    movement,
    reductions,
    roots,
)
from jax_diffmpc.translation.arrays import Deferred, SymbolicArray
from jax_diffmpc.translation.casadi_calls import array_shape, to_casadi, to_matrix
from jax_diffmpc.translation.errors import TranslationError
from jax_diffmpc.translation.maths import TIE_MARK
from jax_diffmpc.translation.order import has_limited_order, one_order_more
from jax_diffmpc.translation.recipes import Origin, compute
from jax_diffmpc.translation.stops import refuse_stopped_variables, stopped_symbols
from jax_diffmpc.translation.store import LARGE, Store
from jax_diffmpc.translation.trace import translate
from jax_diffmpc.translation.unknowns import (
    ROOTS,
    Root,
    Roots,
    columns_of,
    flattened,
    through,
    unknowns_of,
)
from jax_diffmpc.translation.whole import AXES, WholeArray, axis_of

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
    "array_shape",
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
    "to_matrix",
    "translate",
    "unknowns_of",
]
