"""Timers, and races between them."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax

# Does the work, and returns the seconds that count.
Timer = Callable[[], float]
Key = TypeVar("Key")
Result = TypeVar("Result")

_SHORTEST_SAMPLE = 0.02


def timed(work: Callable[[], Result]) -> tuple[float, Result]:
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def stopwatch(work: Callable[[], Any]) -> float:
    return timed(work)[0]


def wall_time(work: Callable[[], Any]) -> Timer:
    return lambda: stopwatch(work)


def race(timers: Mapping[Key, Timer], rounds: int) -> dict[Key, float]:
    """Median seconds. The timers take turns, so that a drifting machine treats them alike."""
    for timer in timers.values():
        timer()  # compiles, and allocates scratch memory
    samples = [{key: _sample(timer) for key, timer in timers.items()} for _ in range(rounds)]
    return {key: statistics.median(sample[key] for sample in samples) for key in timers}


def _sample(timer: Timer) -> float:
    """Repeats short work, which would otherwise only ever meet the caches that a rival left."""
    times = [timer()]
    while sum(times) < _SHORTEST_SAMPLE:
        times.append(timer())
    return statistics.mean(times)
