"""The derivatives and the transposes of native calls, which are native calls again.

A solve that is differentiated also returns its *state*: the float64 solution, as 32-bit words. The
derivatives start from that, so they never solve the problem again. The state has no tangent, since
a second derivative follows the solution's change itself.

It returns a *link* too, a zero that its tangents take as an operand. In reverse over forward mode,
the link's cotangent tells the solve's own cotangent which problems are masked.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad

from jax_diffmpc.autodiff.call import Given, NativeCall, Slot, batch_shape, fitted
from jax_diffmpc.autodiff.guards import masked, refused, size_of
from jax_diffmpc.autodiff.placement import mesh_of
from jax_diffmpc.autodiff.primitive import bind, diffmpc_p
from jax_diffmpc.modeling.ports import SMOOTHING, Field
from jax_diffmpc.native.engine import Engine, Mode

_NO_THIRD = (
    "A solution is differentiable twice: a third derivative is not available. If it is not wanted, "
    "pass the second derivative through jax.lax.stop_gradient."
)


def derivative(
    engine: Engine,
    mode: Mode,
    primals: Given,
    seeds: Given,
    results: Sequence[Slot],
    directions: Given | None = None,
) -> list[jax.Array]:
    groups = primals, seeds, directions or []
    of_primals, of_seeds, of_directions = (
        tuple(slot._replace(summed=()) for slot, _ in group) for group in groups
    )
    call = NativeCall(mode, of_primals, of_seeds, tuple(results), of_directions)
    return bind(engine, call, *(value for group in groups for _, value in group))


def field_of(engine: Engine, slot: Slot) -> Field:
    return engine.ports[slot.port].field


def state_slot(engine: Engine) -> Slot:
    return Slot(engine.port_of(Field.STATE), 2 * engine.state_size, np.dtype(np.uint32))


def check_perturbed(engine: Engine, slots: Sequence[Slot]) -> None:
    for port in (engine.ports[slot.port] for slot in slots):
        if port.field == Field.SMOOTHING:
            name = SMOOTHING[port.places]
            raise NotImplementedError(
                f"A solution is not differentiable with respect to {name}. If it comes from a "
                f"value that is being differentiated, pass jax.lax.stop_gradient({name})."
            )


def _moved_inputs(engine: Engine, tangents: Given) -> Given:
    moved = [(s, t) for s, t in tangents if field_of(engine, s).is_input and type(t) is not ad.Zero]
    check_perturbed(engine, [slot for slot, _ in moved])
    return moved


def _split_link(engine: Engine, given: Given) -> tuple[Given, Given]:
    """The others, and the link if it is among them."""
    link = engine.port_of(Field.LINK)
    return [x for x in given if x[0].port != link], [x for x in given if x[0].port == link]


def _differentiate_solve(
    engine: Engine, call: NativeCall, operands: Sequence[Any], tangents: Sequence[Any]
) -> Any:
    seeds = _moved_inputs(engine, call.grouped(tangents)[0])
    link = Slot(engine.port_of(Field.LINK), 1, np.dtype(np.float32))
    kept = state_slot(engine), link
    whole = replace(call, results=tuple(dict.fromkeys(call.results + kept)))
    found = dict(zip(whole.results, bind(engine, whole, *operands), strict=True))
    inputs = [(slot, x) for slot, x in call.grouped(operands)[0] if field_of(engine, slot).is_input]
    primals = inputs + [(slot, found[slot]) for slot in kept]
    wanted = [s for s in call.results if seeds and (field_of(engine, s).is_output or s == link)]
    changes = dict(
        zip(wanted, derivative(engine, Mode.FORWARD, primals, seeds, wanted), strict=True)
    )
    return [found[slot] for slot in call.results], [
        changes[slot] if slot in changes else _zero_tangent(found[slot]) for slot in call.results
    ]


def _differentiate(
    operands: Sequence[Any], tangents: Sequence[Any], *, engine: Engine, call: NativeCall
) -> Any:
    if call.mode == Mode.SOLVE:
        return _differentiate_solve(engine, call, operands, tangents)

    def whole(group: Given) -> Given:
        """With the zeros, which keep the batch's shape. Empty if there is nothing else."""
        is_zero = all(type(tangent) is ad.Zero for _, tangent in group)
        return [] if is_zero else [(slot, ad.instantiate_zeros(t)) for slot, t in group]

    def add_term(seeds: Given, directions: Given) -> None:
        terms.append(derivative(engine, call.mode, primals, seeds, call.results, directions))

    terms: list[list[jax.Array]] = []
    primals, seeds, directions = call.grouped(operands)
    of_primals, of_seeds, of_directions = call.grouped(tangents)
    if of_seeds := whole(of_seeds):
        if call.mode == Mode.REVERSE:
            size = size_of([seed for _, seed in seeds])
            of_seeds = [(slot, masked(tangent, size)) for slot, tangent in of_seeds]
        add_term(of_seeds, directions)
    if of_directions := whole(of_directions):
        add_term(seeds, of_directions)
    results, moved = bind(engine, call, *operands), _moved_inputs(engine, of_primals)
    if moved and directions:  # This term only carries the refusal to whatever needs it.
        refusal = sum(refused(tangent, _NO_THIRD).sum() for _, tangent in moved)
        terms.append([result * jnp.asarray(refusal, result.dtype) for result in results])
    elif moved:
        link = whole(_split_link(engine, of_primals)[1]) if call.mode == Mode.FORWARD else []
        add_term(seeds, moved + link)
    if not terms:
        return results, list(map(_zero_tangent, results))
    return results, [sum(later, first) for first, *later in zip(*terms, strict=True)]


