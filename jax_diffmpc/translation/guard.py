"""Tells whether CasADi code has relied on a dependence that its expressions do not show."""

from collections.abc import Hashable

import casadi as ca

from jax_diffmpc.translation.arrays import symbol_hashes


class Guard:
    """Makes zeros, to be added to results that depend on some symbols without containing them.

    If the code differentiates in those symbols or substitutes them, a zero outlasts `removed`.
    """

    def __init__(self) -> None:
        self._mark = ca.SX.sym("guard")
        self._totals: dict[Hashable, tuple[ca.SX, ca.SX]] = {}

    def zero(self, key: Hashable, symbols: ca.SX) -> ca.SX:
        if key not in self._totals:
            self._totals[key] = ca.SX.sym("total"), ca.densify(ca.sum1(symbols))
        name, total = self._totals[key]
        return self._mark * (total - name)

    def own_symbols(self) -> set[int]:
        return symbol_hashes(self._mark, *(name for name, _ in self._totals.values()))

    def removed(self, expression: ca.SX) -> ca.SX | None:
        if not self._totals:
            return expression
        names, totals = zip(*self._totals.values(), strict=True)
        result = ca.substitute(expression, ca.vertcat(*names), ca.vertcat(*totals))
        return None if self._mark.element_hash() in symbol_hashes(result) else result
