"""The native core checks every description, tape, port and buffer that it is given."""

from collections import namedtuple
from types import SimpleNamespace

import casadi as ca
import jax
import numpy as np
import pytest
from support import X0, assert_identical, engine_of, integrator, pendulum

import jax_diffmpc as dm
from jax_diffmpc.calls.engine import KernelDescription
from jax_diffmpc.calls.evaluation import Evaluation
from jax_diffmpc.modeling.derivatives import Derivatives, RootDescription
from jax_diffmpc.modeling.derived import ArrayDescription
from jax_diffmpc.modeling.ports import Port, default_parameters
from jax_diffmpc.modeling.sweeps import Sweeps, SweepTapes
from jax_diffmpc.modeling.tape import record
from jax_diffmpc.native import Field, Mode, Operation, core
from jax_diffmpc.problems.problem import statement_of
from jax_diffmpc.solving.options import native_settings
from jax_diffmpc.translation import AXES, WholeArray
from jax_diffmpc.version import VERSION

HUGE = 2**31 - 1


@pytest.fixture(scope="module")
def parts():
    mpc = dm.MPC(pendulum())
    derivatives, ports = Derivatives(statement_of(mpc.ocp).model), engine_of(mpc).ports
    description = derivatives.description()
    defaults = default_parameters(statement_of(mpc.ocp).model)
    kernel = KernelDescription(Mode.SOLVE, SweepTapes(), ports, defaults, native_settings(mpc))
    sweeps = Sweeps(
        statement_of(mpc.ocp).model, derivatives.lagrangians, lambda: statement_of(mpc.ocp).model
    )
    parameters = [port for port in ports if port.field.is_parameter]
    index = {port.field: number for number, port in enumerate(ports)} | {Field.X0: 0}
    return SimpleNamespace(**locals())


def load(parts, problem=None, **changes):
    """The pendulum's kernel, with another problem or with changes to the kernel's own fields."""
    descriptions = problem or parts.description, parts.kernel._replace(**changes)
    return core.Kernel(*map(core.serialise, descriptions))


def with_segment(description, **changes):
    first, *later = description.segments
    return description._replace(segments=[first._replace(**changes), *later])


@pytest.mark.parametrize("tape", ["values", "limits", "gauss_newton", "exact"])
@pytest.mark.parametrize("value", [-1, HUGE, -HUGE - 1])
def test_an_instruction_out_of_range(tape, value, parts):
    tape_name, tape = tape, getattr(parts.description.segments[0], tape)
    columns = {
        "CONST": [0, 1],
        "INPUT": [0, 1, 2],
        "OUTPUT": [0, 1, 2, 3],
        "NEG": [1],
        "MUL": [1, 2],
    }
    cases = [
        (line, column)
        for name in columns
        for line in np.flatnonzero(tape.instructions[:, 0] == Operation[name])[:1]
        for column in columns[name]
    ]
    assert cases
    for place in cases:
        instructions = tape.instructions.copy()
        instructions[place] = value
        broken = {tape_name: tape._replace(instructions=instructions)}
        with pytest.raises(ValueError, match="tape"):
            load(parts, with_segment(parts.description, **broken))


def test_a_tape_that_does_not_fit_its_tables(parts):
    tape = parts.description.segments[0].values
    lines = tape.instructions
    read, write, add = (Operation[name] for name in ("INPUT", "OUTPUT", "ADD"))
    z, cost = tape.tables.index("z"), tape.tables.index("cost")

    def extended(line):
        return tape._replace(instructions=np.vstack([lines, line], dtype=np.int32))

    load(parts, with_segment(parts.description, values=extended([read, z, 2, 0])))
    for broken in [
        extended([read, z, 3, 0]),
        extended([write, cost, 1, 0]),
        extended([write, z, 0, 0]),
        extended([add, len(lines), 0, 0]),
        extended([add, np.argmax(lines[:, 0] == write), 0, 0]),
        extended([len(Operation) + 50, 0, 0, 0]),
        tape._replace(constants=np.zeros(0)),
        tape._replace(tables=[]),
        tape._replace(tables=["other"] * len(tape.tables)),
        tape._replace(instructions=lines.ravel()[:-1]),
    ]:
        with pytest.raises(ValueError, match=r"tape|array"):
            load(parts, with_segment(parts.description, values=broken))
    with pytest.raises(TypeError, match="cannot hold a NoneType"):
        load(parts, with_segment(parts.description, values=tape._replace(instructions=None)))


