"""Runs an outside solver through `pure_callback`, and makes its answer our solver's guess."""

import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jax_diffmpc.modeling.model import Model
from jax_diffmpc.modeling.ports import Field, Port, default_parameters
from jax_diffmpc.nominal import Instance, Point
from jax_diffmpc.program import Arrays

_POINT_FIELDS = (Field.VARIABLES, Field.DYNAMICS_MULTIPLIERS, Field.ROW_MULTIPLIERS)


def nominal_guess(
    model: Model, ports: list[Port], solve: Callable[[Instance], Point | None]
) -> Callable[[Arrays, Arrays], Arrays]:
    """The function from a call's inputs and guess to the outside solver's solution."""
    defaults, shared = default_parameters(model), model.shared_symbols.numel()
    outputs = {index: port for index, port in enumerate(ports) if port.field in _POINT_FIELDS}
    lock = threading.Lock()  # outside solvers have state

    def solve_one(inputs: dict[int, Any], guess: dict[int, Any]) -> Point:
        tables = {
            Field.SHARED: defaults[:shared].copy(),
            Field.STAGE: defaults[shared:].reshape(-1, model.stride).copy(),
            Field.X0: np.zeros(model.segments[0].x.numel()),
            Field.TAU: np.zeros(1),
        }
        _write(tables, ports, inputs)
        x0 = tables[Field.X0]
        heights = (model.nu + model.nx, model.nx, model.rows)
        start = Point(*(np.zeros((rows, model.stride)) for rows in heights))
        start.z[model.nu : model.nu + x0.size, : model.stages] = x0[:, None]
        if all(np.isfinite(value).all() for value in guess.values()):
            _write(dict(zip(_POINT_FIELDS, start, strict=True)), ports, guess)
        if not all(np.isfinite(table).all() for table in tables.values()):
            return start
        tau = float(tables[Field.TAU][0])
        with lock:
            return (
                solve(Instance(x0, tables[Field.SHARED], tables[Field.STAGE], tau, start)) or start
            )

    def improve(inputs: Arrays, guess: Arrays) -> Arrays:
        # float32 is enough for a guess, but would cost the polish an iteration more.
        dtype = jax.numpy.result_type(float)

        def callback(inputs: dict[int, Any], guess: dict[int, Any]) -> dict[int, np.ndarray]:
            tables = dict(zip(_POINT_FIELDS, solve_one(inputs, guess), strict=True))
            return {
                index: np.append(tables[port.field], 0.0)[port.places].astype(dtype)
                for index, port in outputs.items()
            }

        shapes = {i: jax.ShapeDtypeStruct(port.places.shape, dtype) for i, port in outputs.items()}
        return jax.pure_callback(callback, shapes, inputs, guess, vmap_method="sequential")

    return improve


def _write(tables: dict[Field, np.ndarray], ports: list[Port], arrays: dict[int, Any]) -> None:
    for index, value in arrays.items():
        port = ports[index]
        tables[port.field].flat[port.places[port.places >= 0]] = np.asarray(value)[port.places >= 0]
