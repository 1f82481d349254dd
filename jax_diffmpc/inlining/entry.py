"""Calls a user's CasADi function, and inlines the Functions that it called."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca
import jax

from jax_diffmpc.inlining.errors import NEVER_INLINE, NotInlinable
from jax_diffmpc.inlining.graphs import Inliner
from jax_diffmpc.translation import SymbolicArray


def call_model(fn: Callable[..., Any], name: str, *args: Any) -> Any:
    """`fn(*args)` for pytrees of SX, even if it calls an MX Function that refuses SX."""
    try:
        return fn(*args)
    except RuntimeError as error:
        if "eval_sx" not in str(error):
            raise
        reason = str(error).strip().splitlines()[-1].split(": ", 1)[-1]

    leaves, structure = jax.tree.flatten(args)
    symbols = {k: ca.MX.sym("a", *x.shape) for k, x in enumerate(leaves) if isinstance(x, ca.SX)}
    try:
        on_mx = jax.tree.unflatten(structure, [symbols.get(k, x) for k, x in enumerate(leaves)])
        result = fn(*on_mx)
        result = ca.vertcat(*result) if isinstance(result, list | tuple) else result
        function = ca.Function("model", list(symbols.values()), [ca.MX(result)])
    except Exception as error:
        raise TypeError(
            f"{name} uses an MX operation that does not run on SX ({reason}), and other code that "
            f"does not run on MX. {NEVER_INLINE}"
        ) from error
    with _blaming(name):
        return Inliner().call(function, [leaves[k] for k in symbols])[0]


def inline_calls(array: SymbolicArray, name: str) -> SymbolicArray:
    """The same array without call nodes, but for those that only CasADi can run."""
    with _blaming(name):
        return SymbolicArray(Inliner().expression(array.values), array.shape)


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except NotInlinable as problem:
        raise TypeError(f"{name} uses {problem}") from problem.__cause__
