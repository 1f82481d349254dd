"""From a call's inputs to the native code's, some of which JAX computes from the parameters."""

import contextlib
import functools
from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_diffmpc.autodiff.in_float64 import in_float64
from jax_diffmpc.calls.call import Arrays, Given, with_buffers
from jax_diffmpc.modeling.derived import Recipe, leaves_of, recipes
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.ports import FIRST_PARAMETER, derived_ports
from jax_diffmpc.translation import Origin

_WORDS = np.dtype(np.uint32)


class Preparation:
    """Its `ports` are numbered from `first`. All arrays are flat.

    With x64 off, a computed value goes to its port twice: as float64 in 32-bit words, which the
    native code reads, and then rounded, which only carries the derivatives.
    """

    def __init__(self, model: Model, first: int) -> None:
        self.ports = derived_ports(model)
        derived = [(p.origin, p.leaf.default.size) for p in model.derived if p.origin]
        self._origins = {index: origin for index, (origin, _) in enumerate(derived, first)}
        self._sizes = dict(derived)
        self._recipes = recipes(self._origins.values())
        declared = list(enumerate(model.parameters, FIRST_PARAMETER))
        self._index = {p.leaf: index for index, p in declared}
        self._unused = {index for index, p in declared if p.symbols.is_empty() and not p.leaf.free}

    def ports_for(self, given: Collection[int]) -> list[int]:
        """Those of the native operands that depend on some inputs. The rest keep their defaults."""
        ports = [index for index in sorted(given) if index not in self._unused]
        for index, origin in self._origins.items():
            if any(self._index[leaf] in given for leaf in leaves_of(origin)):
                ports += [index] * (len(_forms()) if origin.computation else 1)
        return ports

    def __call__(self, given: Arrays) -> Given:
        forms = _forms()
        computed: dict[Origin, list[jax.Array]] = {}
        for recipe, fn, operands in self._calls(given):
            types = [
                jax.ShapeDtypeStruct((self._sizes[origin] * (2 if form == _WORDS else 1),), form)
                for origin in recipe.origins
                for form in forms
            ]
            values = iter(in_float64(functools.partial(_encoded, fn, forms), types, *operands))
            computed |= {origin: [next(values) for _ in forms] for origin in recipe.origins}

        def arrays(port: int) -> list[jax.Array]:
            if (origin := self._origins.get(port)) is None:
                return [given[port]]
            return (
                computed[origin]
                if origin.computation
                else [given[self._index[leaves_of(origin)[0]]]]
            )

        ports = dict.fromkeys(self.ports_for(given))
        return with_buffers((port, array) for port in ports for array in arrays(port))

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


def _forms() -> list[np.dtype[Any]]:
    """The types in which a computed value is handed over."""
    dtype = jnp.result_type(float)
    return [dtype] if dtype == np.float64 else [_WORDS, dtype]


def _encoded(fn: Any, forms: Sequence[np.dtype[Any]], *values: jax.Array) -> list[jax.Array]:
    def encoded(result: jax.Array, form: np.dtype[Any]) -> jax.Array:
        if form == _WORDS:
            return jax.lax.bitcast_convert_type(jax.lax.stop_gradient(result), form)
        return result.astype(form)

    return [encoded(result, form).ravel() for result in fn(*values) for form in forms]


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