@pytest.mark.parametrize("value", [-1, 0, HUGE])
@pytest.mark.parametrize("name", ["stages", "stride", "nu", "nx", "rows"])
def test_a_wrong_dimension(name, value, parts):
    with pytest.raises(ValueError, match=r"\w+\."):
        load(parts, parts.description._replace(**{name: value}))
    name = {"stages": "count", "stride": "count"}.get(name, name)
    with pytest.raises(ValueError, match=r"\w+\."):
        load(parts, with_segment(parts.description, **{name: value}))


def test_a_description_whose_parts_disagree(parts):
    description = parts.description
    values = description.segments[0].values
    for broken in [
        description._replace(segments=[]),
        description._replace(segments=description.segments[:1]),
        description._replace(segments=description.segments * 2),
        description._replace(stride=description.stages),
        description._replace(row_flags=description.row_flags[:-1]),
        description._replace(shared_parameters=0),
        description._replace(stage_parameters=-1),
        description._replace(default_x0=description.default_x0[:-1]),
        description._replace(free_x0=np.ones(3, np.uint8)),
        with_segment(description, roots=[RootDescription(-1, values, [], [])]),
        with_segment(description, roots=[RootDescription(1, values, [values], [])]),
        *(
            with_segment(description, **{name: np.array([entry], np.int32)})
            for name in ("jacobian", "row_jacobian", "hessian")
            for entry in ([-1, 0], [0, 3], [HUGE, 0])
        ),
    ]:
        with pytest.raises(ValueError, match=r"\w+\."):
            load(parts, broken)


def test_a_malformed_kernel(parts):
    settings, adjoints = parts.kernel.settings, parts.sweeps.first(False, parts.parameters)
    second = parts.sweeps.second(False, parts.parameters, parts.parameters, of_cost=True)
    load(parts, mode=Mode.REVERSE, sweeps=adjoints)
    load(parts, mode=Mode.REVERSE, sweeps=second)
    for changes in [
        {"mode": 3},
        {"mode": -1},
        {"sweeps": adjoints},
        {"mode": Mode.REVERSE, "sweeps": SweepTapes(adjoint=adjoints.adjoint[:1])},
        {"mode": Mode.FORWARD, "sweeps": adjoints},
        {"mode": Mode.FORWARD, "sweeps": SweepTapes(tangent=adjoints.adjoint)},
        {"mode": Mode.FORWARD, "sweeps": second._replace(adjoint=())},
        {"mode": Mode.REVERSE, "sweeps": second._replace(adjoint=second.second)},
        {"mode": Mode.REVERSE, "sweeps": second._replace(along=second.second)},
        {"defaults": np.zeros(1)},
        {"ports": [Port(99, [0])]},
        {"ports": [Port(Field.X0, [2])]},
        {"ports": [Port(Field.VARIABLES, [-2])]},
        *({"ports": [Port(Field.X0, [0], [copy])]} for copy in ([1, 0], [-1, 0], [0, 2], [0, -1])),
        *({"ports": [Port(field, [10_000])]} for field in Field),
        {"settings": settings._replace(threads=-1)},
        {"settings": settings._replace(memory_limit=-1)},
        {"settings": settings._replace(hessian="other")},
        {"settings": settings._replace(tol=np.nan)},
        {"settings": settings._replace(max_iter=-1)},
        {"settings": settings._replace(failure_messages=("one",))},
    ]:
        with pytest.raises(ValueError, match=r"\w+\."):
            load(parts, **changes)


def test_a_field_is_found_by_its_name_and_checked(parts):
    fields = parts.description._asdict()

    def description(**fields):
        return namedtuple("Description", fields)(**fields)

    shuffled = description(unread="new", **dict(reversed(fields.items())))
    assert load(parts, shuffled).state_size == load(parts).state_size
    for name, value in fields.items():
        with pytest.raises(ValueError, match=f"lacks {name}"):
            load(parts, description(**{key: fields[key] for key in fields if key != name}))
        for wrong in "text", 0.5, 2**40, [[value]]:
            with pytest.raises(ValueError, match=f"{name} must be"):
                load(parts, description(**fields | {name: wrong}))


