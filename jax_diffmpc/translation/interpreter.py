"""Runs a jaxpr on constant and symbolic arrays, with one rule for each primitive."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import casadi as ca
import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jax_diffmpc.translation.arrays import Deferred, Shape, SymbolicArray, Value
from jax_diffmpc.translation.assertions import Assertions
from jax_diffmpc.translation.budget import EQUATION, LIMIT, ON_PARAMETERS, Budget
from jax_diffmpc.translation.constants import evaluate, to_numpy
from jax_diffmpc.translation.errors import COMPLEX, Unsupported, no_rule, refuse_impure
from jax_diffmpc.translation.in_jax import primitives_of, run_in_jax
from jax_diffmpc.translation.maths import Ties
from jax_diffmpc.translation.provenance import in_jax, visiting
from jax_diffmpc.translation.stops import Stops
from jax_diffmpc.translation.store import CURRENT, has_origin


@dataclass(frozen=True)
class Context:
    """How the equations of a jaxpr are to be differentiated."""

    ties: Ties = Ties.JAX
    stops: Stops = field(default_factory=Stops)
    assertions: Assertions = field(default_factory=Assertions)
    budget: Budget = field(default_factory=Budget)
    # The highest derivative that has to follow JAX's custom rules.
    order: int = 2
    # Inside such a rule, the symbols for how far its operands are from their values.
    steps: ca.SX | None = None
    # In the `solve` of a root or a linear system, which JAX never differentiates.
    in_solve: bool = False
    # Inside an equation on parameters alone. If need be, JAX gets all of that, with its own rules.
    in_parameters: bool = False


@dataclass(frozen=True)
class JaxOperation:
    """What a rule is told about the equation that it translates."""

    eqn: JaxprEqn
    context: Context

    def __getitem__(self, parameter: str) -> Any:
        return self.eqn.params[parameter]

    @property
    def outputs(self) -> list[Any]:
        return [var.aval for var in self.eqn.outvars]

    @property
    def shape(self) -> Shape:
        return self.outputs[0].shape

    @property
    def dtype(self) -> np.dtype:
        return self.outputs[0].dtype


Rule = Callable[..., Value | Sequence[Value]]
_R = TypeVar("_R", bound=Rule)

RULES: dict[str, Rule] = {}
_TAKE_CONSTANTS: set[str] = set()


def rule(*primitives: str, constants: bool = False) -> Callable[[_R], _R]:
    """Registers `fn(operation, *operands)`.

    Unless `constants` is set, it is called only when some operand is symbolic.
    """

    def register(fn: _R) -> _R:
        RULES.update(dict.fromkeys(primitives, fn))
        if constants:
            _TAKE_CONSTANTS.update(primitives)
        return fn

    return register


def run(jaxpr: Any, args: Sequence[Value], context: Context) -> list[Value]:
    """The outputs of an open or closed jaxpr."""
    consts = getattr(jaxpr, "consts", ())
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    env: dict[Any, Value] = dict(zip(jaxpr.invars, args, strict=True))
    for var, const in zip(jaxpr.constvars, consts, strict=True):
        env[var] = to_numpy(const, var.aval)

    def read(atom: Any) -> Value:
        return to_numpy(atom.val, atom.aval) if isinstance(atom, Literal) else env[atom]

    # Repeated equations share their results. `casadi.cse` would cost more than all the rest.
    done: dict[Hashable, list[Value]] = {}
    for eqn in _live_equations(jaxpr):
        operands = [read(atom) for atom in eqn.invars]
        key = _identify(eqn, operands)
        if key not in done:
            with visiting(eqn):
                context.budget.spend(EQUATION)
                done[key] = _apply_or_defer(JaxOperation(eqn, context), operands)
        env.update(zip(eqn.outvars, done[key], strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _identify(eqn: JaxprEqn, operands: Sequence[Value]) -> Hashable:
    """Equal for equations of one jaxpr that are certain to have the same results."""
    inputs = tuple(
        (atom.aval, np.asarray(value).tobytes()) if isinstance(atom, Literal) else id(value)
        for atom, value in zip(eqn.invars, operands, strict=True)
    )
    key = (eqn.primitive, tuple(eqn.params.items()), inputs, tuple(v.aval for v in eqn.outvars))
    try:
        hash(key)
    except TypeError:
        return id(eqn)
    return key


def jax_function(jaxpr: Any) -> str | None:
    """The name of the function that was traced, if it is one of JAX's own."""
    info = getattr(jaxpr, "jaxpr", jaxpr).debug_info
    return info.func_name if in_jax(info.func_filename) else None


