"""Rounds a segment's kinks over a width w.

A length n, such as |s| or a norm, is replaced below the *reach* h by h r(n / h), where

    r(t) = 3/8 + 3/4 t² - 1/8 t⁴

meets |t| at 1 with two derivatives. With h = 16 w / 3, relu(0) becomes w. A rounded switch is a
*bend*, and csrc/nlp/bends.hpp says what the solver does with those.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import NamedTuple

import casadi as ca

from jax_diffmpc.kinks.graph import Graph
from jax_diffmpc.kinks.norms import norm_terms
from jax_diffmpc.kinks.pieces import Kink, Pieces
from jax_diffmpc.modeling.segment import MARKED_ZERO, Bends, Segment

_REACH = 16 / 3


def with_bends(segment: Segment, graph: Graph, kinks: list[Kink], width: ca.SX) -> Segment:
    rounded, frozen = (kind(graph, kinks, _REACH * width) for kind in (_Rounded, _Frozen))
    segment = replace(segment, is_rough=True)
    result = rounded.rebuild(segment)
    if not rounded.bends:
        return result
    twin = frozen.rebuild(segment)
    return replace(result, bends=rounded.listed(), frozen=replace(twin, bends=frozen.listed()))


def _length(square: ca.SX) -> ca.SX:
    """r(t), from t²."""
    return 3 / 8 + square * (3 / 4 - square / 8)


def _is_within_reach(square: ca.SX) -> ca.SX:
    return square + MARKED_ZERO < 1


class _Bend(NamedTuple):
    argument: ca.SX  # t
    is_above: ca.SX
    addition: ca.SX
    symbols: dict[str, ca.SX]
    density: ca.SX = ca.SX(0)  # the mean curvature that a long step meets


class _Bending(Pieces):
    def __init__(self, graph: Graph, kinks: list[Kink], reach: ca.SX) -> None:
        super().__init__(graph, kinks)
        self._reach = reach
        self.bends: dict[tuple[Kink | None, int], _Bend] = {}

    @abstractmethod
    def _bend_at(self, argument: ca.SX) -> _Bend:
        """With the addition r(t) - |t|."""

    def _bend(self, kink: Kink, scale: int) -> _Bend:
        graph = self._graph
        if graph.is_constant(scale):
            scale = graph.constant(abs(graph.samples[scale]))
        if (kink, scale) not in self.bends:
            position, size = self.position(kink), ca.fabs(self[scale])
            factor, reach, density = size / self._reach, self._reach, ca.SX(0)
            # At its neighbours, another knot becomes the nearest.
            if not position.spacing.is_zero():
                factor = ca.fmax(factor + MARKED_ZERO, 1 / position.spacing)
                reach, density = size / factor, 1 / (factor * position.spacing)
            bend = self._bend_at(factor * position.value)
            self.bends[kink, scale] = bend._replace(addition=reach * bend.addition, density=density)
        return self.bends[kink, scale]

    def is_above(self, kink: Kink, scale: int) -> ca.SX:
        return self._bend(kink, scale).is_above

    def addition(self, kink: Kink, scale: int) -> ca.SX:
        return self._bend(kink, scale).addition

    def _build(self, node: int) -> ca.SX:
        result = super()._build(node)
        terms = [self[term] for term in norm_terms(self._graph, node)]
        if not terms:
            return result
        square = (terms[0] if len(terms) == 1 else terms[0] ** 2 + terms[1] ** 2) / self._reach**2
        is_within = _is_within_reach(square)
        # Further out a norm is straight along its argument, so a long step would leap over zero.
        # This bend is never within reach, and only gives such a step the curvature 1 / t.
        outside = ca.sqrt(ca.if_else(is_within, 1, square))
        bend = self.bends[None, node] = self._bend_at(outside)._replace(density=1 / outside)
        rounded = ca.if_else(is_within, self._reach * _length(square), result)
        return rounded + self._reach * bend.addition

    def listed(self) -> Bends:
        bends = list(self.bends.values())
        symbols = {name: ca.vertcat(*(b.symbols[name] for b in bends)) for name in bends[0].symbols}
        arguments = ca.vertcat(*(bend.argument for bend in bends))
        return Bends(arguments, ca.vertcat(*(bend.density for bend in bends)), symbols)


class _Rounded(_Bending):
    """Each r has a *lift* added, which is always zero. The slope in it is the bend's price."""

    def _bend_at(self, argument: ca.SX) -> _Bend:
        is_above, lift, square = argument + MARKED_ZERO > 0, ca.SX.sym("lift"), argument**2
        size = (2 * is_above - 1) * argument
        addition = ca.if_else(_is_within_reach(square), _length(square) - size, 0)
        return _Bend(argument, is_above, addition + lift, {"lifts": lift})


class _Frozen(_Bending):
    """Each r is replaced by its tangent, which the solver gives. It adds their curvature itself."""

    def _bend_at(self, argument: ca.SX) -> _Bend:
        symbols = {f"bend_{name}": ca.SX.sym(name) for name in ("is_above", "slopes", "intercepts")}
        is_above, slope, intercept = symbols.values()
        return _Bend(argument, is_above, intercept + slope * argument, symbols)
