"""A native call in a program for several devices, each of which solves its own problems."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental.custom_partitioning import custom_partitioning
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jax_diffmpc.calls.call import batch_shape
from jax_diffmpc.calls.placement import Split, explicit_split, operand_specs

Send = Callable[..., Sequence[jax.Array]]


def split_by_types(send: Send, mesh: AbstractMesh, types: Sequence[Any]) -> Send:
    """Splits the batch as the operands' types say.

    They say nothing of automatic mesh axes. A batch is then taken to be spread over those along
    its outermost axis that fits, and if it is not, XLA moves it.
    """
    split = list(explicit_split(types))
    devices = np.prod([mesh.shape[name] for name in mesh.auto_axes], dtype=int)
    for axis, length in enumerate(batch_shape(types)):
        if mesh.auto_axes and split[axis] is None and length % devices == 0:
            split[axis] = mesh.auto_axes
            break
    return jax.shard_map(
        send,
        mesh=mesh,
        in_specs=operand_specs(types, split),
        out_specs=PartitionSpec(*split, None),
        axis_names={*mesh.auto_axes, *mesh.explicit_axes},
        check_vma=False,
    )


def split_by_compiler(
    send: Send, devices: Sequence[Any], types: Sequence[Any], results: int
) -> Send:
    """Splits the batch as XLA's sharding propagation decides. `send` must not be a callback."""
    batch = batch_shape(types)

    def partition(_: Any, operands: Any, outputs: Any) -> Any:
        mesh, split = _decode(outputs[0].sharding, devices, batch)
        result = NamedSharding(mesh, PartitionSpec(*split, None))
        given = tuple(NamedSharding(mesh, spec) for spec in operand_specs(operands, split))
        return mesh, whole, [result] * results, given

    def whole(*operands: jax.Array) -> list[jax.Array]:
        return list(send(*operands))

    # Only the batch axes of full length are tied together, by the factors b0, b1 and so on.
    local: list[str] = []

    def factors(lengths: Sequence[int]) -> str:
        names = []
        for axis, length in enumerate((*lengths, None)):
            if length is None or length != batch[axis]:
                local.append(f"n{len(local)}")
                names.append(local[-1])
            else:
                names.append(f"b{axis}")
        return " ".join(names)

    left = ", ".join(factors(t.shape[:-1]) for t in types)
    right = ", ".join(factors(batch) for _ in range(results))
    call = custom_partitioning(whole)
    call.def_partition(
        partition,
        decode_shardings=False,
        sharding_rule=f"{left} -> {right}",
        need_replication_factors=tuple(local),
    )
    return call


def _decode(sharding: Any, devices: Sequence[Any], batch: Sequence[int]) -> tuple[Mesh, Split]:
    """A mesh and a split that place the batch as `sharding` does.

    JAX does not show the program's mesh to a lowering rule. But along each axis of a mesh the
    shards' offsets grow in equal steps, which is enough to find an equivalent one.
    """
    slices = sharding.devices_indices_map((len(devices),) * (len(batch) + 1))
    offsets = np.array([[part.start or 0 for part in slices[device]] for device in devices])
    sizes: dict[str, int] = {}
    steps: dict[str, np.ndarray] = {}
    while (count := len(offsets)) > 1:
        breaks = (k for k in range(2, count) if (offsets[k] != k * offsets[1]).any())
        size = next((k for k in breaks if count % k == 0), count)
        name = f"axis{len(sizes)}"
        sizes[name], steps[name] = size, offsets[1]
        offsets = offsets[::size]

    def names_along(axis: int) -> tuple[str, ...] | None:
        names = [name for name, step in steps.items() if step.any() and step.argmax() == axis]
        # Uneven shards would be padded with problems that nobody posed.
        if not names or batch[axis] % np.prod([sizes[name] for name in names]):
            return None
        return tuple(sorted(names, key=lambda name: -steps[name][axis]))

    mesh = Mesh(np.reshape(devices, list(sizes.values())[::-1]), tuple(sizes)[::-1])
    return mesh, [names_along(axis) for axis in range(len(batch))]
