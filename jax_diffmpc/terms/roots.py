"""`root`: unknowns that equations define, for JAX arrays and CasADi symbols alike."""

import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.flatten_util import ravel_pytree
from jax.interpreters import batching, mlir

from jax_diffmpc.simulation.branches import follow_branch
from jax_diffmpc.translation import ROOTS, Roots
from jax_diffmpc.validation import check_callable, describe


def root(residual: Callable[[Any], Any], start: Any) -> Any:
    """The `z` near `start` with `residual(z) = 0`. It has the derivatives of that root.

    `start` is an array or a pytree of them, and `residual` returns as many numbers. Both may depend
    on anything. The root is on the branch of `start`: the search watches for folds and poles, and
    passes none that it sees. It is NaN if there is none, or if the Jacobian at `start` is singular.
    A feature that is narrow beside the distance from `start` can go unseen, so start close.

    It works in a model's functions, in either language, and on plain JAX arrays. There, put it
    under `jax.jit`, or every call compiles the search.
    """
    check_callable("root's residual", residual, "(z)")
    roots = ROOTS.get()
    if roots is not None and roots.are_in_casadi:
        return _of_symbols(roots, residual, start)
    if any(isinstance(leaf, ca.SX | ca.MX) for leaf in jax.tree.leaves(start)):
        raise TypeError(
            "root takes CasADi symbols only inside a function of a problem whose language is "
            '"casadi".'
        )
    return _of_arrays(residual, start)


def _check_sizes(equations: int, unknowns: int) -> None:
    if equations != unknowns or unknowns == 0:
        raise ValueError(
            "root's residual must return a number for each of one or more unknowns, but returned "
            f"{equations} for the {unknowns} in start."
        )


def _of_symbols(roots: Roots, residual: Callable[[Any], Any], start: Any) -> ca.SX:
    def as_matrix(name: str, value: Any) -> ca.SX:
        try:
            return ca.densify(
                ca.SX(ca.vertcat(*value) if isinstance(value, list | tuple) else value)
            )
        except (NotImplementedError, TypeError) as error:
            raise TypeError(
                f"root's {name} must be made of casadi.SX or numbers, but is {describe(value)}."
            ) from error

    def in_columns(z: ca.SX) -> ca.SX:
        equations = as_matrix("residual", residual(ca.reshape(z, start.shape)))
        _check_sizes(equations.numel(), z.numel())
        return ca.vec(equations)

    start, known = as_matrix("start", start), len(roots)
    unknowns = roots.add_branch(in_columns, ca.vec(start))
    return ca.reshape(unknowns + roots.guard_since(known), start.shape)


def _of_arrays(residual: Callable[[Any], Any], start: Any) -> Any:
    dtype = jnp.result_type(float)

    def as_floats(name: str, tree: Any) -> Any:
        try:
            if not any(map(jnp.iscomplexobj, jax.tree.leaves(tree))):
                return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)
        except (TypeError, ValueError):
            pass
        raise TypeError(f"root's {name} must hold real arrays, but is {describe(tree)}.")

    if isinstance(start, list) and all(isinstance(entry, numbers.Real) for entry in start):
        start = jnp.array(start, dtype)
    flat, unravel = ravel_pytree(as_floats("start", start))

    def equations(z: jax.Array) -> jax.Array:
        return ravel_pytree(as_floats("residual", residual(unravel(z))))[0]

    at_start = equations(flat)
    _check_sizes(at_start.size, flat.size)
    # Under shard_map, the root varies between devices wherever its equations do.
    flat = flat + jnp.zeros_like(at_start)
    closed = jax.make_jaxpr(equations)(flat)

    def of_operands(z: jax.Array, *operands: Any) -> jax.Array:
        return jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, operands))(z)[0]

    jaxpr = jax.make_jaxpr(of_operands)(flat, *closed.consts)
    return unravel(_solve(jaxpr, flat, *closed.consts))


# Its operands are the start, and the further ones of `jaxpr`, which is the residual. `batched` has
# an entry for each vmap, outermost first, that says which operands have its axis. The start does.
_root_p = Primitive("root")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(jaxpr: Any, start: jax.Array, *operands: Any) -> jax.Array:
    return _root_p.bind(start, *operands, jaxpr=jaxpr, batched=())


def _implicit_rule(jaxpr: Any, primals: Sequence[Any], tangents: Sequence[Any]) -> Any:
    z, operands = _solve(jaxpr, *primals), dict(enumerate(primals[1:]))
    moves = {k: t for k, t in enumerate(tangents[1:]) if type(t) is not SymbolicZero}

    def residual(z: jax.Array, moved: dict[int, Any]) -> jax.Array:
        return jaxpr_as_fun(jaxpr)(z, *(operands | moved).values())[0]

    _, change = jax.jvp(
        functools.partial(residual, z), ({k: operands[k] for k in moves},), (moves,)
    )
    return z, -jnp.linalg.solve(jax.jacfwd(residual)(z, {}), change)


def _search(*operands: Any, jaxpr: Any, batched: tuple[tuple[bool, ...], ...]) -> jax.Array:
    if not batched:
        return follow_branch(lambda z: jaxpr_as_fun(jaxpr)(z, *operands[1:])[0], operands[0])
    axes = tuple(0 if has_axis else None for has_axis in batched[0])
    return jax.vmap(functools.partial(_search, jaxpr=jaxpr, batched=batched[1:]), axes)(*operands)


def _batch(operands: Sequence[Any], axes: Sequence[int | None], *, jaxpr: Any, batched: Any) -> Any:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    start, *others = (x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs)
    if axes[0] is None:
        start = jnp.broadcast_to(start, (size, *start.shape))
    have_axis = (True, *(axis is not None for axis in axes[1:]))
    return _root_p.bind(start, *others, jaxpr=jaxpr, batched=(have_axis, *batched)), 0


_solve.defjvp(_implicit_rule, symbolic_zeros=True)
_root_p.def_impl(lambda *operands, **how: jax.jit(functools.partial(_search, **how))(*operands))
_root_p.def_abstract_eval(lambda start, *_, **__: start)
mlir.register_lowering(_root_p, mlir.lower_fun(_search, multiple_results=False))
batching.primitive_batchers[_root_p] = _batch
