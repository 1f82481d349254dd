"""A segment's Lagrangian and its gradient, in symbols laid out as the native tables are."""

from collections.abc import Sequence
from operator import attrgetter

import casadi as ca
import numpy as np

from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.segment import MARKED_ZERO, Bends, KinkRows, Segment, uses
from jax_diffmpc.translation import AXES, Root, flattened, through


class Lagrangian:
    """`inputs` has the symbols of each table that a tape may read. `iterate` is part of it.

    Roots have their derivatives up to `order`.
    """

    def __init__(self, model: Model, segment: Segment, first_crossing: int, order: int = 2) -> None:
        self.segment, self.first_crossing = segment, first_crossing
        self.kinks = kinks = segment.kinks or KinkRows()
        bends = segment.bends or Bends(ca.SX(0, 1), ca.SX(0, 1), {})
        tangents = dict(bends.symbols)
        # These are zero. The slopes in them are the prices of the kinks, or else of the bends.
        self._zeros = tangents.pop("lifts", kinks.crossings)
        own_rows, nx_next = segment.soft.size, segment.next_state.numel()
        self.z = ca.vertcat(segment.u, ca.SX.sym("unused", model.nu - segment.u.numel()), segment.x)
        self.parameters = {"shared": model.shared_symbols, "stage": model.stage_symbols}
        self.parameters |= {"arrays": model.array_symbols, "axes": AXES}
        self._inverses = {
            root: ca.SX.sym("inverse", *[root.unknowns.numel()] * 2)
            for root in flattened(segment.roots)
        }
        tables = (ca.vertcat(r.unknowns, ca.vec(inverse)) for r, inverse in self._inverses.items())
        self.iterate = {
            "z": self.z,
            "next_state": ca.SX.sym("next_state", nx_next),
            "lambda": ca.SX.sym("lambda", segment.x.numel()),
            "next_lambda": ca.SX.sym("next_lambda", nx_next),
            "y": ca.SX.sym("y", segment.row_count),
            "thresholds": ca.vertcat(ca.SX.sym("unused", own_rows), kinks.thresholds),
            "roots": ca.vertcat(ca.SX(0, 1), *tables),
            **tangents,
        }
        knots = bends.densities if segment.bends else kinks.spacings
        columns = [segment.next_state, segment.stacked(lambda rows: rows.value), kinks.values]
        columns += [kinks.sides, knots, bends.arguments, *segment.cost.columns()]
        next_state, own, kink_rows, sides, knots, arguments, *of_cost = self.through(
            segment.roots, columns, steps=order
        )
        self.stated_cost = cost = segment.cost.with_columns(*of_cost)
        self.inputs = {
            **self.parameters,
            "kink_width": model.kink_width if model.kink_width.is_symbolic() else ca.SX(0, 1),
            "marked_zero": MARKED_ZERO,
            "applies": kinks.applies if segment.kinks else ca.SX.sym("applies", own_rows),
            **self.iterate,
        }

        # In a branch that is not taken a kink's value need not be finite, but has no multiplier.
        y, own, pins = self.iterate["y"], self._guarded_rows(own), ca.SX.zeros(kinks.lifted)
        held = ca.if_else(y[own_rows : own_rows + kink_rows.numel(), 0] != 0, kink_rows, 0)
        rows, held_rows = ca.vertcat(own, kink_rows, pins), ca.vertcat(own, held, pins)
        self.cost, self.next_state, self.rows, self.held_rows, self.knots, self.arguments = (
            self.at_zero(cost.value, next_state, rows, held_rows, knots, arguments)
        )
        constraints = _dot(self.iterate["next_lambda"], next_state) + _dot(y, held_rows)
        self.gradient, self.cost_prices = self._gradients(cost.value)
        self.constraint_gradient, constraint_prices = self._gradients(constraints)
        self.stationarity = self.gradient + self.constraint_gradient
        self.prices = self.cost_prices + constraint_prices
        self.crossing_slopes = self._in_lifted(ca.vertcat(next_state, rows), sides)

    def limits(self) -> dict[str, ca.SX]:
        """The solver gives each kink its own bounds and weights, and pins the crossings at zero."""
        kinks, pins = ca.SX.ones(self.kinks.values.numel()), ca.SX.zeros(self.segment.lifted)
        return {
            name: ca.vertcat(self.segment.stacked(attrgetter(name)), free * kinks, pins)
            for name, free in {"lower": -np.inf, "upper": np.inf, "l1": 0, "l2": 0}.items()
        }

    def at_zero(self, *columns: ca.SX) -> list[ca.SX]:
        """With the crossings and the lifts at their value."""
        if self._zeros.is_empty():
            return list(columns)
        return ca.substitute(list(columns), [self._zeros], [ca.SX.zeros(self._zeros.shape)])

    def _gradients(self, scalar: ca.SX) -> list[ca.SX]:
        both = ca.densify(ca.gradient(ca.densify(scalar), ca.vertcat(self.z, self._zeros)))
        return self.at_zero(*ca.vertsplit(both, [0, self.z.numel(), both.numel()]))

    def _in_lifted(self, column: ca.SX, sides: ca.SX) -> ca.SX:
        """The lifted crossings' columns of the Jacobian of the next state and the rows."""
        slopes, count = ca.SX(column.numel(), self.z.numel()), self.kinks.lifted
        if count:
            lifted, column = self.kinks.crossings[:count], ca.SX(column)
            first = column.numel() - count - sides.numel()
            column[first : first + count] += sides[:count] * lifted
            column[-count:] = lifted
            (found,) = self.at_zero(ca.jacobian(column, lifted))
            slopes[:, self.first_crossing : self.first_crossing + count] = ca.sparsify(found)
        return slopes

    def through(self, roots: Sequence[Root], columns: Sequence[ca.SX], steps: int) -> list[ca.SX]:
        """Gives each root its first `steps` derivatives. csrc/model/roots.hpp says how."""

        def refined(root: Root, residual: ca.SX) -> ca.SX:
            result = step = root.unknowns - self._inverses[root] @ residual
            for _ in range(steps - 1):
                result = ca.substitute(step, root.unknowns, result)
            return result

        return through(roots, columns, refined)

    def _guarded_rows(self, rows: ca.SX) -> ca.SX:
        """A nonlinear row is zero where it does not apply, as it may not be defined there."""
        rows = ca.SX(rows)
        varying = ca.vertcat(self.parameters["stage"], self.iterate["roots"])
        for index in np.flatnonzero(~self.segment.applies.all(axis=0)).tolist():
            if not self.segment.applies[:, index].any():
                rows[index] = 0
            elif not ca.is_linear(rows[index], self.z) or uses(rows[index], varying):
                rows[index] = ca.if_else(self.inputs["applies"][index], rows[index], 0)
        return rows


def lagrangians(model: Model, order: int = 2) -> list[Lagrangian]:
    pairs = zip(model.segments, model.first_crossings, strict=True)
    return [Lagrangian(model, segment, first_crossing, order) for segment, first_crossing in pairs]


def _dot(a: ca.SX, b: ca.SX) -> ca.SX:
    return ca.dot(a, b) if a.numel() else ca.SX(0)
