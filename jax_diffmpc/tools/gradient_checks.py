"""`check_gradients`: a solver's derivatives against central differences, and its functions'."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jax_diffmpc.problems.phases import MultiPhaseOCP
from jax_diffmpc.problems.problem import statement_of
from jax_diffmpc.solving.arguments import read_inputs
from jax_diffmpc.solving.solver import MPC, NLPSolver
from jax_diffmpc.terms.parameters import Leaf
from jax_diffmpc.tools.directions import trial_directions
from jax_diffmpc.tools.function_checks import FunctionCheck, check_functions, stopped_leaves
from jax_diffmpc.validation import check_count, check_positive, describe

# From the least serious to the most.
_VERDICTS = {
    "ok": "The derivatives agree with central differences.",
    "stopped": (
        "An input that reaches a stop_gradient has, by design, other derivatives than differences "
        "give, so they are not checked."
    ),
    "kink": (
        "The solution kinks, jumps or bends sharply within the step, so differences say nothing. "
        "Smooth it with tau_min > 0, take a smaller step, or check at another point."
    ),
    "solve failed": "A solve failed, so there was nothing to compare.",
    "no derivative": (
        "The solve succeeded, but its derivative is NaN. Look for dependent active constraints, "
        "or a function that is not differentiable at the solution, or try tau_min > 0."
    ),
    "mismatch": (
        "The derivatives differ from central differences, and no kink explains it. They are only "
        "approximate with rti=True or a loose tol. Otherwise, please report this."
    ),
}


class Check(NamedTuple):
    """One input's largest relative error in each mode, and the output that had it."""

    forward: float | None
    reverse: float | None
    output: str
    verdict: str


@dataclass(frozen=True, repr=False)
class GradientReport:
    """A check of each input and each function by name, and any failed solve's message. Print it."""

    checks: dict[str, Check]
    failure: str = ""
    functions: dict[str, FunctionCheck] = field(default_factory=dict)

    @property
    def verdict(self) -> str:
        """The worst of "ok", "kink", "solve failed", "no derivative" and "mismatch"."""
        if self.at_fault:
            return "mismatch"
        verdicts = (check.verdict for check in self.checks.values())
        worst = max(verdicts, key=list(_VERDICTS).index, default="solve failed")
        return "ok" if worst == "stopped" else worst

    @property
    def at_fault(self) -> list[str]:
        """The functions whose values or derivatives are wrong in the model."""
        return [name for name, check in self.functions.items() if check.verdict == "mismatch"]

    @property
    def ok(self) -> bool:
        return self.verdict == "ok"

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        rows = [["input", "forward", "reverse", "worst output", "verdict"]]
        for name, (*errors, output, verdict) in self.checks.items():
            rows.append(
                [name, *("-" if e is None else f"{e:.1e}" for e in errors), output, verdict]
            )
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows if self.checks]
        found = {self.verdict} | {check.verdict for check in self.checks.values()} - {"ok"}
        if self.at_fault:
            found.remove("mismatch")  # The functions' own notes give the cause.
        notes = [note for verdict, note in _VERDICTS.items() if verdict in found]
        notes += [f"{name}: {check.note}" for name, check in self.functions.items() if check.note]
        return "\n".join([*table, *notes, self.failure]).strip()


