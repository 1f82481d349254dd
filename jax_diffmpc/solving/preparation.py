"""From a call's inputs to the native code's, some of which JAX computes from the parameters."""

import contextlib
import functools
from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_diffmpc.autodiff.call import Slot
from jax_diffmpc.autodiff.in_float64 import in_float64
from jax_diffmpc.modeling.derived import Recipe, leaves_of, recipes
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.ports import FIRST_PARAMETER, derived_ports

# Arrays by the index of their port.
Arrays = dict[int, jax.Array]


class Preparation:
    """Its `ports` are numbered from `first`. All arrays are flat."""

    def __init__(self, model: Model, first: int) -> None:
        self.ports = derived_ports(model)
        derived = [p for p in (*model.prepared, *model.arrays) if p.origin]
        self._origins = {index: p.origin for index, p in enumerate(derived, first) if p.origin}
        self._sizes = {p.origin: p.leaf.default.size for p in derived}
        self._recipes = recipes(self._origins.values())
        declared = list(enumerate(model.parameters, FIRST_PARAMETER))
        self._index = {p.leaf: index for index, p in declared}
        self._unused = {index for index, p in declared if p.symbols.is_empty() and not p.leaf.free}

    def reached_by(self, given: Collection[int]) -> list[int]:
        """The native inputs that depend on some of a call's."""
        return [index for index in given if index not in self._unused] + [
            index
            for index, origin in self._origins.items()
            if any(self._index[leaf] in given for leaf in leaves_of(origin))
        ]

    def __call__(self, given: Arrays) -> Arrays:
        """What depends on no given input is left out, and keeps its default.

        With x64 off, a computed value comes first as float64 in 32-bit words, under the key
        `~port`. The native code reads those, and the rounded value only carries the derivatives.
        """
        found: dict[object, jax.Array] = {}
        types = self._types()
        for recipe, fn, operands in self._calls(given):
            keys = [
                (o, words) for words in (False, True) for o in recipe.origins if (o, words) in types
            ]
            encode = functools.partial(_encoded, fn, jnp.result_type(float))
            found |= zip(keys, in_float64(encode, [types[k] for k in keys], *operands), strict=True)
        return self._assemble(given, found)

    def slots(self, given: Arrays) -> tuple[Slot, ...]:
        """Those of what a call returns."""
        arrays = self._assemble(given, self._types())
        return tuple(Slot(max(key, ~key), x.size, x.dtype) for key, x in arrays.items())

    def _types(self) -> dict[Any, Any]:
        """By a value's origin, and whether it is in words."""
        dtype, sizes = jnp.result_type(float), self._sizes.items()
        types = {(origin, False): jax.ShapeDtypeStruct((n,), dtype) for origin, n in sizes}
        if dtype != np.float64:
            types |= {
                (origin, True): jax.ShapeDtypeStruct((2 * n,), np.uint32) for origin, n in sizes
            }
        return types

    def _assemble(self, given: Arrays, computed: dict[Any, Any]) -> Arrays:
        arrays = {}
        for index in self.reached_by(given):
            origin = self._origins.get(index)
            if origin is None or origin.step is None:
                arrays[index] = given[self._index[leaves_of(origin)[0]] if origin else index]
                continue
            if (origin, True) in computed:
                arrays[~index] = computed[origin, True]
            arrays[index] = computed[origin, False]
        return arrays

    def have_slopes(self, given: Arrays) -> list[jax.Array]:
        """For each recipe, whether its derivatives are finite. Those of `eigh` need not be."""
        flag = [jax.ShapeDtypeStruct((), np.float32)]
        return [
            in_float64(functools.partial(_has_slopes, fn), flag, *operands)[0] > 0
            for _, fn, operands in self._calls(jax.lax.stop_gradient(given))
        ]

    def _calls(self, given: Arrays) -> list[tuple[Recipe, Any, list[jax.Array]]]:
        """Each recipe that a given input reaches, as a function of those inputs."""
        calls = []
        for recipe in self._recipes:
            if leaves := [leaf for leaf in recipe.leaves if self._index[leaf] in given]:
                fn = functools.partial(_with_defaults, recipe, leaves)
                calls.append((recipe, fn, [given[self._index[leaf]] for leaf in leaves]))
        return calls


def _with_defaults(recipe: Recipe, leaves: Sequence[Any], *values: jax.Array) -> list[jax.Array]:
    given = dict(zip(leaves, values, strict=True))
    return recipe(*(given.get(leaf, leaf.default) for leaf in recipe.leaves))


def _encoded(fn: Any, dtype: np.dtype[Any], *values: jax.Array) -> list[jax.Array]:
    results = [result.ravel() for result in fn(*values)]
    exact = [] if dtype == np.float64 else jax.lax.stop_gradient(results)
    words = [jax.lax.bitcast_convert_type(result, np.uint32).ravel() for result in exact]
    return [result.astype(dtype) for result in results] + words


def _has_slopes(fn: Any, *values: jax.Array) -> list[jax.Array]:
    def irregular(arrays: Sequence[jax.Array]) -> list[jax.Array]:
        return [jnp.cos(jnp.arange(x.size)).reshape(x.shape).astype(x.dtype) for x in arrays]

    def forward() -> Sequence[jax.Array]:
        return jax.jvp(fn, list(values), irregular(values))[1]

    def reverse() -> Sequence[jax.Array]:
        results, pull_back = jax.vjp(fn, *values)
        return pull_back(irregular(results))

    verdicts = []
    for slopes in map(jax.jit, (forward, reverse)):
        # A mode that JAX does not have raises, and so is never silently wrong.
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            slopes.lower()  # a custom_vjp refuses forward mode only here
            verdicts += [jnp.isfinite(x).all() for x in slopes()]
    return [jnp.array(verdicts or [False]).all().astype(np.float32)]
