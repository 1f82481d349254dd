"""Calls JAX functions from CasADi models."""

import functools
import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import jax

from jax_diffmpc.translation.arrays import Deferred, Shape, SymbolicArray, from_matrices
from jax_diffmpc.translation.errors import TranslationError
from jax_diffmpc.translation.store import CURRENT
from jax_diffmpc.translation.trace import translate
from jax_diffmpc.translation.unknowns import ROOTS

# The solver takes two derivatives, and the caller may take two before it.
_ORDER = 4


def to_casadi(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Makes a JAX function callable on pytrees of SX, DM and NumPy arrays, returning SX.

    The `x`, `u` and `p` that a problem hands to its functions keep their array shapes, and so do
    the results of this function. Any other column, a 1x1 included, is a vector, and the rest are
    matrices. Set `s.array_shape = ()` to pass a 1x1 as a scalar.

    A vector is returned as a column, and an array of more than two dimensions as a matrix of shape
    `(shape[0], prod(shape[1:]))`.
    """
    name = getattr(fn, "__name__", type(fn).__name__)

    @functools.wraps(fn, updated=())
    def on_casadi(*args: Any, **kwargs: Any) -> Any:
        arguments = jax.tree.map(lambda leaf: _to_array(leaf, name), (args, kwargs))
        roots = ROOTS.get()
        known = len(roots or ())
        results = translate(
            lambda args, kwargs: fn(*args, **kwargs),
            *arguments,
            name=name,
            variables=(),
            order=_ORDER,
        )
        store, zero = CURRENT.get(), roots.guard_since(known) if roots else ca.SX(0)
        if store:
            zero += store.guard_for(
                [x for x in jax.tree.leaves(arguments) if isinstance(x, Deferred)]
            )
        return jax.tree.map(lambda y: to_matrix(SymbolicArray(y.values + zero, y.shape)), results)

    return on_casadi


def array_shape(matrix: ca.SX | ca.DM) -> Shape:
    """That of the array which a CasADi matrix stands for."""
    plain = (matrix.size1(),) if matrix.size2() == 1 else matrix.shape
    return tuple(getattr(matrix, "array_shape", plain))


def _to_array(leaf: Any, name: str) -> Any:
    if isinstance(leaf, jax.core.Tracer):
        raise TranslationError(
            f"to_casadi({name}) was called on traced JAX arrays. If the calling function is "
            f'written in CasADi, pass language="casadi". Otherwise call {name} itself.'
        )
    if isinstance(leaf, ca.MX):
        raise TranslationError(
            f"to_casadi({name}) takes SX, not MX. Call it on SX symbols, wrap the result in a "
            "`casadi.Function`, and call that on MX."
        )
    if not isinstance(leaf, ca.SX | ca.DM):
        return leaf
    shape = array_shape(leaf)
    if math.prod(shape) != leaf.numel():
        raise TranslationError(
            f"An argument of to_casadi({name}) has shape {leaf.shape} but array_shape {shape}."
        )
    if isinstance(leaf, ca.DM):
        return leaf.full().reshape(shape)
    # A problem marks the leaves of its `p`, which may since have been written to.
    marked, array = getattr(leaf, "parameter", (None, None))
    if array is not None and array.shape == shape and ca.is_equal(leaf, marked):
        return array
    return from_matrices([leaf], shape)


def to_matrix(array: SymbolicArray) -> ca.SX:
    """The SX that CasADi code sees. It keeps the shape, to tell a scalar from a vector of one."""
    rows, columns = math.prod(array.shape[:1]), math.prod(array.shape[1:])
    result = ca.reshape(array.values, columns, rows).T if array.size else ca.SX(rows, columns)
    result.array_shape = array.shape
    return result
