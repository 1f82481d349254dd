"""The instances of a benchmark, rearranged."""

from dataclasses import replace

import numpy as np

from benchmarks.problems import Benchmark
from jax_diffmpc.problems.problem import statement_of


def take(benchmark: Benchmark, indices: np.ndarray) -> Benchmark:
    batched = {key: value[indices] for key, value in benchmark.batched.items()}
    return replace(benchmark, x0=benchmark.x0[indices], batched=batched)


def flat_parameters(benchmark: Benchmark) -> np.ndarray:
    """A row for each instance, in the order of the model's symbols."""
    batch, ocp = len(benchmark.x0), benchmark.ocp
    pairs = zip(
        statement_of(ocp).model.parameters, statement_of(ocp).match(benchmark.batched), strict=True
    )
    columns = [
        np.tile(parameter.leaf.default.ravel(), (batch, 1)) if given is None else given
        for parameter, given in pairs
    ]
    return np.hstack([column.reshape(batch, -1) for column in columns])
