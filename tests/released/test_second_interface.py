"""What the second release adds to the interface. Never edit these tables."""

import dataclasses
from operator import attrgetter

import pytest
from test_released_interface import ARGUMENTS, breaches

import jax_diffmpc as dm

ADDED = {
    "OCP": "free_x0=False, initial_cost=None, initial_constraints=(), rate_cost=None, "
    "rate_bounds=None",
    "MPC.__call__": "kink_width=0.0, u_previous=None",
    "MPC.log": "kink_width=0.0, u_previous=None",
    "NLPSolver.__call__": "kink_width=0.0",
    "NLPSolver.log": "kink_width=0.0",
    "check_gradients": "kink_width=0.0, u_previous=None",
    "acados.from_ocp": "*, z_start=None",
}
WHOLE = {name: f"{ARGUMENTS[name]}, {added}" for name, added in ADDED.items()} | {
    "Free": "value, lower=-inf, upper=inf",
    "Integral": "running",
    "Table": "grid, values, *, degree=3",
    "root": "residual, start",
}
FIELDS = {
    "Solution": "residual free x",
    "NLPSolution": "residual free z",
    "Multipliers": "terminal_constraints initial_constraints rate_bounds free",
    "Slacks": "terminal_constraints initial_constraints",
}


@pytest.mark.parametrize("name", WHOLE)
def test_arguments(name):
    assert breaches(WHOLE[name], attrgetter(name)(dm)) == []


@pytest.mark.parametrize("name", FIELDS)
def test_fields(name):
    released = FIELDS[name].split()
    today = [field.name for field in dataclasses.fields(getattr(dm, name))]
    assert [field for field in today if field in released] == released


def test_results():
    assert dm.Status.NOT_SMOOTH == 9
    assert all(hasattr(kind, "differentiable") for kind in (dm.Solution, dm.NLPSolution))
