"""The directions along which the checks take differences."""

from collections.abc import Iterator

import numpy as np

# A parameter may be small by its units, but these are small by being near a set point.
_STATES_AND_CONTROLS = ("x", "u", "du", "z", "x0", "u0", "u_previous")


def trial_directions(
    arguments: dict[str, np.ndarray], count: int, rng: np.random.Generator
) -> Iterator[tuple[str, np.ndarray]]:
    """Steps over all the arguments, each of which moves one in proportion to its size.

    The arguments lie side by side along their last axis. One of more than `count` entries gets
    that many random steps, and any other a step for each entry.
    """
    total, first = sum(value.shape[-1] for value in arguments.values()), 0
    for name, value in arguments.items():
        width = value.shape[-1]
        size = np.abs(np.nan_to_num(value, posinf=0, neginf=0))
        size = np.where(size < (1 if name in _STATES_AND_CONTROLS else 1e-9), 1, size)
        for vector in np.eye(width) if width <= count else rng.uniform(-1, 1, (count, width)):
            step = np.zeros((*value.shape[:-1], total))
            step[..., first : first + width] = size * vector
            yield name, step
        first += width