def sealed(body):
    """With the checksum of csrc/bindings/serial.hpp, so that the damage reaches the parser."""
    state = 0xCBF29CE484222325
    for byte in body:
        state = (state ^ byte) * 0x100000001B3 % 2**64
    return body + b"%016x" % state


def test_damaged_bytes():
    intact = engine_of(dm.MPC(integrator(horizon=2))).kernel().descriptions
    random = np.random.default_rng(0)
    for which, whole in enumerate(intact):

        def load_with(damaged, which=which):
            return core.Kernel(*intact[:which], damaged, *intact[which + 1 :])

        body, refused = whole[:-16], 0
        assert sealed(body) == whole
        for place in random.integers(len(body) - 4, size=300):
            flipped = bytearray(body)
            flipped[place] ^= 1 << random.integers(8)
            for damaged in whole[:place], bytes(flipped) + whole[-16:], sealed(body[:place]):
                with pytest.raises(ValueError, match="damaged"):
                    load_with(damaged)
            try:  # this one may describe another solver, such as one with other constants
                load_with(sealed(bytes(flipped)))
            except ValueError:
                refused += 1
        assert refused > 100
        huge = b"\xff" * 8 + b"\x7f"
        for wrong in b"", body + b"more", b"l\x01" * 10_000, b"i" + huge, b"r" + b"\xff" * 99:
            with pytest.raises(ValueError, match="damaged"):
                load_with(sealed(wrong))


def test_a_malformed_custom_call(parts):
    problem, kernel = (
        np.frombuffer(core.serialise(part), np.uint32) for part in (parts.description, parts.kernel)
    )
    ports = np.array([parts.index[Field.X0], parts.index[Field.COST]], np.int32)
    call = jax.ffi.ffi_call("jax_diffmpc", jax.ShapeDtypeStruct((1,), float))
    assert call(problem, kernel, X0, version=VERSION, ports=ports) == parts.mpc(X0).cost
    for operands, attributes, message in [
        ((problem, kernel, X0), {}, "name its ports"),
        ((problem, kernel, X0), {"ports": "text"}, "name its ports"),
        ((problem,), {"ports": ports}, "two descriptions"),
        ((X0, X0, X0), {"ports": ports}, "two descriptions"),
        ((problem[1:], kernel, X0), {"ports": ports}, "damaged"),
        ((kernel, problem, X0), {"ports": ports}, "lacks"),
    ]:
        with pytest.raises(jax.errors.JaxRuntimeError, match=message):
            call(*operands, version=VERSION, **attributes).block_until_ready()


def test_malformed_buffers(parts):
    kernel, at = load(parts), parts.index
    ports, x0, cost = [at[Field.X0], at[Field.COST]], np.tile(X0, (3, 1)), np.zeros((3, 1))
    frozen = np.zeros((3, 1))
    frozen.flags.writeable = False
    for call in [
        (ports[:1], [x0], [cost]),
        (ports[:1], [x0], []),
        (ports[::-1], [cost], [x0]),
        ([ports[0], len(parts.ports)], [x0], [cost]),
        ([ports[0], -HUGE - 1], [x0], [cost]),
        ([-1 - ports[0], ports[1]], [x0], [cost]),
        (ports, [x0[:2]], [cost]),
        (ports, [x0], [cost[:1]]),
        (ports, [X0], [cost]),
        (ports, [np.zeros((3, 1))], [cost]),
        (ports, [x0], [np.zeros((3, 0))]),
        (ports, [np.zeros(())], [np.zeros(())]),
        (ports, [x0.astype(np.float16)], [cost]),
        (ports, [x0], [cost.astype(np.int32)]),
        (ports, [x0], [frozen]),
        (ports, [x0], [np.zeros((3, 2))[:, :1]]),
        ([ports[0], at[Field.STATUS]], [x0], [cost]),
        ([ports[0], at[Field.STATE]], [x0], [np.zeros((3, 2), np.uint32)]),
        ([ports[0], at[Field.LOG]], [x0], [np.zeros((3, 5), np.uint32)]),
    ]:
        with pytest.raises((ValueError, TypeError)):
            kernel.run(*call)
    assert not cost.any()
    kernel.run(ports, [x0], [cost])
    assert_identical(cost[:, 0], np.full(3, parts.mpc(X0).cost))


