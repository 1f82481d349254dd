"""The states that a controller meets in closed loop."""

import jax
import numpy as np

import jax_diffmpc as dm
from benchmarks.harness.outcome import check_solved
from benchmarks.problems import Benchmark

DISTURBANCE = 1e-3


def visited_states(mpc: dm.MPC, benchmark: Benchmark, steps: int) -> np.ndarray:
    """From the first instance's start, on a plant that is the model plus noise.

    They are recorded so that solvers and guesses can be compared on the very same problems.
    """
    random, solve = np.random.RandomState(0), jax.jit(mpc)
    states, guess = [benchmark.x0[0]], None
    while len(states) <= steps:
        solution = solve(states[-1], guess=guess)
        check_solved(f"{benchmark.name} in closed loop", solution.success)
        states.append(solution.x[1] + DISTURBANCE * random.standard_normal(benchmark.ocp.nx))
        guess = solution.shift()
    return np.array(states)
