"""Our solver on a benchmark, called as a user would call it.

`benchmarks.commit` runs this on earlier commits too, so it uses nothing but the public interface.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jax_diffmpc as dm
from benchmarks.harness.outcome import Outcome, check_close, check_solved
from benchmarks.harness.timing import Timer, race, wall_time
from benchmarks.problems import Benchmark

_STEP = 1e-6  # of central differences


class Ours:
    """One thread and the benchmark's tolerance, unless `options` say otherwise.

    Every parameter is an argument of the jitted calls, so that none is a compile-time constant.
    """

    def __init__(self, benchmark: Benchmark, **options: Any) -> None:
        self.benchmark = benchmark
        self.mpc = dm.MPC(benchmark.ocp, **{"tol": benchmark.tol, "threads": 1, **options})
        params = {**benchmark.ocp.params, **benchmark.batched}
        self._arguments = jax.tree.map(jnp.asarray, (benchmark.x0, params))
        self._axes = (0, {key: 0 if key in benchmark.batched else None for key in params})
        self._solve = self._batched(lambda x0, params: self._sum_of_u0(x0, params)[1])
        self._gradient = self._batched(jax.grad(self._sum_of_u0, argnums=1, has_aux=True))

    def _batched(self, fn: Any) -> Any:
        return jax.jit(jax.vmap(fn, self._axes))

    def _sum_of_u0(self, x0: jax.Array, params: Any) -> tuple[jax.Array, Any]:
        solution = self.mpc(x0, params)
        return solution.u[0].sum(), (solution.x, solution.u, solution.status)

    def solve(self) -> Any:
        """x, u and status."""
        return self._solve(*self._arguments)

    def solve_and_gradient(self) -> Any:
        """Each problem's gradient of the sum of u_0 in all parameters, and what `solve` returns."""
        return self._gradient(*self._arguments)

    def hessian_product(self, of_cost: bool = False) -> Callable[[], Any]:
        """Each problem's solve, its gradient, and the change of that along `direction`.

        The loss is the cost, or the sum of the squares of u_0. The product is checked here.
        """

        def loss(x0: jax.Array, params: Any) -> jax.Array:
            solution = self.mpc(x0, params)
            return solution.cost if of_cost else solution.u[0] @ solution.u[0]

        def product(x0: jax.Array, params: Any, direction: Any) -> Any:
            return jax.jvp(lambda p: jax.grad(loss, 1)(x0, p), (params,), (direction,))

        (x0, params), direction = self._arguments, jax.tree.map(jnp.asarray, self._direction())
        run = jax.jit(jax.vmap(product, (*self._axes, None)))
        ahead, behind = (
            ravel_pytree(run(x0, self._moved(distance), direction)[0])[0]
            for distance in (_STEP, -_STEP)
        )
        check_close(
            f"{self.benchmark.name}: our Hessian's product and central differences",
            ravel_pytree(run(x0, params, direction)[1])[0],
            (ahead - behind) / (2 * _STEP),
            1e-3,
        )
        return lambda: run(x0, params, direction)

    def _direction(self) -> Any:
        random = np.random.RandomState(0)
        return jax.tree.map(
            lambda value: random.standard_normal(np.shape(value)), self.benchmark.ocp.params
        )

    def _moved(self, distance: float) -> Any:
        return jax.tree.map(lambda p, d: p + distance * d, self._arguments[1], self._direction())

    def timers(self) -> dict[str, Timer]:
        return {"solve": wall_time(self.solve), "both": wall_time(self.solve_and_gradient)}

    def time(self, rounds: int) -> tuple[float, float]:
        """Seconds for `solve` and for `solve_and_gradient`, which must succeed."""
        self.check_solved()
        seconds = race(self.timers(), rounds)
        return seconds["solve"], seconds["both"]

    def outcome(self) -> Outcome:
        solution = jax.vmap(self.mpc, self._axes)(*self._arguments)
        fields = solution.success, solution.cost, solution.u[:, 0], solution.iterations
        return Outcome(*map(np.asarray, fields))

    def call_bytes(self) -> int:
        """The arguments, results and temporaries of `solve_and_gradient`."""
        memory = self._gradient.lower(*self._arguments).compile().memory_analysis()
        return (
            memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
        )

    def check_solved(self) -> None:
        check_solved(self.benchmark.name, self.solve()[2] == dm.Status.SUCCESS)

    def check_gradient(self) -> None:
        """Against central differences along a random direction."""
        x0 = self._arguments[0]

        def moved(distance: float) -> np.ndarray:
            return np.sum(self._solve(x0, self._moved(distance))[1][:, 0], axis=1)

        products = jax.tree.map(
            lambda gradient, d: (np.asarray(gradient) * d).reshape(len(x0), -1).sum(axis=1),
            self.solve_and_gradient()[0],
            self._direction(),
        )
        check_close(
            f"{self.benchmark.name}: our gradients and central differences",
            sum(jax.tree.leaves(products)),
            (moved(_STEP) - moved(-_STEP)) / (2 * _STEP),
            1e-3,
        )
