"""Random problems that mix every feature, against an oracle that shares no code with the package.

JAX_DIFFMPC_SEEDS sets how many: "500" runs the first 500, and "100:200" that range.
"""

import functools
import os

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from jax.flatten_util import ravel_pytree
from random_problems import draw, maths
from support import assert_near, assert_solved

import jax_diffmpc as dm

SEEDS = range(*map(int, os.environ.get("JAX_DIFFMPC_SEEDS", "25").split(":")))


@functools.lru_cache(maxsize=1)
def regular_case(seed, extended):
    rng = np.random.default_rng(seed)
    kind = ["ocp", "phases", "ocp", "phases", "nlp"][seed % 5]
    for _ in range(100):
        case = draw(rng, kind, smoothed=seed % 7 in (1, 3, 5), extended=extended)
        try:
            return case, oracle.solve(case)
        except oracle.IrregularError:
            continue
    raise AssertionError("The generator draws no regular problem.")


def square_root(a, sign):
    return dm.root(lambda z: z * z - a, sign)


class Statement:
    """Turns a case's plain data into the package's terms."""

    def __init__(self, language):
        self.language = language

    def function(self, fn):
        def stated(*arguments):
            *vectors, p = arguments
            v = [vector[i] for vector in vectors for i in range(vector.shape[0])]
            if self.language == "jax":
                return jnp.array(fn(maths(jnp, square_root), v, p))
            return ca.vertcat(ca.SX(0, 1), *fn(maths(ca, square_root), v, p))

        return stated

    def coefficient(self, value):
        return self.function(value) if callable(value) else value

    def cost(self, cost, size):
        if cost is None or not cost.squares:
            return cost and self.function(cost.fn)
        flat = self.coefficient(cost.weight)

        def weight(p):
            entries = flat(p)
            return entries.reshape((size, size)) if entries.shape[0] > size else entries

        return dm.LeastSquares(self.function(cost.fn), weight if callable(flat) else flat)

    def bounds(self, rows):
        return rows and (self.coefficient(rows.lower), self.coefficient(rows.upper))

    def constraints(self, listed):
        return [
            dm.Constraint(
                self.function(rows.fn),
                *self.bounds(rows),
                stages=rows.stages,
                soft=rows.soft and dm.Soft(*map(self.coefficient, rows.soft)),
            )
            for rows in listed
        ]

    def dynamics(self, phase):
        fn, dt = self.function(phase.dynamics), self.coefficient(phase.dt)
        if phase.method in ("radau", "legendre"):
            return dm.collocation(fn, dt, phase.steps, degree=phase.degree, scheme=phase.method)
        return fn if phase.method == "map" else getattr(dm, phase.method)(fn, dt, phase.steps)

    def common(self, phase):
        # The defaults are far from the values that the call passes.
        params = {name: value + 7.0 for name, value in phase.values.items()}
        params |= {name: dm.PerStage(np.ones(shape)) for name, shape in phase.per_stage.items()}
        for name, rows in phase.free.items():
            shape = params[name].shape
            params[name] = dm.Free(
                params[name], rows.lower.reshape(shape), rows.upper.reshape(shape)
            )
        constraints = self.constraints(phase.constraints)
        return {"params": params or None, "constraints": constraints, "language": self.language}

    def ocp(self, phase):
        stage_cost = self.cost(phase.stage_cost, phase.nx + phase.nu)
        return dm.OCP(
            horizon=phase.horizon,
            nx=phase.nx,
            nu=phase.nu,
            dynamics=self.dynamics(phase),
            stage_cost=dm.Integral(stage_cost) if phase.integral else stage_cost,
            terminal_cost=self.cost(phase.terminal_cost, phase.nx),
            u_bounds=self.bounds(phase.u_bounds),
            x_bounds=self.bounds(phase.x_bounds),
            terminal_constraints=self.constraints(phase.terminal_constraints),
            free_x0=False if phase.free_x0 is None else phase.free_x0,
            initial_cost=self.cost(phase.initial_cost, phase.nx),
            initial_constraints=self.constraints(phase.initial_constraints),
            rate_cost=self.cost(phase.rate_cost, phase.nu),
            rate_bounds=self.bounds(phase.rate_bounds),
            **self.common(phase),
        )

    def problem(self, case):
        first = case.phases[0]
        if case.kind == "nlp":
            objective, bounds = self.cost(first.stage_cost, first.nu), self.bounds(first.u_bounds)
            return dm.NLP(n=first.nu, objective=objective, bounds=bounds, **self.common(first))
        if case.kind == "ocp":
            return self.ocp(first)
        transitions = [p.transition and self.function(p.transition) for p in case.phases[:-1]]
        return dm.MultiPhaseOCP([self.ocp(phase) for phase in case.phases], transitions)


