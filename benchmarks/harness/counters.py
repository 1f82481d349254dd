"""What the native code has counted."""

from typing import Any

import jax_diffmpc as dm
from jax_diffmpc.calls.engine import Request
from jax_diffmpc.native import Mode
from jax_diffmpc.solving.solver import solve_function


def counters(mpc: dm.MPC, mode: Mode = Mode.SOLVE) -> Any:
    """The native kernel, for its `calls`, `factorisations` and `scratch_bytes()`.

    In the two derivative modes it is the one that differentiates in all the parameters.
    """
    engine = solve_function(mpc).as_written
    seeded = frozenset(() if mode == Mode.SOLVE else range(len(engine.ports)))
    return engine.kernel(Request(mode, seeded))
