"""A typical point of a model, with the parameters near their defaults but at no special value."""

import functools

import casadi as ca
import numpy as np

from jax_diffmpc.modeling.derived import Parameter, values_of
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.terms.parameters import Leaf

_JITTER = 1e-6


class Samples:
    def __init__(self, model: Model) -> None:
        self._model, self._leaves = model, dict[Leaf, np.ndarray]()

    def of(self, parameter: Parameter) -> np.ndarray:
        """Its entries at the first stage."""
        leaf, origin = parameter.leaf, parameter.origin
        is_constant = parameter.whole and not origin
        value = leaf.default if is_constant else self._derived[origin] if origin else self._of(leaf)
        return value.ravel()[: leaf.size]

    def scalars(self) -> tuple[ca.SX, np.ndarray]:
        """The symbols of all parameters but the given control, and their values."""
        model = self._model
        stated = [p for p in model.in_tables if p.symbols is not model.given_control]
        stated = [p for p in stated if not p.symbols.is_empty()]
        symbols = ca.vertcat(ca.SX(0, 1), *(p.symbols for p in stated))
        return symbols, np.concatenate([np.zeros(0), *map(self.of, stated)])

    @functools.cached_property
    def _derived(self) -> dict[object, np.ndarray]:
        origins = [p.origin for p in self._model.derived if p.origin]
        return dict(values_of(origins, self._of).items())

    def _of(self, leaf: Leaf) -> np.ndarray:
        """A zero stays the smallest entry of its leaf, so that a grid keeps its order."""
        if leaf not in self._leaves:
            default = leaf.default
            noise = np.random.default_rng(len(self._leaves)).uniform(0.5, 1, default.shape)
            is_usable = np.isfinite(default) & (default != 0)
            least = np.min(np.abs(default), where=is_usable, initial=2) / 2
            stand_in = noise * np.where(default == 0, least, 1)
            jitter = _JITTER * noise / max(1, default.size / 100)
            self._leaves[leaf] = np.where(is_usable, default * (1 + jitter), stand_in)
        return self._leaves[leaf]
