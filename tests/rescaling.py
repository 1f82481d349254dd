"""States a CasADi problem again in other units."""

from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

import jax_diffmpc as dm


class Units(NamedTuple):
    """The factors from the first statement's numbers to the second's. `rows` draws them."""

    x: np.ndarray
    u: np.ndarray
    cost: float
    rows: object


def draw_units(rng, ocp, decades):
    """Half of the factors are at the ends of the range."""

    def factors(size):
        return 10 ** np.clip(rng.uniform(-2 * decades, 2 * decades, size), -decades, decades)

    return Units(factors(ocp.nx), factors(ocp.nu), float(factors(())), lambda: float(factors(())))


def _times(factor, value):
    if callable(value):
        return lambda p: _times(factor, value(p))
    return ca.DM(factor) * value if isinstance(value, ca.SX) else factor * np.asarray(value, float)


def rescaled(ocp, units):
    def function(fn, factor):
        def stated(*arguments):
            *vectors, p = arguments
            plain = [v / ca.DM(unit) for v, unit in zip(vectors, units[:2], strict=False)]
            return ca.DM(factor) * fn(*plain, p)

        return stated

    def cost(fn):
        if isinstance(fn, dm.LeastSquares):
            return replace(fn, residual=function(fn.residual, np.sqrt(units.cost)))
        return fn and function(fn, units.cost)

    def bounds(pair, factor):
        return pair and tuple(_times(factor, side) for side in pair)

    def constraint(rows):
        factor, soft = units.rows(), rows.soft
        price = units.cost / factor
        soft = soft and dm.Soft(_times(price, soft.l1), _times(price / factor, soft.l2))
        lower, upper = bounds((rows.lower, rows.upper), factor)
        return replace(rows, fn=function(rows.fn, factor), lower=lower, upper=upper, soft=soft)

    step = ocp.dynamics
    if hasattr(step, "ode"):
        step = replace(step, ode=function(step.ode, units.x))
    else:
        step = function(step, units.x)
    return replace(
        ocp,
        dynamics=step,
        stage_cost=cost(ocp.stage_cost),
        terminal_cost=cost(ocp.terminal_cost),
        u_bounds=bounds(ocp.u_bounds, units.u),
        x_bounds=bounds(ocp.x_bounds, units.x),
        constraints=[constraint(rows) for rows in ocp.constraints],
        terminal_constraints=[constraint(rows) for rows in ocp.terminal_constraints],
    )