def test_a_short_log_is_not_overrun(parts):
    memory = np.full(1000, 7, np.uint32)
    size = 2 * len(core.LOG_LINE)
    ports = [parts.index[Field.X0], parts.index[Field.LOG]]
    load(parts).run(ports, [X0], [memory[:size]])
    assert (memory[:size] != 7).all()
    assert (memory[size:] == 7).all()


def test_a_derivative_needs_a_state_and_its_tapes(parts):
    at, kernel = parts.index, load(parts, mode=Mode.REVERSE)
    seed, one = -1 - at[Field.COST], np.ones(1)
    state = np.full(2 * kernel.state_size, 0xFFFFFFFF, np.uint32)
    with pytest.raises(ValueError, match="state"):
        kernel.run([seed, -1 - at[Field.X0]], [one], [np.zeros(2)])
    with pytest.raises(ValueError, match="tape"):
        kernel.run([at[Field.STATE], seed, -1 - at[Field.SHARED]], [state, one], [np.zeros(1)])
    gradient = np.zeros(2)
    kernel.run([at[Field.STATE], seed, -1 - at[Field.X0]], [state, one], [gradient])
    assert np.isnan(gradient).all()


def test_a_second_derivative_needs_a_direction_and_its_tapes(parts):
    at, direction = parts.index, core.DIRECTION
    first = load(parts, mode=Mode.REVERSE)
    second = load(parts, mode=Mode.REVERSE, sweeps=parts.sweeps.second(False, [], [], False))
    state = np.full(2 * first.state_size, 0xFFFFFFFF, np.uint32)

    def run(kernel, *directions):
        codes = [direction + at[field] for field, _ in directions]
        ports = [at[Field.STATE], -1 - at[Field.COST], *codes, -1 - at[Field.X0]]
        product = np.zeros(2)
        kernel.run(ports, [state, np.ones(1), *(np.ones(n) for _, n in directions)], [product])
        return product

    assert np.isnan(run(second, (Field.X0, 2))).all()
    for call, message in [
        ((first, (Field.X0, 2)), "both its tapes and a direction"),
        ((second,), "both its tapes and a direction"),
        ((second, (Field.SHARED, 1)), "no tapes"),
        ((second, (Field.COST, 1)), "both its tapes and a direction"),
        ((second, (Field.STATUS, 1)), "no part"),
        ((second, (Field.SMOOTHING, 1)), "no part"),
        ((second, (Field.X0, 3)), "wrong length"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(*call)


def test_damaged_array_notation_is_refused_or_stays_inside_its_arrays():
    """The address sanitizer checks the second half."""
    rng, x = np.random.default_rng(0), ca.SX.sym("x", 3)
    matrix, table = WholeArray(4, 3, np.ones(12)), WholeArray(5, 1, np.arange(5.0))
    outputs = ca.vertcat(
        matrix.times(matrix.times(x, 0, 4, False), 0, 4, True),
        table.entries(table.count_below(x, or_equal=True)),
    )
    handles = ca.vertcat(matrix.symbol, table.symbol)
    tape = record({"stage": x, "arrays": handles, "axes": AXES}, {"rows": outputs})
    arrays = [ArrayDescription(a.rows, a.columns, False, a.source) for a in (matrix, table)]

    def evaluate(tape):
        return np.frombuffer(
            core.evaluate(Evaluation(tape, arrays, np.array([0.5, 2, 9]), 6, 1, True))
        )

    assert evaluate(tape).tolist() == [46, 46, 46, 1, 3, 4]
    refused = 0
    for _ in range(3000):
        lines, constants = tape.instructions.copy(), tape.constants.copy()
        lines[rng.integers(len(lines)), rng.integers(3)] = rng.integers(len(Operation) + 12)
        constants[rng.integers(len(constants))] *= rng.choice([1, 1, 1, -1, 2, 1e300])
        try:
            evaluate(tape._replace(instructions=lines, constants=constants))
        except ValueError:
            refused += 1
    assert 1000 < refused < 3000
