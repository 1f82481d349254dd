"""Where each array that JAX sees lies in the native tables. The native code does the copying."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from jax_diffmpc.modeling.model import Model
from jax_diffmpc.native import Field, Smoothing

X0, U_PREVIOUS, TAU, KINK_WIDTH, FIRST_PARAMETER = range(5)  # the indices of `input_ports`


@dataclass(frozen=True, eq=False)
class Port:
    """An array's field, and for each entry its place in that field's table, or -1 for a zero.

    `copies` has pairs of a flat entry and one more place. csrc/batch/call.hpp says what they do.
    """

    field: Field
    places: np.ndarray
    copies: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 2)))

    def __post_init__(self) -> None:
        for name in ("places", "copies"):
            object.__setattr__(self, name, np.array(getattr(self, name), np.int32, order="C"))

    def with_copies(self, entries: np.ndarray, places: np.ndarray) -> "Port":
        pairs = np.stack([part.ravel() for part in np.broadcast_arrays(entries, places)], axis=1)
        return Port(self.field, self.places, np.vstack([self.copies, pairs]))

    @property
    def is_zero(self) -> bool:
        """Whether it is zero whatever happens, as the multipliers of absent bounds are."""
        return bool((self.places < 0).all())

    @property
    def entries(self) -> np.ndarray:
        """The flat number of each entry."""
        return np.arange(self.places.size).reshape(self.places.shape)

    def fill(self, table: np.ndarray, values: np.ndarray) -> None:
        places, values = self.places.ravel(), values.ravel()
        table.flat[places[places >= 0]] = values[places >= 0]
        table.flat[self.copies[:, 1]] = values[self.copies[:, 0]]

    def read(self, table: np.ndarray) -> np.ndarray:
        """The flat array. The place -1 reads an appended zero."""
        values = np.append(table, 0.0)[self.places.ravel()]
        if self.field != Field.VARIABLES:
            np.add.at(values, self.copies[:, 0], table.flat[self.copies[:, 1]])
        return values


def parameter_ports(model: Model) -> list[Port]:
    ports, shared, per_stage = [], 0, 0
    opened = [span.first for span in model.layout.spans if span.has_opening]
    for parameter in model.in_tables:
        leaf = parameter.leaf
        if leaf.free:
            port = Port(Field.X0, model.layout.rows_of(leaf))
        elif leaf.size and parameter.symbols.is_empty():
            port = Port(Field.SHARED, np.zeros(0))
        elif leaf.per_stage:
            stages = parameter.first_stage + np.arange(len(leaf.default))
            places = (per_stage + np.arange(leaf.size)) * model.stride + stages[:, None]
            port = Port(Field.STAGE, places.reshape(leaf.default.shape))
            if parameter.first_stage in opened:
                port = port.with_copies(np.arange(leaf.size), places[0] - 1)
            per_stage += leaf.size
        else:
            port = Port(Field.SHARED, shared + np.arange(leaf.size).reshape(leaf.shape))
            shared += leaf.size
        ports.append(port)
    return ports


def default_parameters(model: Model) -> np.ndarray:
    """The shared table followed by the per-stage one."""
    tables = {
        Field.SHARED: np.zeros(model.shared_symbols.numel()),
        Field.STAGE: np.zeros(model.stage_symbols.numel() * model.stride),
    }
    for parameter, port in zip(model.in_tables, parameter_ports(model), strict=True):
        if port.places.size and port.field in tables:
            port.fill(tables[port.field], parameter.leaf.default)
    return np.concatenate(list(tables.values()))


def derived_ports(model: Model) -> list[Port]:
    """For those of `model.derived` that are not constant."""
    arrays = [Port(Field.ARRAY, np.array([k])) for k, p in enumerate(model.arrays) if p.origin]
    return parameter_ports(model)[len(model.parameters) :] + arrays


def extra_ports() -> list[Port]:
    """Those of the results that are no part of a solution."""
    whole = [Port(field, np.zeros(0)) for field in (Field.STATE, Field.LOG)]
    return [*whole, Port(Field.LINK, np.array([-1]))]


def input_ports(model: Model) -> list[Port]:
    """x0, u_previous, tau_min, kink_width, and the declared parameters."""
    x0 = previous = np.zeros(0, dtype=int)
    for span in model.layout.spans[:1]:
        x0, previous = model.layout.carried + np.arange(span.nx), np.full(span.nu, -1)
        previous[span.remembered] = x0[-1] + 1 + np.arange(span.remembered.size)
    smoothing = [
        Port(Field.SMOOTHING, np.array(place))
        for place in (Smoothing.TAU_MIN, Smoothing.KINK_WIDTH)
    ]
    declared = parameter_ports(model)[: len(model.parameters)]
    return [Port(Field.X0, x0), Port(Field.X0, previous), *smoothing, *declared]
