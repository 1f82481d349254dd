"""Where a call's arrays live, as far as JAX's types say: manual and explicit mesh axes.

A device holds whole problems. So the batch axes may be sharded, and the flat axis never is.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from jax_diffmpc.calls.call import batch_shape
from jax_diffmpc.jax_versions import varying_axes

# For each batch axis, the mesh axes that it is split over, as an entry of a PartitionSpec.
Split = Sequence[Any]


def aligned(operands: Sequence[Any]) -> list[Any]:
    """The operands of one call, placed so that every device has all that its problems need."""
    operands = varying_alike(operands)
    types = [jax.typeof(operand) for operand in operands]
    mesh = mesh_of(types)
    if not mesh.explicit_axes:
        return operands
    wanted = [NamedSharding(mesh, spec) for spec in operand_specs(types, explicit_split(types))]
    return [
        operand if t.sharding == sharding else jax.reshard(operand, sharding)
        for operand, t, sharding in zip(operands, types, wanted, strict=True)
    ]


def result_template(types: Sequence[Any]) -> Any:
    """The type of a result of aligned operands, but for its flat axis and dtype."""
    sharding = NamedSharding(mesh_of(types), PartitionSpec(*explicit_split(types), None))
    return types[0].update(shape=(*batch_shape(types), 1), weak_type=False, sharding=sharding)


def mesh_of(types: Sequence[Any]) -> AbstractMesh:
    """Empty if no operand has a mesh."""
    meshes = [t.sharding.mesh for t in types]
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def explicit_split(types: Sequence[Any]) -> Split:
    by_axis = zip(*(tuple(t.sharding.spec)[:-1] for t in types), strict=True)
    return [next((names for names in entries if names is not None), None) for entries in by_axis]


def operand_specs(operands: Sequence[Any], split: Split) -> tuple[PartitionSpec, ...]:
    """An operand is replicated along the axes where the problems share it."""
    batch = batch_shape(operands)

    def spec(shape: Sequence[int]) -> PartitionSpec:
        axes = zip(split, shape[:-1], batch, strict=True)
        return PartitionSpec(*(names if n == full else None for names, n, full in axes), None)

    return tuple(spec(operand.shape) for operand in operands)


def varying_alike(arrays: Sequence[Any]) -> list[Any]:
    """Under shard_map, marks every array as differing between devices wherever one of them does.

    This moves no data. Its transpose is the psum in a replicated parameter's gradient.
    """
    varying = [varying_axes(array) for array in arrays]
    axes = frozenset().union(*varying)
    return [
        array if own == axes else jax.lax.pcast(array, tuple(sorted(axes - own)), to="varying")
        for array, own in zip(arrays, varying, strict=True)
    ]
