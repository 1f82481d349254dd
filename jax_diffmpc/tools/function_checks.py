"""Compares each function of a model with the user's original, and with its own differences."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np

from jax_diffmpc.calls.engine import CASADI_LOCK
from jax_diffmpc.calls.evaluation import NativeFunction
from jax_diffmpc.modeling.derived import derived_parameters
from jax_diffmpc.modeling.functions import Scope, StatedFunction
from jax_diffmpc.problems.nlp import NLP
from jax_diffmpc.problems.phases import MultiPhaseOCP
from jax_diffmpc.problems.problem import statement_of
from jax_diffmpc.terms.parameters import Leaf
from jax_diffmpc.tools.directions import trial_directions
from jax_diffmpc.translation import stopped_symbols

# Where a function is sampled along a direction, in steps.
_OFFSETS = np.array([0, -1, 1, -2, 2])


class FunctionCheck(NamedTuple):
    """`verdict` is "mismatch" for a function at fault. `note` says what was found, and where."""

    verdict: str = "ok"
    note: str = ""


_WITH_ROOTS = FunctionCheck("unchecked", "It calls root, so only the solution's check covers it.")


class _Tolerance(NamedTuple):
    step: float
    rtol: float
    atol: float

    def allowed(self, expected: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The error allowed in each entry, for a function with these values at each stage."""
        size = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(-1, keepdims=True, initial=1)
        return self.rtol * np.abs(expected) + self.atol * size


def check_functions(
    problem: Any, solution: Any, params: Any, step: float, rtol: float, atol: float, count: int
) -> dict[str, FunctionCheck]:
    """A check of each function at the stages of `solution`, in `count` directions an argument."""
    given, checks = iter(values_at(problem, solution, params)), {}
    tolerance, phased = _Tolerance(step, rtol, atol), isinstance(problem, MultiPhaseOCP)
    statement = statement_of(problem)
    for phase, scope in enumerate(statement.scopes):
        values = {leaf: next(given) for leaf in scope.leaves}
        held = _Held(scope, values)
        for function in statement.functions[phase]:
            own = not phased or function.name.startswith("transitions")
            name = function.name if own else f"phases[{phase}]'s {function.name}"
            with CASADI_LOCK:
                has_roots = bool(scope.roots.used_by(function.expression))
            if has_roots:
                checks[name] = _WITH_ROOTS
                continue
            stages, arguments = _variables(problem, solution, phase, function)
            arguments |= {leaf.name: _at(stages, leaf, values[leaf]) for leaf in held.others}
            findings = _findings(scope, held, function, stages, arguments, tolerance, count)
            checks[name] = max(findings, key=_gravity, default=FunctionCheck())
    return checks


def values_at(problem: Any, solution: Any, params: Any) -> list[Any]:
    """A call's value or None for each of the model's parameters, with what it chose for a Free."""
    pairs = zip(*map(statement_of(problem).match, (params, solution.free)), strict=True)
    return [given if chosen is None else chosen for given, chosen in pairs]


def stopped_leaves(scope: Scope, function: StatedFunction) -> list[Leaf]:
    """The parameters that reach a `stop_gradient`."""
    with CASADI_LOCK:
        stopped = stopped_symbols(function.expression)
        in_jax = {leaf for origin in scope.store.in_model() for leaf in origin.stopped}

        def in_casadi(leaf: Leaf) -> bool:
            return any(s.element_hash() in stopped for s in scope.symbols_of(leaf).nonzeros())

        return [leaf for leaf in scope.leaves if leaf in in_jax or (stopped and in_casadi(leaf))]


def _gravity(check: FunctionCheck) -> int:
    return ["custom rule", "no derivative", "mismatch"].index(check.verdict)


