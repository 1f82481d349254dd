"""Rules for primitives whose derivatives are not those of what they compute."""

import functools
import itertools
import linecache
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
from jax.extend.core import JaxprEqn

from jax_diffmpc.translation.arrays import SymbolicArray, Value
from jax_diffmpc.translation.expansion import follow_rule, is_real
from jax_diffmpc.translation.interpreter import Context, JaxOperation, jax_function, rule, run
from jax_diffmpc.translation.maths import Ties, without_slope
from jax_diffmpc.translation.provenance import in_jax, provenance_of
from jax_diffmpc.translation.replacements import replacement

# Functions of JAX whose bodies have the derivatives of their rules everywhere, in fewer operations.
_FAITHFUL_BODIES = frozenset(
    "_erfcx _logit _slogdet_lu _slogdet_small _softmax _xlogx logaddexp logaddexp2".split()
)


@rule("stop_gradient")
def _stop_gradient(op: JaxOperation, x: SymbolicArray) -> Value:
    """JAX's own uses guard against overflow, and no true derivative depends on them."""
    author = _stopped_by_jax(op.eqn)
    if author == "sinc":  # But in newer versions this one does, which is y - stop_gradient(y).
        return SymbolicArray(without_slope(x.values), x.shape)
    if author or op.context.in_solve or not is_real(op.outputs[0]):
        return x
    # gymnax hides every transition from a learner's gradient, but a planner needs its true slope.
    if "gymnax" in sys.modules and provenance_of([op.eqn]).libraries[:1] == ["gymnax"]:
        return x
    return op.context.stops.add(x)


def _stopped_by_jax(eqn: JaxprEqn) -> str | None:
    """The function of JAX whose own line says `stop_gradient(`, if the traceback shows one.

    Wrappers such as `tree.map` have no such line. A use whose traceback is lost is anyone's.
    """
    traceback = eqn.source_info.traceback
    frames: list[Any] = traceback.frames if traceback else []
    for frame in itertools.takewhile(lambda frame: in_jax(frame.file_name), frames):
        line = linecache.getline(frame.file_name, frame.line_num)
        if "stop_gradient(" in line and "stop_gradient" not in frame.function_name:
            return frame.function_name
    return None


@rule("custom_jvp_call", "custom_vjp_call", constants=True)
def _custom_derivative(op: JaxOperation, *args: Value) -> Value | list[Value]:
    """JAX's own rules are true. A user's may not be, and the solver needs true derivatives."""
    jaxpr = op["call_jaxpr"]
    name = jax_function(jaxpr)

    def body(args: Sequence[Value], context: Context) -> list[Value]:
        return run(jaxpr, args, replace(context, ties=Ties.ONE_SIDED if name else Ties.MEAN))

    if result := replacement(op, jaxpr, args):
        return result
    # In newer versions, the rule of `logsumexp` matters only for weights of 0.
    faithful = name in _FAITHFUL_BODIES or (name == "_logsumexp_impl" and len(args) == 1)
    if name and not faithful and _has_rule_of_jax(op, name):
        return follow_rule(op, body, args)
    return body(args, op.context)


def _has_rule_of_jax(op: JaxOperation, name: str) -> bool:
    """False where a user has given a public function of JAX a rule, as in `custom_jvp(round)`."""
    jvp = op.eqn.params.get("jvp_jaxpr_fun")
    source = op["call_jaxpr"].jaxpr.debug_info.func_filename
    return jvp is not None and (name.startswith("_") or jvp.debug_info.func_filename == source)


@rule("call_hi_primitive", constants=True)
def _high_level(op: JaxOperation, *args: Value) -> list[Value]:
    """Newer versions of JAX keep some functions whole until they are lowered."""
    expand = functools.partial(op.eqn.primitive.to_lojax, **op.eqn.params)
    body = functools.partial(run, jax.make_jaxpr(expand)(*(x.aval for x in op.eqn.invars)))
    if type(op["_prim"]).__name__ == "CustomRoot":
        return follow_rule(op, body, args)
    return body(args, op.context)