def check_gradients(
    mpc: MPC | NLPSolver,
    x0: Any = None,
    params: Any = None,
    *,
    guess: Any = None,
    tau_min: Any = 0.0,
    u0: Any = None,
    kink_width: Any = 0.0,
    u_previous: Any = None,
    step: float = 1e-5,
    rtol: float = 1e-4,
    atol: float = 1e-6,
    directions: int = 3,
) -> GradientReport:
    """Checks the derivatives of `mpc(x0, params, ...)` in float64, whatever JAX's setting.

    For an `NLPSolver`, call `check_gradients(solver, params)`. Each input array is moved along each
    of its entries or, if it has more than `directions`, along that many random directions, by
    `step` times each entry's size. Each output y must meet

        |derivative - difference| <= rtol |difference| + atol max(1, |y|).

    The differences come from tightly converged solves, and `max_grad_norm` is lifted. With
    `autodiff="reverse"`, only that mode is checked.

    Each function of the model is also compared, along the solution, with the same function run
    in JAX and with its own differences. The report names any that is at fault.
    """
    if not isinstance(mpc, MPC | NLPSolver):
        raise TypeError(f"mpc must be an MPC or an NLPSolver, but got {describe(mpc)}.")
    for name, value in ("step", step), ("rtol", rtol), ("atol", atol):
        check_positive(name, value)
    check_count("directions", directions, 1)
    if isinstance(mpc, NLPSolver):
        if u0 is not None or u_previous is not None or (x0 is not None and params is not None):
            raise TypeError("An NLP has no x0 or u0: call check_gradients(solver, params).")
        x0, params = None, params if x0 is None else x0
    if mpc.on_failure != "nan" or mpc.max_grad_norm is not None:
        mpc = replace(mpc, on_failure="nan", max_grad_norm=None)

    with jax.enable_x64(True):
        inputs, solve = _as_function(mpc, x0, params, u0, u_previous, tau_min, kink_width)
        point, unravel = ravel_pytree(list(inputs.values()))
        if not point.size:
            raise ValueError("The problem has no parameters, so there is nothing to check.")
        solution = solve(mpc, unravel(point), guess)
        problem: Any = mpc.ocp if isinstance(mpc, MPC) else mpc.nlp
        functions = check_functions(problem, solution, params, step, rtol, atol, directions)
        if not solution.success:
            return GradientReport({}, solution.message, functions)

        rng = np.random.default_rng(0)
        flat = {name: value.ravel() for name, value in inputs.items()}
        owners, vectors = zip(*trial_directions(flat, directions, rng), strict=True)
        seeds = np.array(vectors)
        points = np.asarray(point) + step * np.concatenate([0 * seeds[:1], seeds, -seeds])
        nearby = _solve_tightly(mpc, lambda m, at: solve(m, unravel(at), solution), points)
        solved = np.asarray(nearby.success)
        samples = jax.tree.map(np.asarray, jax.vmap(_outputs)(nearby))
        weights = {name: rng.standard_normal(y.shape[1]) for name, y in samples.items()}

        def outputs(at: jax.Array) -> dict[str, jax.Array]:
            return _outputs(solve(mpc, unravel(at), guess))

        def sums(at: jax.Array) -> dict[str, jax.Array]:
            return {name: weights[name] @ y for name, y in outputs(at).items()}

        reverse = jax.device_get(jax.jit(jax.jacrev(sums))(point))
        forward = None
        if mpc.autodiff == "both":
            push = jax.vmap(lambda seed: jax.jvp(outputs, (point,), (seed,))[1])
            forward = jax.device_get(jax.jit(push)(seeds))

    found: dict[str, list[Check]] = {owner: [] for owner in owners}
    for i, owner in enumerate(owners):
        trio = [0, 1 + i, 1 + i + len(owners)]
        if not solved[trio].all():
            found[owner].append(Check(None, None, "-", "solve failed"))
            continue
        for name, y in samples.items():
            slopes = None if forward is None else forward[name][i], reverse[name] @ seeds[i]
            found[owner].append(_compare(name, y[trio], weights[name], *slopes, step, rtol, atol))
    failure = "" if solved.all() else f"Within the step:\n{nearby.message}"
    worst = {owner: _worst(checks) for owner, checks in found.items()}
    for name in _stopped_inputs(problem) & worst.keys():
        if worst[name].verdict in ("kink", "mismatch"):
            worst[name] = worst[name]._replace(verdict="stopped")
    return GradientReport(worst, failure, functions)


def _input_name(problem: Any, phase: int, leaf: Leaf) -> str:
    phased = isinstance(problem, MultiPhaseOCP)
    return leaf.name.replace("params", f"params[{phase}]", 1) if phased else leaf.name


def _stopped_inputs(problem: Any) -> set[str]:
    statement = statement_of(problem)
    return {
        _input_name(problem, phase, leaf)
        for phase, scope in enumerate(statement.scopes)
        for function in statement.functions[phase]
        for leaf in stopped_leaves(scope, function)
    }


