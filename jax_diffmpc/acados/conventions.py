"""How acados writes what both import and export have to read."""

from typing import Any

import casadi as ca
import numpy as np

# Its `collocation_type`s, with our names for them.
SCHEMES = {"GAUSS_LEGENDRE": "legendre", "GAUSS_RADAU_IIA": "radau"}


def is_empty(value: Any) -> bool:
    """Whether a field is unset. That may be None, an empty list, array or expression."""
    if isinstance(value, ca.SX | ca.MX | ca.DM):
        return value.is_empty()
    return value is None or np.size(value) == 0
