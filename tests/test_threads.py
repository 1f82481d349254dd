"""The thread pool, driven without XLA so that ThreadSanitizer sees all the synchronisation."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from support import engine_of, pendulum, states

import jax_diffmpc as dm
from jax_diffmpc.native import Field


def solver(**options):
    engine = engine_of(dm.MPC(pendulum(), **options))
    fields = [port.field for port in engine.ports]
    ports = [fields.index(field) for field in (Field.X0, Field.COST, Field.STATUS)]

    def solve(starts):
        cost, status = np.zeros((len(starts), 1)), np.ones((len(starts), 1), np.int32)
        engine.kernel().run(ports, [starts], [cost, status])
        return np.hstack([cost, status])

    return solve


def test_callers_share_the_pool(qp_solver):
    starts = np.array(states(64))
    starts[::7] = np.nan
    expected = solver(qp_solver=qp_solver, threads=1)(starts)
    assert set(expected[:, 1]) == {dm.Status.SUCCESS, dm.Status.NOT_FINITE}
    solvers = [solver(qp_solver=qp_solver, threads=threads) for threads in (2, 5)]
    sizes = np.random.default_rng(0).integers(1, 65, 60)
    with ThreadPoolExecutor(4) as callers:
        results = callers.map(lambda size: solvers[size % 2](starts[:size]), sizes)
        for size, result in zip(sizes, results, strict=True):
            np.testing.assert_array_equal(result, expected[:size])