def _as_function(
    mpc: Any, x0: Any, params: Any, u0: Any, u_previous: Any, tau_min: Any, kink_width: Any
) -> tuple[dict[str, np.ndarray], Callable[..., Any]]:
    """The inputs by name, defaults included, and `solve(solver, their values, guess)`."""
    problem: Any = mpc.ocp if isinstance(mpc, MPC) else mpc.nlp
    statement = statement_of(problem)
    if isinstance(mpc, MPC):
        read_inputs(statement, params, tau_min, kink_width, x0, u0, u_previous)  # raises as a call
    declared = [scope.params for scope in statement.scopes]
    states = {"x0": x0, "u0": u0, "u_previous": u_previous}
    states = {name: value for name, value in states.items() if value is not None}
    inputs = dict(states)
    for index, (own, tree) in enumerate(zip(declared, statement.by_phase(params), strict=True)):
        for leaf, value in zip(own.leaves, own.match(tree), strict=True):
            inputs[_input_name(problem, index, leaf)] = leaf.default if value is None else value

    def solve(solver: Any, values: list[jax.Array], guess: Any) -> Any:
        remaining = iter(values)
        arguments = {name: next(remaining) for name in states}
        trees = tuple(own.map(lambda _: next(remaining)) for own in declared)
        tree = trees if statement.is_phased else trees[0]
        return solver(**arguments, params=tree, guess=guess, tau_min=tau_min, kink_width=kink_width)

    return {name: np.asarray(value, np.float64) for name, value in inputs.items()}, solve


def _outputs(solution: Any) -> dict[str, jax.Array]:
    leaves = jax.tree_util.tree_leaves_with_path(solution)
    named = {jax.tree_util.keystr(path)[1:]: jnp.ravel(y) for path, y in leaves if y.size}
    real = {name: y for name, y in named.items() if jnp.issubdtype(y.dtype, jnp.floating)}
    return {name: y for name, y in real.items() if name != "residual" and "._" not in name}


def _solve_tightly(mpc: Any, solve: Callable[..., Any], points: np.ndarray) -> Any:
    """Differences magnify a solve's error, so each point gets the tightest tol that it can meet."""
    best = None
    for tol in sorted({min(mpc.tol, tight) for tight in (1e-12, 1e-10, 1e-8)}):
        solver = replace(mpc, tol=tol, rti=False, nominal=None, max_iter=max(mpc.max_iter, 200))
        found = jax.jit(jax.vmap(lambda at, solver=solver: solve(solver, at)))(points)
        best = found if best is None else jax.vmap(_first_success)(best, found)
        if best.success.all():
            break
    return best


def _first_success(first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(first.success, a, b), first, second)


def _compare(
    output: str,
    samples: np.ndarray,
    weights: np.ndarray,
    forward: np.ndarray | None,
    reverse: float,
    step: float,
    rtol: float,
    atol: float,
) -> Check:
    """One output along one direction. `reverse` is the slope of `weights @ output`."""
    norm = np.linalg.norm
    centre, above, below = samples
    difference = (above - below) / (2 * step)
    scale = norm(difference) + atol / rtol * max(1, np.abs(centre).max())
    spread = np.sqrt(np.mean(weights**2))
    reverse_error = float(abs(reverse - weights @ difference) / spread / scale)
    forward_error = None if forward is None else float(norm(forward - difference) / scale)
    # A kink puts the central difference off by half the gap between the one-sided ones.
    gap = norm(above - 2 * centre + below) / step / scale
    modes_differ = forward is not None and abs(weights @ forward - reverse) > rtol * spread * scale
    error = np.max([reverse_error, forward_error or 0])
    if not np.isfinite(error):
        verdict = "no derivative"
    elif error <= rtol:
        verdict = "ok"
    else:
        verdict = "kink" if error <= 3 * gap and not modes_differ else "mismatch"
    return Check(forward_error, reverse_error, output, verdict)


def _worst(checks: list[Check]) -> Check:
    def badness(check: Check) -> tuple[int, float]:
        return list(_VERDICTS).index(check.verdict), max(check.forward or 0, check.reverse or 0)

    return max(checks, key=badness)
