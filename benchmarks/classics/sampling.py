"""Random instances of a problem."""

import zlib
from collections.abc import Sequence

import numpy as np

import jax_diffmpc as dm
from benchmarks.problems import Benchmark

BATCH = 200


def sample(
    name: str,
    ocp: dm.OCP,
    batch: int,
    *,
    centre: Sequence[float],
    spread: Sequence[float],
    vary: dict[str, float],
) -> Benchmark:
    """Starts uniform in `centre` ± `spread`, and parameters within the fractions in `vary`."""

    def noise(label: str, shape: tuple[int, ...]) -> np.ndarray:
        # A stream for each array, so that an instance does not depend on the batch's size.
        seed = zlib.crc32(f"{name}/{label}".encode())
        return np.random.RandomState(seed).uniform(-1, 1, (batch, *shape))

    defaults = {key: np.asarray(ocp.params[key]) for key in vary}
    batched = {
        key: value * (1 + vary[key] * noise(key, value.shape)) for key, value in defaults.items()
    }
    return Benchmark(name, ocp, np.add(centre, spread * noise("x0", (ocp.nx,))), batched)
