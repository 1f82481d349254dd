"""A model with exact third derivatives, which the second derivatives of a solution need."""

import functools
from collections.abc import Callable

import casadi as ca
import numpy as np

from jax_diffmpc.kinks.restating import Restatement
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.translation import has_limited_order, one_order_more

# Far above the rounding errors of two translations, and far below a change of the model.
_AGREEMENT = 1e-9


class ThirdOrder:
    """Nearly every model has them. One that follows JAX's custom rules is stated again."""

    def __init__(self, restatement: Restatement, state_again: Callable[[], Model]) -> None:
        self._first, self._state_again = restatement, state_again

    def exact(self) -> Model:
        return self._restatement.exact

    def rounded(self) -> Model:
        return self._restatement.rounded

    @functools.cached_property
    def _restatement(self) -> Restatement:
        columns = (c for segment in self._first.stated.segments for c in segment.expressions())
        if not has_limited_order(ca.vertcat(*columns)):
            return self._first
        with one_order_more():
            second = Restatement(self._state_again())
        old, new = self._first.fingerprint(), second.fingerprint()
        if old.shape != new.shape or not np.allclose(old, new, _AGREEMENT, 0, equal_nan=True):
            raise NotImplementedError(
                "Second derivatives are not available for this problem. It has a function with a "
                "custom derivative rule, such as lax.custom_root, so its functions were called "
                "again for their third derivatives, and gave another model or other kinks. Keep "
                "what the functions read unchanged, or use dm.root."
            )
        return second
