"""The parameters of a model that JAX computes from the declared ones, and its whole arrays."""

import functools
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np

from jax_diffmpc.terms.parameters import Leaf
from jax_diffmpc.translation import Origin, Store, WholeArray, compute

# Inputs must be finite, but an infinite bound or mask is fair, and this serves as well.
_HUGE = 1e300
# Building a solver runs a recipe just twice: for the defaults, and for the survey of kinks.
_QUICKLY: dict[str, Any] = {"xla_backend_optimization_level": 0}
_COMPILED: weakref.WeakKeyDictionary[Origin, dict[object, Any]] = weakref.WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Parameter:
    """A leaf with its symbols. The values of a per-stage leaf start at `first_stage`.

    A large leaf has no symbols unless the model uses its entries one by one. A *derived* one has
    an `origin`. If it is `whole`, then it has one symbol, and without an origin it is a constant.
    """

    leaf: Leaf
    symbols: ca.SX
    first_stage: int = 0
    origin: Origin | None = None
    whole: WholeArray | None = None


class ArrayDescription(NamedTuple):
    """WholeArray of csrc/model/problem.hpp."""

    rows: int
    columns: int
    is_parameter: bool
    values: np.ndarray


def describe_array(parameter: Parameter) -> ArrayDescription:
    assert parameter.whole is not None
    shape = parameter.whole.rows, parameter.whole.columns
    return ArrayDescription(
        *shape,
        parameter.origin is not None,
        np.array(parameter.leaf.default, np.float64, copy=None).ravel(),
    )


def derived_parameters(
    store: Store,
    first_stage: int = 0,
    value_of: Callable[[Leaf], np.ndarray] = attrgetter("default"),
) -> list[Parameter]:
    defaults = values_of(store.in_model(), value_of)

    def derived(origin: Origin, symbols: ca.SX, whole: WholeArray | None = None) -> Parameter:
        name, value = ", ".join(leaf.name for leaf in leaves_of(origin)), defaults[origin]
        name = f"A value that the model computes from {name}" if origin.computation else name
        leaf = Leaf(name, value.shape[origin.per_stage :], origin.per_stage, value)
        return Parameter(leaf, symbols, first_stage, origin, whole)

    return [derived(origin, array.values) for origin, array in store.prepared.items()] + [
        derived(a.source, a.symbol, a)
        if isinstance(a.source, Origin)
        else Parameter(Leaf("", a.source.shape, False, a.source), a.symbol, whole=a)
        for a in store.arrays.values()
    ]


def leaves_of(origin: Origin) -> list[Leaf]:
    return sorted((x for x in origin.leaves if isinstance(x, Leaf)), key=lambda leaf: leaf.name)


@dataclass(frozen=True, eq=False)
class Recipe:
    """A function from some leaves to values that depend on them all. It needs x64."""

    origins: tuple[Origin, ...]

    @functools.cached_property
    def leaves(self) -> list[Leaf]:
        return leaves_of(self.origins[0])

    def __call__(self, *values: Any) -> list[jax.Array]:
        def at_one_stage(*arrays: jax.Array) -> list[jax.Array]:
            found = compute(self.origins, dict(zip(self.leaves, arrays, strict=True)))
            values = (jnp.asarray(value, np.float64) for value in found)
            return [jnp.where(jnp.isinf(x), jnp.sign(x) * _HUGE, x) for x in values]

        axes = tuple(0 if leaf.per_stage else None for leaf in self.leaves)
        fn = jax.vmap(at_one_stage, axes) if 0 in axes else at_one_stage
        pairs = zip(values, self.leaves, strict=True)
        return fn(*(jnp.asarray(x, np.float64).reshape(leaf.default.shape) for x, leaf in pairs))


def recipes(origins: Iterable[Origin]) -> list[Recipe]:
    """One for each set of leaves, so that a value's derivative is zero where it can be."""
    groups: dict[object, dict[Origin, None]] = {}
    for origin in origins:
        if origin.computation:
            groups.setdefault(origin.leaves, {})[origin] = None
    return [Recipe(tuple(group)) for group in groups.values()]


def values_of(
    origins: Sequence[Origin], value_of: Callable[[Leaf], np.ndarray]
) -> Mapping[Origin, np.ndarray]:
    """In float64, and as numbers even under `jit`."""
    found = {origin: value_of(*leaves_of(origin)) for origin in origins if not origin.computation}
    for recipe in recipes(origins):
        values = [np.asarray(value_of(leaf), np.float64) for leaf in recipe.leaves]
        known = _COMPILED.setdefault(recipe.origins[0], {})
        with jax.enable_x64(True), jax.disable_jit(False):
            if (key := tuple(map(id, recipe.origins))) not in known:
                known[key] = jax.jit(recipe).lower(*values).compile(_QUICKLY)
            results = known[key](*values)
        found |= zip(recipe.origins, map(np.asarray, results), strict=True)
    return found
