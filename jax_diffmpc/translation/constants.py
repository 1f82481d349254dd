"""Evaluates equations whose operands are all constants."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jax_diffmpc.translation.errors import Unsupported

# JAX compiles each operation that it runs, at tens of milliseconds each, so NumPy does those that
# index arithmetic and physical constants are made of.
_NUMPY: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "add": np.add,
    "add_any": np.add,
    "and": np.bitwise_and,
    "cos": np.cos,
    "eq": np.equal,
    "exp": np.exp,
    "ge": np.greater_equal,
    "gt": np.greater,
    "le": np.less_equal,
    "log": np.log,
    "log1p": np.log1p,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases, mode="clip"),
    "sign": np.sign,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "square": np.square,
    "sub": np.subtract,
}


def to_numpy(value: Any, aval: Any) -> np.ndarray:
    if isinstance(value, jax.core.Tracer):
        raise Unsupported(
            "a value traced by an enclosing `jit`, `grad` or `vmap`",
            "Pass it in `params` in place of closing over it.",
        )
    if jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key):
        # Modules carry keys that they may never use, and any use is refused.
        return np.zeros(aval.shape)
    return np.asarray(value, aval.dtype)


def as_traced(value: np.ndarray, aval: Any) -> Any:
    """The inverse of `to_numpy`."""
    if jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key):
        return jax.numpy.zeros(aval.shape, aval.dtype)
    return np.array(value, aval.dtype)  # JAX remembers the precision of an array that it has seen


def evaluate(eqn: JaxprEqn, args: Sequence[np.ndarray]) -> list[np.ndarray]:
    with np.errstate(all="ignore"):
        result = _with_numpy(eqn, args)
    if result is not None:
        return [np.asarray(result)]
    inputs: list[Any] = eqn.invars
    typed = [np.asarray(arg, atom.aval.dtype) for arg, atom in zip(args, inputs, strict=True)]
    # The caller may itself be under `jit`.
    with jax.ensure_compile_time_eval():
        results = eqn.primitive.bind(*typed, **eqn.params)
    return [np.asarray(r) for r in (results if eqn.primitive.multiple_results else [results])]


def _with_numpy(eqn: JaxprEqn, args: Sequence[np.ndarray]) -> Any:
    name = eqn.primitive.name
    if any(arg.dtype.kind not in "biuf" for arg in args):
        return None
    if name in _NUMPY and eqn.params.get("out_dtype") is None:
        return _NUMPY[name](*args)
    if name == "div" and args[0].dtype.kind == "f":
        return np.divide(*args)
    if name == "integer_pow":
        return args[0] ** eqn.params["y"]
    if name == "convert_element_type":
        dtype = eqn.params["new_dtype"]
        # Out of range, XLA saturates where NumPy is undefined.
        if args[0].dtype.kind != "f" or dtype.kind not in "iu":
            return args[0].astype(dtype)
    return None