def _transpose(
    cotangents: Sequence[Any], *operands: Any, engine: Engine, call: NativeCall
) -> list[Any]:
    pairs = zip(call.results, cotangents, strict=True)
    given, link = _split_link(engine, [(s, c) for s, c in pairs if type(c) is not ad.Zero])
    if not given:
        return [None] * len(operands)
    if link:
        given = [(slot, masked(cotangent, link[0][1])) for slot, cotangent in given]

    primals, seeds, directions = call.grouped(operands)
    primals = _split_link(engine, primals)[0]
    in_seeds = any(ad.is_undefined_primal(seed) for _, seed in seeds)
    linear = [(s, x) for s, x in (seeds if in_seeds else directions) if ad.is_undefined_primal(x)]
    wanted, wanted_link = _split_link(engine, linear)
    # A second derivative is symmetric in its two tangents, so either can be the direction.
    if in_seeds:
        mode = Mode.REVERSE if call.mode == Mode.FORWARD else Mode.FORWARD
        seeds = given
    elif call.mode == Mode.FORWARD:
        mode, seeds, directions = Mode.REVERSE, given, seeds
    else:
        mode, directions = Mode.REVERSE, given

    types = [x.aval if ad.is_undefined_primal(x) else jax.typeof(x) for x in operands]
    batch = batch_shape(types)
    primals = _spanning(primals, [*seeds, *directions], batch)

    def result(slot: Slot, shape: Sequence[int]) -> Slot:
        """The gradient in a large array that problems share is summed as it is made."""
        if field_of(engine, slot) != Field.ARRAY or mesh_of(types).explicit_axes:
            return slot
        axes = range(-len(shape), -1)
        return slot._replace(summed=tuple(a for a in axes if shape[a] == 1 != batch[a + 1]))

    results = [result(slot, operand.aval.shape) for slot, operand in wanted]
    values = derivative(engine, mode, primals, seeds, results, directions)
    values += [size_of([c for _, c in given]).astype(slot.dtype) for slot, _ in wanted_link]
    found = {slot: value for (slot, _), value in zip(wanted + wanted_link, values, strict=True)}
    slots = (*call.primals, *call.seeds, *call.directions)
    return [
        fitted(found[slot], operand.aval.shape) if ad.is_undefined_primal(operand) else None
        for slot, operand in zip(slots, operands, strict=True)
    ]


def _spanning(primals: Given, others: Given, batch: Sequence[int]) -> Given:
    """So that the operands have the whole batch, though a summed result's cotangent has not."""
    if batch_shape(value for _, value in primals + others) == tuple(batch):
        return primals
    least = min(primals, key=lambda primal: primal[0].size)[0]
    return [(s, jnp.broadcast_to(x, (*batch, s.size)) if s == least else x) for s, x in primals]


def _zero_tangent(output: jax.Array) -> ad.Zero:
    return ad.Zero(jax.typeof(output).to_tangent_aval())


ad.primitive_jvps[diffmpc_p] = _differentiate
ad.primitive_transposes[diffmpc_p] = _transpose