def _variables(
    problem: Any, solution: Any, phase: int, function: StatedFunction
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The stages at which a function applies, and its vectors with a row a stage."""
    count = len(function.vectors)
    if isinstance(problem, NLP):
        return np.arange(1), {"z": np.asarray(solution.z)[None]} if count else {}
    x, u = (np.asarray(jax.tree.leaves(part)[phase]) for part in (solution.x, solution.u))
    if count == 2:
        return np.arange(len(u)), {"x": x[:-1], "u": u}
    if count == 0:
        return np.arange(len(x)), {}
    if function.name.startswith("rate_"):
        return np.arange(1, len(u)), {"du": np.diff(u, axis=0)}
    stages = np.array([0 if function.name.startswith("initial_") else len(u)])
    return stages, {"x": x[stages]}


def _at(stages: np.ndarray, leaf: Leaf, value: Any) -> np.ndarray:
    array = np.asarray(leaf.default if value is None else value, float)
    if leaf.per_stage:
        array = np.broadcast_to(array, leaf.default.shape)[stages]
    return np.broadcast_to(array, (len(stages), *leaf.shape)).reshape(len(stages), leaf.size)


class _Held:
    """The large leaves, and those behind whole arrays and JAX's work, which keep their values.

    The check of the solution covers them.
    """

    def __init__(self, scope: Scope, given: dict[Leaf, Any]) -> None:
        feeding = {leaf for origin in scope.store.in_model() for leaf in origin.leaves}
        self.values = {
            leaf: np.broadcast_to(leaf.default if value is None else value, leaf.default.shape)
            for leaf, value in given.items()
            if leaf in feeding or scope.symbols_of(leaf).numel() < leaf.size
        }
        self.others = [leaf for leaf in scope.leaves if leaf not in self.values]
        derived = derived_parameters(scope.store, value_of=self.values.__getitem__)
        self.arrays = [p for p in derived if p.whole]
        self.scalars = [(p.symbols, p.leaf, p.leaf.default) for p in derived if not p.whole]
        self.scalars += [
            (scope.symbols_of(leaf), leaf, value)
            for leaf, value in self.values.items()
            if scope.symbols_of(leaf).numel()
        ]


def _findings(
    scope: Scope,
    held: _Held,
    function: StatedFunction,
    stages: np.ndarray,
    arguments: dict[str, np.ndarray],
    tolerance: _Tolerance,
    count: int,
) -> Iterator[FunctionCheck]:
    point = np.hstack([np.zeros((len(stages), 0)), *arguments.values()])
    if not (point.size and function.expression.numel()):
        return
    rng = np.random.default_rng(0)
    owners, seeds = zip(*trial_directions(arguments, count, rng), strict=True)
    model = _Translated(scope, held, function, stages)
    original = _run_in_jax(scope, held, function, stages, point, np.stack(seeds))
    stopped = {leaf.name for leaf in stopped_leaves(scope, function)}

    def report(
        verdict: str, where: np.ndarray, text: str, *numbers: np.ndarray
    ) -> Iterator[FunctionCheck]:
        for row, entry in np.argwhere(where)[:1]:
            found = text.format(*(f"{array[row, entry]:.6g}" for array in numbers))
            yield FunctionCheck(verdict, f"At stage {stages[row]}, entry {entry} {found}")

    for k, (owner, seed) in enumerate(zip(owners, seeds, strict=True)):
        at = functools.partial(model, point, seed)
        samples = [at(offset * tolerance.step) for offset in _OFFSETS]
        values, slopes, curvatures = map(np.stack, zip(*samples, strict=True))
        value, slope, curvature = values[0], slopes[0], curvatures[0]
        along = "along a direction in " + owner.replace("{", "{{").replace("}", "}}")
        difference, smooth, wrong = _against_differences(slope, values, tolerance)
        if owner in stopped:
            smooth[:] = wrong[:] = False
        if wrong.any():
            sharp = wrong & _converges(at, 0, difference, tolerance.step)
            smooth, wrong = smooth & ~sharp, wrong & ~sharp
        if original is not None:
            their_value, their_slope = original[0], original[1][k]
            yield from report(
                "mismatch",
                _differ(value, their_value, value, tolerance),
                "is {} in the model, but {} in JAX. Does the function read something that has "
                "changed since the problem was stated? If not, please report this.",
                value,
                their_value,
            )
            differs = _differ(slope, their_slope, value, tolerance) & np.isfinite(slope)
            yield from report(
                "custom rule",
                differs & (smooth | (owner in stopped)) & ~wrong,
                f"has the slope {{}} {along}, but {{}} in JAX. The model differentiates the "
                "body of your own custom_jvp or custom_vjp function, and not its rule.",
                slope,
                their_slope,
            )
        yield from report(
            "mismatch",
            wrong,
            f"has the slope {{}} {along}, but differences give {{}}. Look for a `where` or a "
            "custom derivative rule that makes a special case of this point.",
            slope,
            difference,
        )
        yield from report(
            "no derivative",
            np.isfinite(value) & ~np.isfinite(slope),
            f"has the slope {{}} {along}.",
            slope,
        )
        bend, _, bent_wrongly = _against_differences(curvature, slopes, tolerance)
        bent_wrongly &= smooth & ~wrong
        if bent_wrongly.any():
            bent_wrongly &= ~_converges(at, 1, bend, tolerance.step)
        yield from report(
            "mismatch",
            bent_wrongly,
            f"has the second derivative {{}} {along}, but differences give {{}}. Look for a "
            "`where` or a custom derivative rule that makes a special case of this point.",
            curvature,
            bend,
        )


class _Translated:
    """A function as the solver has it: its value, and two derivatives along a direction."""

    def __init__(
        self, scope: Scope, held: _Held, function: StatedFunction, stages: np.ndarray
    ) -> None:
        self._fixed = [_at(stages, leaf, value) for _, leaf, value in held.scalars]
        with CASADI_LOCK:
            point = ca.vertcat(*function.vectors, *map(scope.symbols_of, held.others))
            seed = ca.SX.sym("seed", point.numel())
            slope = ca.jtimes(function.expression, point, seed)
            outputs = ca.vertcat(function.expression, slope, ca.jtimes(slope, point, seed))
            inputs = ca.vertcat(point, seed, *(symbols for symbols, _, _ in held.scalars))
            self._function = NativeFunction(inputs, outputs, held.arrays)

    def __call__(self, points: np.ndarray, seeds: np.ndarray, step: float) -> list[np.ndarray]:
        inputs = np.hstack([points + step * seeds, seeds, *self._fixed])
        return np.hsplit(self._function(inputs), 3)


def _run_in_jax(
    scope: Scope,
    held: _Held,
    function: StatedFunction,
    stages: np.ndarray,
    points: np.ndarray,
    seeds: np.ndarray,
) -> tuple[np.ndarray, np.ndarray] | None:
    """The values by stage, and the slopes by direction and stage: NaN if JAX has none."""
    if scope.language != "jax":
        return None
    count = len(function.vectors)
    sizes = [*(vector.numel() for vector in function.vectors), *(leaf.size for leaf in held.others)]

    def fn(stage: jax.Array, point: jax.Array) -> jax.Array:
        parts = jnp.split(point, np.cumsum(sizes)[:-1])
        leaves = dict(zip(held.others, parts[count:], strict=True))
        for leaf, value in held.values.items():
            leaves[leaf] = jnp.asarray(value, float)[stage if leaf.per_stage else ...]
        result = function.fn(*parts[:count], scope.p(lambda leaf: leaves[leaf].reshape(leaf.shape)))
        return jnp.concatenate([jnp.ravel(y).astype(float) for y in jax.tree.leaves(result)])

    def forward(stage: jax.Array, point: jax.Array, seeds: jax.Array) -> tuple[jax.Array, ...]:
        here = functools.partial(fn, stage)
        return here(point), jax.vmap(lambda seed: jax.jvp(here, (point,), (seed,))[1])(seeds)

    def reverse(stage: jax.Array, point: jax.Array, seeds: jax.Array) -> tuple[jax.Array, ...]:
        return fn(stage, point), seeds @ jax.jacrev(fn, 1)(stage, point).T

    for mode in forward, reverse:
        try:
            return jax.device_get(jax.jit(jax.vmap(mode, (0, 0, 1), (0, 1)))(stages, points, seeds))
        except (TypeError, ValueError, NotImplementedError):
            continue  # A custom_vjp has no forward mode, and a while_loop no reverse mode.
    values = np.asarray(jax.jit(jax.vmap(fn))(stages, points))
    return values, np.full((len(seeds), *values.shape), np.nan)


def _differ(
    ours: np.ndarray, theirs: np.ndarray, values: np.ndarray, tolerance: _Tolerance
) -> np.ndarray:
    """Where JAX has a number and we have another."""
    with np.errstate(invalid="ignore"):
        return np.isfinite(theirs) & ~(np.abs(ours - theirs) <= tolerance.allowed(theirs, values))


def _against_differences(
    derivative: np.ndarray, samples: np.ndarray, tolerance: _Tolerance
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The central difference, where it can be trusted, and where it refutes the derivative."""
    centre, below, above, far_below, far_above = samples
    with np.errstate(invalid="ignore", over="ignore"):
        difference = (above - below) / (2 * tolerance.step)
        # A kink parts the one-sided differences. A jump, or noise, parts those of two lengths.
        doubt = np.abs(above - 2 * centre + below) / tolerance.step
        doubt += np.abs((far_above - far_below) / (4 * tolerance.step) - difference)
        allowed = tolerance.allowed(difference, centre)
        wrong = np.isfinite(derivative) & (np.abs(derivative - difference) > allowed + 3 * doubt)
        return difference, doubt <= 100 * allowed, wrong


def _converges(
    at: Callable[[float], list[np.ndarray]], order: int, difference: np.ndarray, step: float
) -> np.ndarray:
    """Where shorter steps close in on the next derivative, as the first was too long for the units.

    They do so gradually. At a guard they keep their distance, or drop onto its flat part at once.
    """
    value, derivative = at(0)[order : order + 2]
    found, last = np.zeros(value.shape, bool), np.ones(value.shape)
    with np.errstate(all="ignore"):
        gap = np.abs(difference - derivative)
        for length in step / 2.0 ** np.arange(1, 32):
            above, below = at(length)[order], at(-length)[order]
            error = np.abs((above - below) / (2 * length) - derivative) / gap
            noise = 100 * np.finfo(float).eps * (np.abs(above) + np.abs(below)) / length / gap
            found |= (last < 0.1) & (last / 8 < error) & (error < last / 2) & (error > noise + 1e-4)
            last = error
    return found
