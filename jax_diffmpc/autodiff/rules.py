"""The derivatives and the transposes of native calls, which are native calls again.

A solve that is differentiated also returns its *state*: the float64 solution, as 32-bit words. The
derivatives start from that, so they never solve the problem again. The state has no tangent, since
a second derivative follows the solution's change itself.

It returns a *link* too, a zero that its tangents take as an operand. In reverse over forward mode,
the link's cotangent tells the solve's own cotangent which problems are masked.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad

from jax_diffmpc.autodiff.guards import masked, refused, size_of
from jax_diffmpc.calls.call import Buffer, Given, NativeCall, batch_shape, fitted
from jax_diffmpc.calls.engine import Engine
from jax_diffmpc.calls.placement import mesh_of
from jax_diffmpc.calls.primitive import bind, diffmpc_p, native_call
from jax_diffmpc.native import Field, Mode, Smoothing

_NO_THIRD = (
    "A solution is differentiable twice: a third derivative is not available. If it is not wanted, "
    "pass the second derivative through jax.lax.stop_gradient."
)


def field_of(engine: Engine, buffer: Buffer) -> Field:
    return engine.ports[buffer.port].field


def state_buffer(engine: Engine) -> Buffer:
    return Buffer(engine.port_of(Field.STATE), 2 * engine.state_size, np.dtype(np.uint32))


def check_perturbed(engine: Engine, buffers: Sequence[Buffer]) -> None:
    for port in (engine.ports[buffer.port] for buffer in buffers):
        if port.field == Field.SMOOTHING:
            name = Smoothing(int(port.places)).name.lower()
            raise NotImplementedError(
                f"A solution is not differentiable with respect to {name}. If it comes from a "
                f"value that is being differentiated, pass jax.lax.stop_gradient({name})."
            )


def _moved_inputs(engine: Engine, tangents: Given) -> Given:
    moved = [(b, t) for b, t in tangents if field_of(engine, b).is_input and type(t) is not ad.Zero]
    check_perturbed(engine, [buffer for buffer, _ in moved])
    return moved


def _split_link(engine: Engine, given: Given) -> tuple[Given, Given]:
    """The others, and the link if it is among them."""
    link = engine.port_of(Field.LINK)
    return [x for x in given if x[0].port != link], [x for x in given if x[0].port == link]


def _differentiate_solve(
    engine: Engine, call: NativeCall, operands: Sequence[Any], tangents: Sequence[Any]
) -> Any:
    seeds = _moved_inputs(engine, call.grouped(tangents)[0])
    link = Buffer(engine.port_of(Field.LINK), 1, np.dtype(np.float32))
    kept = state_buffer(engine), link
    whole = replace(call, results=tuple(dict.fromkeys(call.results + kept)))
    found = dict(zip(whole.results, bind(engine, whole, *operands), strict=True))
    inputs = [
        (buffer, x) for buffer, x in call.grouped(operands)[0] if field_of(engine, buffer).is_input
    ]
    primals = inputs + [(buffer, found[buffer]) for buffer in kept]
    wanted = [b for b in call.results if seeds and (field_of(engine, b).is_output or b == link)]
    changes = dict(
        zip(wanted, native_call(engine, Mode.FORWARD, primals, wanted, seeds), strict=True)
    )
    return [found[buffer] for buffer in call.results], [
        changes[buffer] if buffer in changes else _zero_tangent(found[buffer])
        for buffer in call.results
    ]


def _parts(engine: Engine, call: NativeCall) -> list[tuple[NativeCall, list[int]]]:
    """Calls whose results add up to this one's, each with the indices of its operands.

    A call that has its seeds' tangents among its directions is a second derivative and a first.
    """
    count = len(call.primals) + len(call.seeds)
    of_seeds = {k: b for k, b in enumerate(call.directions, count) if field_of(engine, b).is_output}
    of_primals = {k: b for k, b in enumerate(call.directions, count) if k not in of_seeds}
    parts = [(replace(call, directions=tuple(of_primals.values())), [*range(count), *of_primals])]
    if of_seeds:
        first = replace(call, seeds=tuple(of_seeds.values()), directions=())
        parts.append((first, [*range(len(call.primals)), *of_seeds]))
    return parts


def _differentiate(
    operands: Sequence[Any], tangents: Sequence[Any], *, engine: Engine, call: NativeCall
) -> Any:
    if call.mode == Mode.SOLVE:
        return _differentiate_solve(engine, call, operands, tangents)
    results = bind(engine, call, *operands)
    terms: list[list[jax.Array]] = []
    batch = batch_shape(map(jax.typeof, operands))
    for part, indices in _parts(engine, call):
        primals, seeds, directions = part.grouped([operands[k] for k in indices])
        given = _spanning(primals, seeds + directions, batch), seeds, directions
        changes = part.grouped([tangents[k] for k in indices])
        terms += _terms_of_tangent(engine, part, given, changes, results)
    if not terms:
        return results, list(map(_zero_tangent, results))
    return results, [sum(later, first) for first, *later in zip(*terms, strict=True)]


def _terms_of_tangent(
    engine: Engine,
    call: NativeCall,
    operands: tuple[Given, Given, Given],
    tangents: tuple[Given, Given, Given],
    results: Sequence[jax.Array],
) -> Iterator[list[jax.Array]]:
    def whole(group: Given) -> Given:
        """With the zeros, which keep the batch's shape. Empty if there is nothing else."""
        is_zero = all(type(tangent) is ad.Zero for _, tangent in group)
        return [] if is_zero else [(buffer, ad.instantiate_zeros(t)) for buffer, t in group]

    def term(seeds: Given, directions: Given) -> list[jax.Array]:
        return native_call(engine, call.mode, primals, call.results, seeds, directions)

    primals, seeds, directions = operands
    moved, of_seeds = _moved_inputs(engine, tangents[0]), whole(tangents[1])
    if of_seeds and call.mode == Mode.REVERSE:
        size = size_of([seed for _, seed in seeds])
        of_seeds = [(buffer, masked(tangent, size)) for buffer, tangent in of_seeds]
    if moved and not directions and call.mode == Mode.REVERSE:
        yield term(seeds, moved + of_seeds)  # in one call, with one factorisation
        return
    if of_seeds:
        yield term(of_seeds, directions)
    if of_directions := whole(tangents[2]):
        yield term(seeds, of_directions)
    if moved and directions:  # This term only carries the refusal to whatever needs it.
        refusal = sum(refused(tangent, _NO_THIRD).sum() for _, tangent in moved)
        yield [result * jnp.asarray(refusal, result.dtype) for result in results]
    elif moved:
        yield term(seeds, moved + whole(_split_link(engine, tangents[0])[1]))


