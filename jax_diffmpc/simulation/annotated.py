"""Runs a jaxpr on pairs of a value and a note about it."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from jax.extend.core import JaxprEqn, Literal

from jax_diffmpc.jax_versions import bind_equation

Note = TypeVar("Note")


def run_annotated(
    body: Any,
    arguments: Sequence[tuple[Any, Note]],
    apply: Callable[[JaxprEqn, list[tuple[Any, Note]]], list[tuple[Any, Note]]],
    blank: Note,
) -> list[tuple[Any, Note]]:
    """`apply` gives each equation's results. Constants get the note `blank`."""
    jaxpr, consts = getattr(body, "jaxpr", body), getattr(body, "consts", ())
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    known.update((var, (c, blank)) for var, c in zip(jaxpr.constvars, consts, strict=True))

    def read(atom: Any) -> tuple[Any, Note]:
        return (atom.val, blank) if isinstance(atom, Literal) else known[atom]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, apply(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def evaluate(eqn: JaxprEqn, *values: Any) -> list[Any]:
    """An equation's results, as a list even if there is one."""
    results = bind_equation(eqn, *values)
    return list(results) if eqn.primitive.multiple_results else [results]