def _live_equations(jaxpr: Any) -> list[JaxprEqn]:
    needed = {atom for atom in jaxpr.outvars if not isinstance(atom, Literal)}
    live = []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or not needed.isdisjoint(eqn.outvars):
            live.append(eqn)
            needed.update(atom for atom in eqn.invars if not isinstance(atom, Literal))
    return live[::-1]


def _apply_or_defer(op: JaxOperation, args: list[Value]) -> list[Value]:
    store, eqn = CURRENT.get(), op.eqn
    if store is None or eqn.effects or op.context.in_parameters or not has_origin(args):
        return _apply(op, args)
    primitives, fn = primitives_of(eqn), functools.partial(run_in_jax, eqn, RULES)
    origins = store.origins(eqn, fn, args, len(eqn.outvars), "stop_gradient" in primitives)
    if not store.should_defer(args):
        limit = LIMIT if store.unrolls else ON_PARAMETERS
        with contextlib.suppress(Unsupported):
            with (
                op.context.budget.part(limit) as budget,
                op.context.assertions.if_finished() as checks,
            ):
                context = replace(op.context, in_parameters=True, budget=budget, assertions=checks)
                results = _apply(JaxOperation(eqn, context), args)
            return [
                y if isinstance(y, np.ndarray) else SymbolicArray(y.values, y.shape, origin)
                for y, origin in zip(results, origins, strict=True)
            ]
    for name in primitives - {"pure_callback", "ffi_call"}:
        refuse_impure(name)
    return [
        store.deferred(origin, out.shape, jax.dtypes.issubdtype(out.dtype, np.complexfloating))
        for origin, out in zip(origins, op.outputs, strict=True)
    ]


def _apply(op: JaxOperation, args: list[Value]) -> list[Value]:
    name = op.eqn.primitive.name
    refuse_impure(name)
    if name not in _TAKE_CONSTANTS and op.eqn.effects:
        raise Unsupported(f"a side effect (`{name}`)", "The function must be pure.")
    if not op.eqn.effects and all(out.size == 0 for out in op.outputs):
        return [np.zeros(out.shape, out.dtype) for out in op.outputs]

    constants = [arg for arg in args if isinstance(arg, np.ndarray)]
    if len(constants) == len(args):
        if name not in _TAKE_CONSTANTS:
            return list(evaluate(op.eqn, constants))
    elif name not in RULES:
        raise no_rule(name)
    elif any(jax.dtypes.issubdtype(out.dtype, np.complexfloating) for out in op.outputs):
        raise Unsupported("complex numbers", COMPLEX)

    results = RULES[name](op, *args)
    if not isinstance(results, Sequence):
        results = [results]
    return [_fold(result, out.dtype) for result, out in zip(results, op.outputs, strict=True)]


def _fold(value: Value, dtype: np.dtype) -> Value:
    """Turns SX constants back into numbers, so that they can be indices and loop conditions."""
    if isinstance(value, np.ndarray | Deferred) or not value.values.is_constant():
        return value
    numbers = np.array(ca.DM(value.values).nonzeros()).reshape(value.shape)
    # Symbolic floats are all float64, whatever the jaxpr says, and folding must not round them.
    return numbers if jax.dtypes.issubdtype(dtype, np.floating) else numbers.astype(dtype)