@functools.lru_cache(maxsize=1)
def stated_problem(seed, extended):
    return Statement("jax" if seed % 4 == 3 else "casadi").problem(regular_case(seed, extended)[0])


def named_outputs(case, solution):
    """A solution's arrays by the oracle's names."""
    named = {"cost": solution.cost}
    if case.kind == "nlp":
        phases = [(solution.multipliers, solution.slacks)]
        named |= {(0, "u"): solution.z, (0, "u_bounds"): solution.multipliers.bounds}
    else:
        fields = (solution.x, solution.u, solution.multipliers, solution.slacks)
        by_phase = [fields] if case.kind == "ocp" else list(zip(*fields, strict=True))
        phases = [fields[2:] for fields in by_phase]
        for index, (x, u, multipliers, _) in enumerate(by_phase):
            named |= {(index, "x"): x, (index, "u"): u}
            for name in ("dynamics", "u_bounds", "x_bounds"):
                named[index, name] = getattr(multipliers, name)
            if multipliers.rate_bounds is not None:
                named[index, "rate_bounds"] = multipliers.rate_bounds
    for index, (multipliers, slacks) in enumerate(phases):
        for name in case.phases[index].free:
            free = solution.free[index] if case.kind == "phases" else solution.free
            named[index, "free", name] = free[name]
            named[index, "free_bounds", name] = multipliers.free[name]
        for kind in ("constraints", "terminal_constraints", "initial_constraints"):
            for i in range(len(getattr(case.phases[index], kind))):
                named[index, kind, i] = getattr(multipliers, kind)[i]
                named[index, kind, i, "slack"] = getattr(slacks, kind)[i]
    return named


@pytest.mark.parametrize("qp_solver", ["simd", "hpipm"])
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("extended", [False, True], ids=["plain", "extended"])
def test_solution_and_derivatives(extended, seed, qp_solver):
    (case, expected), problem = regular_case(seed, extended), stated_problem(seed, extended)
    solver = (dm.NLPSolver if case.kind == "nlp" else dm.MPC)(problem, qp_solver=qp_solver)
    theta, unravel = ravel_pytree(case.inputs)
    sizes = {}

    def solve(theta):
        inputs = unravel(theta)
        params = inputs["params"] if case.kind == "phases" else inputs["params"][0]
        if case.kind == "nlp":
            solution = solver(params, tau_min=case.tau_min)
        else:
            controls = {name: inputs[name] for name in ("u0", "u_previous")}
            solution = solver(inputs["x0"], params, tau_min=case.tau_min, **controls)
        named = named_outputs(case, solution)
        sizes.update({name: array.size for name, array in named.items()})
        return jnp.concatenate([array.ravel() for array in named.values()]), solution

    def first_order(theta):
        values, linear, solution = jax.linearize(solve, theta, has_aux=True)
        forward = jax.vmap(linear, out_axes=1)(jnp.eye(theta.size))
        (reverse,) = jax.vmap(jax.linear_transpose(linear, theta))(jnp.eye(values.size))
        return (forward, reverse), (solution, values)

    def both_orders(theta):
        direction = oracle.direction(theta.size)
        first, second, aux = jax.jvp(first_order, (theta,), (direction,), has_aux=True)
        return first + second, aux

    # Each problem has its second derivatives checked on one of the back ends.
    is_twice = (seed % 3 == 0) == (qp_solver == "hpipm")
    derivatives, (solution, values) = jax.jit(both_orders if is_twice else first_order)(theta)
    assert_solved(solution)
    cuts = np.cumsum(list(sizes.values()))[:-1]
    for name, found in zip(sizes, np.split(np.asarray(values), cuts), strict=True):
        assert_near(found, expected[name][0], 1e-6, f"{name}")
    for index, derivative in enumerate(derivatives):
        order, mode = 1 + index // 2, ("forward", "reverse")[index % 2]
        for name, found in zip(sizes, np.split(np.asarray(derivative), cuts), strict=True):
            assert_near(found, expected[name][order], 1e-5, f"{mode} derivative {order} of {name}")
