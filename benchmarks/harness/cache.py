"""Peers' outcomes on disk: they take minutes to find, and do not change when our solver does."""

import hashlib
from collections.abc import Callable
from pathlib import Path

import casadi as ca
import numpy as np

from benchmarks.harness.outcome import Outcome
from benchmarks.problems import Benchmark
from jax_diffmpc.problems.problem import statement_of

RESULTS = Path(__file__).resolve().parents[2] / "results"


def cached(
    peer: str, settings: object, benchmark: Benchmark, solve: Callable[[], Outcome]
) -> Outcome:
    """`solve()`, unless it ran before with this problem, these instances and these `settings`."""
    key = hashlib.sha256(repr(settings).encode() + _contents(benchmark)).hexdigest()[:16]
    path = RESULTS / "cache" / f"{peer}-{key}.npz"
    if not path.exists():
        outcome, partial = solve(), path.with_suffix(".partial.npz")
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(partial, **outcome._asdict())
        partial.replace(path)
    with np.load(path) as arrays:
        return Outcome(**arrays)


def _contents(benchmark: Benchmark) -> bytes:
    model = statement_of(benchmark.ocp).model
    arrays = [benchmark.x0, *benchmark.batched.values(), np.array(benchmark.tol)]
    arrays += [parameter.leaf.default for parameter in model.parameters]
    texts = list(benchmark.batched)
    for segment in model.segments:
        symbols = [segment.x, segment.u, model.shared_symbols, model.stage_symbols]
        symbols += [root.unknowns for root in segment.roots]
        values = [segment.cost.value, segment.next_state, *(r.residual for r in segment.roots)]
        values += [v for r in segment.rows for v in (r.value, r.lower, r.upper, r.l1, r.l2)]
        texts.append(ca.Function("stage", symbols, values).serialize())
        arrays.append(segment.applies)
    return repr(texts).encode() + b"".join(array.tobytes() for array in arrays)
