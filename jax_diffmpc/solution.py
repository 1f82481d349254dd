"""What a solve returns. Every class here is a pytree."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jax_diffmpc.status import Status


def _has_values(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray) and not isinstance(leaf, jax.core.Tracer)


def _advance(values: jax.Array, axis: int) -> jax.Array:
    """Drops the first stage and repeats the last."""
    later, last = (jax.lax.slice_in_dim(values, start, None, axis=axis) for start in (1, -1))
    return jnp.concatenate([later, last], axis)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Multipliers:
    """Positive where the upper side is active, negative for the lower, zero for an absent row."""

    dynamics: jax.Array  # (N, nx), of dynamics(x_n, u_n) - x_{n+1} = 0
    u_bounds: jax.Array  # (N, nu)
    x_bounds: jax.Array  # (N + 1, nx), aligned with x
    constraints: tuple[jax.Array, ...]  # each (N, rows)
    terminal_constraints: tuple[jax.Array, ...]  # each (rows,)
    initial_constraints: tuple[jax.Array, ...] = ()  # each (rows,)
    rate_bounds: Any = None  # (N, nu), if the problem has rate terms
    free: Any = None  # of the Free parameters' bounds, shaped as `Solution.free`
    # A warm start also needs those of the states and the stage that modeling/chain.py adds.
    _of_added_states: Any = field(default=None, repr=False)
    _of_opening: Any = field(default=None, repr=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Slacks:
    """The violation of each soft constraint, shaped as its multipliers. Zero for a hard one."""

    constraints: tuple[jax.Array, ...]
    terminal_constraints: tuple[jax.Array, ...]
    initial_constraints: tuple[jax.Array, ...] = ()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class NLPMultipliers:
    """Positive where the upper side is active, negative for the lower."""

    bounds: jax.Array
    constraints: tuple[jax.Array, ...]
    free: Any = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class NLPSlacks:
    """The violation of each soft constraint. Zero for a hard one."""

    constraints: tuple[jax.Array, ...]


_BY_STAGE = ("dynamics", "u_bounds", "x_bounds", "constraints", "rate_bounds", "_of_added_states")


# Outside jit, this is one dispatch and not one for each array.
@functools.partial(jax.jit, static_argnums=1, inline=True)
def _shifted(stages: Any, axis: int) -> Any:
    def advance(node: Any) -> Any:
        if not isinstance(node, Multipliers | Slacks):
            return _advance(node, axis)
        by_stage = {name: part for name, part in vars(node).items() if name in _BY_STAGE}
        return replace(node, **jax.tree.map(advance, by_stage))

    return jax.tree.map(
        advance, stages, is_leaf=lambda node: isinstance(node, Multipliers | Slacks)
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Outcome:
    cost: jax.Array
    status: jax.Array
    iterations: jax.Array
    residual: jax.Array
    # An integer, so that arithmetic mapped over a solution works on every leaf.
    _differentiable: Any = None
    # Like `params`, with what the solver chose for each Free leaf and None elsewhere.
    free: Any = None

    @property
    def success(self) -> jax.Array:
        return self.status == Status.SUCCESS.value

    @property
    def differentiable(self) -> jax.Array:
        """Whether the solve succeeded and has derivatives: the mask for a loss."""
        if self._differentiable is None:  # put together by hand
            return self.success & False
        return self._differentiable != 0

    @property
    def message(self) -> str:
        """What happened and what to try: a line for each status in the batch. Not under jit."""
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        return "\n".join(
            f"{Status(code).name}{f' ({count} of {counts.sum()})' if np.ndim(self.status) else ''}"
            f": {Status(code).message}"
            for code, count in zip(codes, counts, strict=True)
        )

    def _summary(self, **variables: Any) -> str:
        name = type(self).__name__
        if not all(map(_has_values, (self.cost, self.status))) or self.status.dtype != np.int32:
            return f"{name}({', '.join(f'{key}={value}' for key, value in vars(self).items())})"
        shapes = ", ".join(f"{k}: {jax.tree.map(np.shape, v)}" for k, v in variables.items())
        if self.status.ndim == 0:
            status = Status(int(self.status))
            head = (
                f"{name}({status.name}, cost={self.cost:.6g}, iterations={self.iterations}, "
                f"residual={self.residual:.1e}, {shapes})"
            )
            return head if status == Status.SUCCESS else f"{head}\n{status.message}"
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        tally = ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
        return f"{name}({tally or 'empty'}, {shapes})"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(_Outcome):
    """The result of an `MPC`. After a failure it holds the last finite iterate.

    `x` has shape (N + 1, nx) and `u` has shape (N, nu). `cost` includes soft penalties and no
    barrier terms. `iterations` counts SQP iterations, and `residual` is the largest KKT residual.
    """

    x: Any
    u: Any
    multipliers: Any
    slacks: Any

    def shift(self) -> Self:
        """The solution moved one stage on, as the next step's `guess`. The last stage repeats."""
        stages = self.x, self.u, self.multipliers, self.slacks
        x, u, multipliers, slacks = _shifted(stages, np.ndim(self.status))
        return replace(self, x=x, u=u, multipliers=multipliers, slacks=slacks)

    def __repr__(self) -> str:
        return self._summary(x=self.x, u=self.u)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NLPSolution(_Outcome):
    """The result of an `NLPSolver`: a `Solution` with `z` in place of `x` and `u`."""

    z: jax.Array
    multipliers: NLPMultipliers
    slacks: NLPSlacks

    def __repr__(self) -> str:
        return self._summary(z=self.z)
