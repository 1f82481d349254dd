"""Parameter pytrees: their leaves, and how a call's values are matched to them."""

import difflib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jax_diffmpc.validation import describe


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class PerStage:
    """A leaf of `params` with one value a stage. `value` is the default at every stage.

    With `stacked=True`, `value` has a leading axis of `horizon + 1`: a default for each stage.
    """

    value: Any
    stacked: bool = False

    def tree_flatten(self) -> tuple[tuple[Any], bool]:
        return (self.value,), self.stacked

    @classmethod
    def tree_unflatten(cls, stacked: bool, children: tuple[Any]) -> "PerStage":
        return cls(children[0], stacked)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Free:
    """A leaf of `params` that the solver chooses, with one value for all stages.

    `value`, or what a call passes in its place, is only the start. Each bound is a scalar, an array
    that broadcasts to the value, or a function of `p`. The result is in `solution.free`.
    """

    value: Any
    lower: Any = -math.inf
    upper: Any = math.inf

    def tree_flatten(self) -> tuple[tuple[Any], tuple["_Bound", ...]]:
        return (self.value,), (_Bound(self.lower), _Bound(self.upper))

    @classmethod
    def tree_unflatten(cls, bounds: tuple["_Bound", ...], children: tuple[Any]) -> "Free":
        return cls(children[0], *(bound.value for bound in bounds))


@dataclass(frozen=True, eq=False)
class _Bound:
    """A bound as a part of a pytree's structure, where an optimiser cannot move it."""

    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Bound) and np.array_equal(self.value, other.value)

    def __hash__(self) -> int:
        return hash(np.shape(self.value))


@dataclass(frozen=True, eq=False)
class Leaf:
    """One array of the parameters."""

    name: str
    shape: tuple[int, ...]  # as the model's functions see it
    per_stage: bool
    default: np.ndarray  # with a leading stage axis if per_stage
    free: Free | None = None

    @property
    def size(self) -> int:
        return int(np.prod(self.shape, dtype=int))


class Parameters:
    """A problem's parameter tree, with a `Leaf` for each array.

    Other leaves, such as the activation function of an Equinox module, are fixed.
    """

    def __init__(self, tree: Any, stages: int | None, name: str = "params") -> None:
        self._name = name
        entries, self._treedef = jax.tree_util.tree_flatten_with_path(
            tree, is_leaf=lambda node: isinstance(node, PerStage | Free)
        )
        self._entries = [
            _declare(name + jax.tree_util.keystr(path), value, stages) for path, value in entries
        ]
        self.leaves = [entry for entry in self._entries if isinstance(entry, Leaf)]
        self._tree = self.map(lambda leaf: leaf)

    def map(self, convert: Callable[[Leaf], Any]) -> Any:
        """The tree, with `convert(leaf)` in place of each array."""
        return jax.tree.unflatten(
            self._treedef, [convert(e) if isinstance(e, Leaf) else e for e in self._entries]
        )

    def map_free(self, convert: Callable[[Leaf], Any]) -> Any:
        """The tree, with `convert(leaf)` for each `Free` and None elsewhere, if it has any."""
        if not any(leaf.free for leaf in self.leaves):
            return None
        entries = (convert(e) if isinstance(e, Leaf) and e.free else None for e in self._entries)
        return jax.tree.unflatten(self._treedef, entries)

    def match(self, given: Any) -> list[Any]:
        """A call's value for each of `leaves`, or None where it keeps its default."""
        found: dict[Leaf, Any] = {}
        _match(self._tree, given, self._name, found)
        return [found.get(leaf) for leaf in self.leaves]


def _declare(name: str, value: Any, stages: int | None) -> Any:
    if isinstance(value, Free):
        start = _default(name, value.value)
        return Leaf(name, start.shape, False, start, value)
    if not isinstance(value, PerStage):
        if isinstance(value, bool) or callable(value):
            return value
        default = _default(name, value)
        return Leaf(name, default.shape, False, default)
    if stages is None:
        raise ValueError(f"{name} is PerStage, but an NLP has no stages.")
    default = _default(name, value.value)
    if not value.stacked:
        return Leaf(name, default.shape, True, np.broadcast_to(default, (stages, *default.shape)))
    if default.shape[:1] != (stages,):
        raise ValueError(
            f"{name} is stacked, so its leading axis must be horizon + 1 = {stages}, "
            f"but it has shape {default.shape}."
        )
    return Leaf(name, default.shape[1:], True, default)


def _default(name: str, value: Any) -> np.ndarray:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} is a traced value. State the problem once, outside jit, grad and vmap, "
            "and pass changing values in the call: mpc(x0, params)."
        )
    if isinstance(value, PerStage | Free):
        raise TypeError(
            f"{name} cannot be both PerStage and Free, or either twice. What the solver chooses "
            "at each stage is a control."
        )
    array = np.asarray(value)
    if array.dtype.kind not in "fiub" and not jax.numpy.issubdtype(array.dtype, np.floating):
        raise TypeError(f"{name} must be an array of real numbers, but got {describe(value)}.")
    return array.astype(np.float64)


def _have_same_bounds(given: Free, declared: Free | None) -> bool:
    return declared is not None and given.tree_flatten()[1] == declared.tree_flatten()[1]


def _match(declared: Any, given: Any, name: str, found: dict[Leaf, Any]) -> None:
    if given is None:
        return
    if isinstance(declared, Leaf):
        if isinstance(given, Free) and not _have_same_bounds(given, declared.free):
            raise ValueError(
                f"{name} is passed as a Free that differs from the problem's. A call only gives a "
                "value. For a bound that changes, state it as a function of another parameter."
            )
        found[declared] = given.value if isinstance(given, PerStage | Free) else given
    elif isinstance(declared, Mapping) or (declared is None and isinstance(given, Mapping)):
        _match_keys(declared or {}, given, name, found)
    elif declared is None:
        raise ValueError(f"The problem has no {name}, but got {describe(given)}.")
    elif jax.tree_util.all_leaves([declared]):
        if given is not declared and given != declared:
            raise ValueError(
                f"{name} is not an array, so it is fixed at {describe(declared)} when the problem "
                f"is stated, but got {describe(given)}."
            )
    else:
        _match_children(declared, given, name, found)


def _match_keys(declared: Mapping[Any, Any], given: Any, name: str, found: dict[Leaf, Any]) -> None:
    if not isinstance(given, Mapping):
        raise TypeError(
            f"{name} must be a dict with keys among {list(declared)}, but got {describe(given)}."
        )
    for key in given:
        if key not in declared:
            close = difflib.get_close_matches(str(key), map(str, declared), n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise ValueError(
                f"{name} has the unknown key {key!r}; expected keys among {list(declared)}.{hint}"
            )
        _match(declared[key], given[key], f"{name}[{key!r}]", found)


def _match_children(declared: Any, given: Any, name: str, found: dict[Leaf, Any]) -> None:
    def split(node: Any) -> tuple[list[Any], Any]:
        node = tuple(node) if type(node) is list else node
        return jax.tree_util.tree_flatten_with_path(node, is_leaf=lambda child: child is not node)

    expected, expected_structure = split(declared)
    children, structure = split(given)
    if structure != expected_structure:
        raise ValueError(
            f"{name} must have the structure {expected_structure}, but got {structure}."
        )
    for (path, child), (_, value) in zip(expected, children, strict=True):
        _match(child, value, name + jax.tree_util.keystr(path), found)
