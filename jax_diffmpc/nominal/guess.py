"""Runs an outside solver through `pure_callback`, and makes its answer our solver's guess."""

import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_diffmpc.autodiff.preparation import Preparation
from jax_diffmpc.calls.call import Arrays
from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.ports import Port, default_parameters
from jax_diffmpc.native import Field, Smoothing
from jax_diffmpc.nominal.interface import Instance, Point

_POINT_FIELDS = (Field.VARIABLES, Field.DYNAMICS_MULTIPLIERS, Field.ROW_MULTIPLIERS)


def nominal_guess(
    model: Model, ports: list[Port], solve: Callable[[Instance], Point | None]
) -> Callable[[Arrays, Arrays], Arrays]:
    """The function from a call's inputs and guess to the outside solver's solution.

    Where that solver fails, the result is the guess itself, and ours starts from there.
    """
    defaults, shared = default_parameters(model), model.shared_symbols.numel()
    outputs = {
        index: port
        for index, port in enumerate(ports)
        if port.field in _POINT_FIELDS and not port.is_zero
    }
    prepare = Preparation(model, len(ports))
    ports = [*ports, *prepare.ports]
    lock = threading.Lock()  # outside solvers have state

    def solve_one(inputs: dict[int, np.ndarray], guess: dict[int, np.ndarray]) -> Point:
        tables = {
            Field.SHARED: defaults[:shared].copy(),
            Field.STAGE: defaults[shared:].reshape(-1, model.stride).copy(),
            Field.X0: model.layout.default_x0(),
            Field.SMOOTHING: np.zeros(len(Smoothing)),
        }
        _write(tables, ports, inputs)
        x0, tau = tables[Field.X0], float(tables[Field.SMOOTHING][Smoothing.TAU_MIN])
        heights = (model.nu + model.nx, model.nx, model.rows)
        start = Point(*(np.zeros((rows, model.stride)) for rows in heights))
        start.z[model.nu : model.nu + x0.size, : model.stages] = x0[:, None]
        if _is_finite(*guess.values()):
            _write(dict(zip(_POINT_FIELDS, start, strict=True)), ports, guess)
        if not _is_finite(*tables.values()) or tau < 0:
            return start  # ours will say what is wrong
        with lock:
            found = solve(Instance(x0, tables[Field.SHARED], tables[Field.STAGE], tau, start))
        return found if found is not None and _is_finite(*found) else start

    def improve(inputs: Arrays, guess: Arrays) -> Arrays:
        # Arrays cross as 32-bit words, since x64 may be off on the callback's thread.
        dtype = np.dtype(jnp.result_type(float))
        native = prepare({index: value.ravel() for index, value in inputs.items()})
        inputs = {buffer.port: value for buffer, value in native}  # each in its last form
        arrays = {index: value for index, value in (inputs | guess).items() if value.size}
        dtypes, guessed = {index: value.dtype for index, value in arrays.items()}, set(guess)

        def callback(words: dict[int, Any]) -> dict[int, np.ndarray]:
            values = {i: np.ascontiguousarray(w).view(dtypes[i]) for i, w in words.items()}
            point = solve_one(
                {i: value for i, value in values.items() if i not in guessed},
                {i: value for i, value in values.items() if i in guessed},
            )
            tables = dict(zip(_POINT_FIELDS, point, strict=True))
            return {
                i: port.read(tables[port.field]).astype(dtype).view(np.uint32)
                for i, port in outputs.items()
            }

        shapes = {
            index: jax.ShapeDtypeStruct((port.places.size * dtype.itemsize // 4,), np.uint32)
            for index, port in outputs.items()
        }
        words = {i: jax.lax.bitcast_convert_type(a, np.uint32).ravel() for i, a in arrays.items()}
        found = jax.pure_callback(callback, shapes, words, vmap_method="sequential")
        pairs = (2,) if dtype.itemsize == 8 else ()
        return {
            i: jax.lax.bitcast_convert_type(found[i].reshape(port.places.shape + pairs), dtype)
            for i, port in outputs.items()
        }

    return improve


def _is_finite(*arrays: Any) -> bool:
    return all(np.isfinite(array).all() for array in arrays)


def _write(tables: dict[Field, np.ndarray], ports: list[Port], arrays: dict[int, Any]) -> None:
    for index, values in arrays.items():
        ports[index].fill(tables[ports[index].field], values)
