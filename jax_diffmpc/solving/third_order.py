"""A model with exact third derivatives, which the second derivatives of a solution need."""

import functools
from collections.abc import Callable
from typing import NoReturn

import casadi as ca

from jax_diffmpc.kinks.restating import Restatement
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.translation import has_limited_order, one_order_more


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
        first = self._first
        if not _lacks_third_order(first.stated):
            return first
        if not first.has_functions_of(Restatement(self._state_again())):
            _refuse(
                "they now give another model. Keep what they read unchanged, a loop's variable too"
            )
        with one_order_more():
            second = Restatement(self._state_again())
        if _lacks_third_order(second.stated):
            _refuse("they use an earlier result of to_casadi. Call to_casadi within them")
        if not first.has_tables_of(second):
            _refuse("that derivative has kinks of its own. For an implicit function, use dm.root")
        return second


def _lacks_third_order(model: Model) -> bool:
    return has_limited_order(ca.vertcat(*(c for s in model.segments for c in s.expressions())))


def _refuse(cause: str) -> NoReturn:
    raise NotImplementedError(
        "Second derivatives are not available for this problem. It follows a custom derivative "
        "rule of JAX, as lax.custom_root does, so its functions were called again for one more "
        f"derivative, but {cause}."
    )