def _transpose(
    cotangents: Sequence[Any], *operands: Any, engine: Engine, call: NativeCall
) -> list[Any]:
    found: list[Any] = [None] * len(operands)
    types = [x.aval if ad.is_undefined_primal(x) else jax.typeof(x) for x in operands]
    for part, indices in _parts(engine, call):
        own = [operands[k] for k in indices]
        if any(map(ad.is_undefined_primal, own)):
            values = _transpose_part(engine, part, cotangents, own, types)
            for index, value in zip(indices, values, strict=True):
                found[index] = value
    return found


def _transpose_part(
    engine: Engine,
    call: NativeCall,
    cotangents: Sequence[Any],
    operands: Sequence[Any],
    types: Sequence[Any],
) -> list[Any]:
    """`types` are those of the whole call's operands."""
    pairs = zip(call.results, cotangents, strict=True)
    given, link = _split_link(engine, [(b, c) for b, c in pairs if type(c) is not ad.Zero])
    if not given:
        return [None] * len(operands)
    if link:
        given = [(buffer, masked(cotangent, link[0][1])) for buffer, cotangent in given]

    primals, seeds, directions = call.grouped(operands)
    primals = _split_link(engine, primals)[0]
    in_seeds = any(ad.is_undefined_primal(seed) for _, seed in seeds)
    linear = [(b, x) for b, x in (seeds if in_seeds else directions) if ad.is_undefined_primal(x)]
    wanted, wanted_link = _split_link(engine, linear)
    # A second derivative is symmetric in its two tangents, so either can be the direction.
    if in_seeds:
        mode = Mode.REVERSE if call.mode == Mode.FORWARD else Mode.FORWARD
        seeds = given
    elif call.mode == Mode.FORWARD:
        mode, seeds, directions = Mode.REVERSE, given, seeds
    else:
        mode, directions = Mode.REVERSE, given

    batch = batch_shape(types)
    primals = _spanning(primals, [*seeds, *directions], batch)

    def result(buffer: Buffer, shape: Sequence[int]) -> Buffer:
        """The gradient in a large array that problems share is summed as it is made."""
        if field_of(engine, buffer) != Field.ARRAY or mesh_of(types).explicit_axes:
            return buffer
        axes = range(-len(shape), -1)
        return buffer._replace(summed=tuple(a for a in axes if shape[a] == 1 != batch[a + 1]))

    results = [result(buffer, operand.aval.shape) for buffer, operand in wanted]
    values = native_call(engine, mode, primals, results, seeds, directions)
    values += [size_of([c for _, c in given]).astype(buffer.dtype) for buffer, _ in wanted_link]
    found = {buffer: value for (buffer, _), value in zip(wanted + wanted_link, values, strict=True)}
    buffers = (*call.primals, *call.seeds, *call.directions)
    return [
        fitted(found[buffer], operand.aval.shape) if ad.is_undefined_primal(operand) else None
        for buffer, operand in zip(buffers, operands, strict=True)
    ]


def _spanning(primals: Given, others: Given, batch: Sequence[int]) -> Given:
    """So that the operands have the whole batch, though a summed result's cotangent has not."""
    if batch_shape(value for _, value in primals + others) == tuple(batch):
        return primals
    least = min(primals, key=lambda primal: primal[0].size)[0]
    return [(b, jnp.broadcast_to(x, (*batch, b.size)) if b == least else x) for b, x in primals]


def _zero_tangent(output: jax.Array) -> ad.Zero:
    return ad.Zero(jax.typeof(output).to_tangent_aval())


ad.primitive_jvps[diffmpc_p] = _differentiate
ad.primitive_transposes[diffmpc_p] = _transpose
