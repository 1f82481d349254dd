"""After NOT_FINITE, the log says which function or input is at fault, and where."""

import casadi as ca
import numpy as np
import pytest
from support import X0, integrator, nlp_solver

import jax_diffmpc as dm

# Its logarithm is not finite at stage 3 alone.
LEVEL = dm.PerStage(np.where(np.arange(21) == 3, -1.0, 1.0), stacked=True)


def rows(fn, **bounds):
    return [dm.Constraint(lambda x, u, p: x[0], upper=9), dm.Constraint(fn, **bounds)]


CASES = {
    "stage_cost is not finite at stage 3.": {"stage_cost": lambda x, u, p: u**2 + ca.log(p["a"])},
    "terminal_cost is not finite at stage 20.": {"terminal_cost": lambda x, p: ca.log(-x[0])},
    "dynamics, entry 1, is not finite at stage 3.": {
        "dynamics": lambda x, u, p: ca.vertcat(x[0], u + ca.log(p["a"]))
    },
    "constraints[1], entry 1, is not finite at stage 3.": {
        "constraints": rows(lambda x, u, p: ca.vertcat(u, u + ca.log(p["a"])), upper=[np.inf, 1])
    },
    "A bound or weight of constraints[1], entry 0, is not finite at stage 3.": {
        "constraints": rows(lambda x, u, p: u, upper=lambda p: ca.log(p["a"]))
    },
    "A derivative of stage_cost is not finite at stage 3.": {
        "stage_cost": lambda x, u, p: ca.sqrt((1 + p["a"]) * (1 + u**2))
    },
    "A derivative of dynamics, entry 1, is not finite at stage 3.": {
        "dynamics": lambda x, u, p: ca.vertcat(x[0], ca.sqrt((1 + p["a"]) * (1 + u**2)))
    },
}


def integrator_with(**changes):
    plain = {"params": {"a": LEVEL, "r": 0.1}}
    return integrator(**plain | changes)


@pytest.mark.parametrize("on_failure", ["nan", "raise"])
@pytest.mark.parametrize("cause", CASES)
def test_the_function_and_the_stage(cause, on_failure):
    log = dm.MPC(integrator_with(**CASES[cause]), on_failure=on_failure).log(X0)
    assert log.status == dm.Status.NOT_FINITE
    assert log.cause == cause
    assert cause in repr(log)


def test_inputs():
    mpc, levels = dm.MPC(integrator_with()), np.where(np.arange(21) == 7, np.inf, 1.0)
    assert mpc.log([0.0, np.nan]).cause == "x0[1] is not finite."
    assert mpc.log(X0, {"r": np.nan}).cause == "params['r'] is not finite."
    assert mpc.log(X0, {"a": levels}).cause == "params['a'] is not finite at stage 7."
    assert mpc.log(X0, u0=[np.nan]).cause == "u0 is not finite."
    assert mpc.log(X0).cause == ""


def test_phases_and_an_nlp():
    late = integrator_with(**CASES["stage_cost is not finite at stage 3."])
    log = dm.MPC(dm.MultiPhaseOCP([integrator(horizon=4), late])).log(X0)
    assert log.cause == "stage_cost is not finite at stage 3 of phase 1."
    both = dm.MultiPhaseOCP([integrator(horizon=4)] * 2, [lambda x, p: ca.log(-x)])
    assert (
        dm.MPC(both).log(X0).cause
        == "transitions[0], entry 0, is not finite at stage 4 of phase 0."
    )
    log = nlp_solver("simd", 1, lambda z, p: z - ca.log(z)).log()
    assert log.cause == "objective is not finite."
    assert [line.number for line in log.iterations] == [0]


def test_a_real_time_step_that_leaves_the_domain():
    ocp = integrator(terminal_cost=lambda x, p: 1e-9 * ca.log(x[0] - 0.9))
    assert dm.MPC(ocp, rti=True).log(X0).cause == "terminal_cost is not finite at stage 20."
