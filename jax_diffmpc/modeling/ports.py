"""Where each array that JAX sees lies in the native tables. The native code does the copying."""

import enum
from dataclasses import dataclass
from typing import Any

import numpy as np

from jax_diffmpc.modeling.model import Model
from jax_diffmpc.solution import Multipliers, NLPMultipliers, NLPSlacks, Slacks

# The entries of the field of that name.
SMOOTHING = ("tau_min", "kink_width")
X0, TAU, KINK_WIDTH, FIRST_PARAMETER = range(4)  # the indices of `input_ports`


class Field(enum.IntEnum):
    """As in csrc/batch/call.hpp."""

    ARRAY = 0
    SHARED = enum.auto()
    STAGE = enum.auto()
    X0 = enum.auto()
    SMOOTHING = enum.auto()
    VARIABLES = enum.auto()
    DYNAMICS_MULTIPLIERS = enum.auto()
    ROW_MULTIPLIERS = enum.auto()
    SLACKS = enum.auto()
    COST = enum.auto()
    STATUS = enum.auto()
    ITERATIONS = enum.auto()
    DIFFERENTIABLE = enum.auto()
    RESIDUAL = enum.auto()
    STATE = enum.auto()
    LOG = enum.auto()


@dataclass(frozen=True, eq=False)
class Port:
    """An array's field, and for each entry its place in that field's table, or -1 for a zero."""

    field: Field
    places: np.ndarray

    def __post_init__(self) -> None:
        object.__setattr__(self, "places", np.array(self.places, dtype=np.int32, order="C"))


def parameter_ports(model: Model) -> list[Port]:
    ports, shared, per_stage = [], 0, 0
    for parameter in model.in_tables:
        leaf = parameter.leaf
        if leaf.size and parameter.symbols.is_empty():
            ports.append(Port(Field.SHARED, np.zeros(0)))
            continue
        if leaf.per_stage:
            stages = parameter.first_stage + np.arange(len(leaf.default))
            places = (per_stage + np.arange(leaf.size)) * model.stride + stages[:, None]
            per_stage += leaf.size
        else:
            places = shared + np.arange(leaf.size)
            shared += leaf.size
        field = Field.STAGE if leaf.per_stage else Field.SHARED
        ports.append(Port(field, places.reshape(leaf.default.shape)))
    return ports


def default_parameters(model: Model) -> np.ndarray:
    """The shared table followed by the per-stage one."""
    shared = model.shared_symbols.numel()
    values = np.zeros(shared + model.stage_symbols.numel() * model.stride)
    for parameter, port in zip(model.in_tables, parameter_ports(model), strict=True):
        if port.places.size:
            values[port.places + shared * (port.field == Field.STAGE)] = parameter.leaf.default
    return values


def derived_ports(model: Model) -> list[Port]:
    """For those of `model.derived` that are not constant."""
    arrays = [Port(Field.ARRAY, np.array([k])) for k, p in enumerate(model.arrays) if p.origin]
    return parameter_ports(model)[len(model.parameters) :] + arrays


def phase_ports(model: Model, first: int, horizon: int, nx: int, nu: int) -> dict[str, Any]:
    """The trajectory fields of a `Solution`, for the phase that starts at stage `first`."""
    running, whole = range(first, first + horizon), range(first, first + horizon + 1)
    last = first + horizon

    def block(offset: int, rows: int, stages: range) -> np.ndarray:
        return (offset + np.arange(rows)) * model.stride + np.array(stages)[:, None]

    u = block(0, nu, running)
    if first == 0 and model.segments[0].u.numel() < nu:
        u[0] = -1  # the first control is given

    def constraints(field: Field) -> dict[str, tuple[Port, ...]]:
        return {
            "constraints": tuple(
                Port(field, places) for places in _row_places(model, "constraints", running)
            ),
            "terminal_constraints": tuple(
                Port(field, places[0])
                for places in _row_places(model, "terminal_constraints", range(last, last + 1))
            ),
        }

    multipliers: dict[str, Any] = {
        "dynamics": Port(Field.DYNAMICS_MULTIPLIERS, block(0, nx, whole[1:])),
        "u_bounds": Port(Field.ROW_MULTIPLIERS, _row_places(model, "u_bounds", running)[0]),
        "x_bounds": Port(Field.ROW_MULTIPLIERS, _row_places(model, "x_bounds", whole)[0]),
        **constraints(Field.ROW_MULTIPLIERS),
    }
    slacks: dict[str, Any] = constraints(Field.SLACKS)
    return {
        "x": Port(Field.VARIABLES, block(model.nu, nx, whole)),
        "u": Port(Field.VARIABLES, u),
        "multipliers": Multipliers(**multipliers),
        "slacks": Slacks(**slacks),
    }


def input_ports(model: Model) -> list[Port]:
    """x0, the `SMOOTHING`, and the declared parameters."""
    x0 = Port(Field.X0, np.arange(model.segments[0].x.numel()))
    smoothing = [Port(Field.SMOOTHING, np.array(place)) for place in range(len(SMOOTHING))]
    return [x0, *smoothing, *parameter_ports(model)[: len(model.parameters)]]


def nlp_ports(model: Model) -> dict[str, Any]:
    """The corresponding fields of an `NLPSolution`."""

    def rows(name: str, field: Field) -> Any:
        return tuple(Port(field, places[0]) for places in _row_places(model, name, range(1)))

    return {
        "z": Port(Field.VARIABLES, np.arange(model.segments[0].u.numel())),
        "multipliers": NLPMultipliers(
            rows("bounds", Field.ROW_MULTIPLIERS)[0], rows("constraints", Field.ROW_MULTIPLIERS)
        ),
        "slacks": NLPSlacks(rows("constraints", Field.SLACKS)),
    }


def _row_places(model: Model, name: str, stages: range) -> list[np.ndarray]:
    """For each bound or constraint in the field `name`, its places as (stages, stated rows)."""
    found: dict[int | None, np.ndarray] = {}
    for segment, first in zip(model.segments, model.first_stages, strict=True):
        if first not in stages:
            continue
        offset, columns = 0, first + np.arange(segment.count)[:, None]
        for rows in segment.rows:
            if rows.field == name:
                places = found.setdefault(rows.index, np.full((len(stages), rows.size), -1))
                own = (offset + np.arange(rows.kept.size)) * model.stride + columns
                places[columns - stages.start, rows.kept] = np.where(rows.applies, own, -1)
            offset += rows.kept.size
    return list(found.values())
