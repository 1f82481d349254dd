"""Times cases in a process of its own, with whichever jax_diffmpc comes first on the path.

It reads a request from each line of its input, and answers with a line of JSON. It uses the public
interface alone, so that any commit can serve.
"""

import functools
import json
import sys
from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from benchmarks import problems
from benchmarks.arm import arm
from benchmarks.classics import CLASSICS
from benchmarks.harness.ours import Ours
from benchmarks.harness.timing import stopwatch, timed
from benchmarks.network import with_network
from benchmarks.problems import PAPER, Benchmark

SMALL = ("robot_arm", "planar_quadrotor", "soft_lane", "stirred_tank", "fishing", "quadrotor")
STATES = (8, 16, 24, 32, 40, 48, 64)


def _large(nx: int, batch: int) -> Benchmark:
    benchmark = problems.lqr(nx=nx, nu=nx // 2, batch=batch)
    return replace(benchmark, name=f"LQR, {nx} states")


def _network(width: int) -> Benchmark:
    benchmark = problems.cart_pole("jax", batch=16)
    ocp = with_network(width, depth=2, horizon=20, inside=False)
    return replace(benchmark, name=f"Cart-pole with two layers of {width}", ocp=ocp)


CASES: dict[str, Callable[[], Benchmark]] = {
    **PAPER,
    "arm": arm,
    **{f"network_{width}": functools.partial(_network, width) for width in (16, 64)},
    **{name: functools.partial(CLASSICS[name], batch=128) for name in SMALL},
    **{f"batch_{nx}": functools.partial(_large, nx, 128) for nx in STATES},
    **{f"alone_{nx}": functools.partial(_large, nx, 1) for nx in STATES},
}


def _first_gradient(case: str) -> Ours:
    ours = Ours(CASES[case]())
    jax.block_until_ready(ours.solve_and_gradient())
    return ours


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    _first_gradient("loose_lqr")  # JAX's own first use is no part of any case's time
    for line in sys.stdin:
        if case := line.strip():
            seconds, ours = timed(functools.partial(_first_gradient, case))
            gradients, (_, u, status) = ours.solve_and_gradient()
            answer = {
                "name": ours.benchmark.name,
                "seconds": seconds,
                "solved": (np.asarray(status) == 0).tolist(),
                "u0": np.asarray(u[:, 0]).tolist(),
                "slopes": sum(
                    np.abs(leaf).reshape(len(u), -1).sum(axis=1)
                    for leaf in jax.tree.leaves(gradients)
                ).tolist(),
            }
        else:
            answer = stopwatch(ours.solve_and_gradient)
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main()
