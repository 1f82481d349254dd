"""Flattens CasADi expressions into the instruction lists that the native evaluator compiles."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from jax_diffmpc.native import Operation

# Native code never prints, so printme passes its argument through, as lift does.
_ALIASES = {"CONSTPOW": "POW", "PRINTME": "ASSIGN", "LIFT": "ASSIGN"}
_CODES = np.full(256, -1, dtype=np.int32)
_ARITIES = np.ones(256, dtype=np.int32)
for _name in (*Operation.__members__, *_ALIASES):
    _operation = Operation[_ALIASES.get(_name, _name)]
    _CODES[getattr(ca, f"OP_{_name}")] = _operation
    _ARITIES[getattr(ca, f"OP_{_name}")] = 1 + _operation.is_binary
_ARITIES[[ca.OP_CONST, ca.OP_INPUT, ca.OP_PRINTME, ca.OP_LIFT]] = 0, 2, 2, 2


class Tape(NamedTuple):
    """Instructions `(operation, a, b, c)`, each of which defines the value with its own index.

    CONST reads `constants[a]`. INPUT reads row `b` of the table `tables[a]`. OUTPUT writes value
    `c` to row `b` of `tables[a]`. The other operations act on values `a` and `b`.
    """

    instructions: np.ndarray
    constants: np.ndarray
    tables: list[str]


def record(
    inputs: Mapping[str, ca.SX], outputs: Mapping[str, ca.SX], turns: np.ndarray | None = None
) -> Tape:
    """The tape from some named columns of symbols to some named columns of expressions.

    `turns` has a number for each entry of the outputs. Entries are computed in that order.
    """
    columns = [ca.densify(ca.vec(ca.SX(column))) for column in outputs.values()]
    targets = [(len(inputs) + k, row) for k, c in enumerate(columns) for row in range(c.numel())]
    order = list(range(len(targets))) if turns is None else np.argsort(turns, stable=True).tolist()
    entries = ca.vertcat(ca.SX(0, 1), *columns)[order, 0]
    function = ca.Function("tape", list(inputs.values()), [entries], {"live_variables": False})
    count = function.n_instructions()
    operations = np.fromiter(map(function.instruction_id, range(count)), np.int32, count)
    codes, arities = _CODES[operations], _ARITIES[operations]
    # In one flat array, as a list for each instruction would keep the garbage collector busy.
    reads = itertools.chain.from_iterable(map(function.instruction_input, range(count)))
    operands, ends = np.append(np.fromiter(reads, np.int32), 0), np.cumsum(arities)
    assert operands.size - 1 == arities.sum()

    instructions = np.zeros((count, 4), dtype=np.int32)
    instructions[:, 0] = codes
    instructions[:, 1] = np.where(arities, operands[ends - arities], 0)
    instructions[:, 2] = np.where(arities, operands[ends - 1], 0)

    # Without live variables, CasADi numbers its work vector in order of definition.
    is_output = codes == Operation.OUTPUT
    defined_by = np.flatnonzero(~is_output).astype(np.int32)
    reads_values = (codes != Operation.CONST) & (codes != Operation.INPUT)
    instructions[reads_values, 1:3] = defined_by[instructions[reads_values, 1:3]]
    for index in np.flatnonzero(is_output).tolist():
        target = targets[order[function.instruction_output(index)[1]]]
        instructions[index, 1:] = *target, instructions[index, 1]

    constant_at = np.flatnonzero(codes == Operation.CONST)
    instructions[constant_at, 1] = np.arange(constant_at.size)
    constants = np.array([function.instruction_constant(i) for i in constant_at.tolist()], float)
    return Tape(instructions, constants, [*inputs, *outputs])


def check_runnable(expression: ca.SX, symbols: Sequence[ca.SX], name: str) -> None:
    """Raises if the result of the user's function `name` could not become a tape."""
    function = ca.Function("check", list(symbols), [expression], {"allow_free": True})
    if function.has_free():
        raise ValueError(
            f"{name} uses the symbols {function.get_free()}, which are not among its arguments. "
            "Declare them in `params` and read them from p."
        )
    for index in range(function.n_instructions()):
        operation = function.instruction_id(index)
        if _CODES[operation] < 0:
            what = f"operation {operation}."
            if operation == ca.OP_CALL:
                what = _call_and_remedy(function.instructions_sx()[index].which_function())
            raise TypeError(f"{name} has a CasADi node that the solver cannot run: {what}")


def _call_and_remedy(called: ca.Function) -> str:
    if "adj_xf" in called.name_in():  # CasADi does not tell a class's base.
        kind = "an integrator"
        remedy = "Pass its ODE itself, as dynamics=dm.rk4(ode, dt) or dm.collocation(ode, dt)."
    elif called.class_name() in ("Newton", "FastNewton", "KinsolInterface", "ImplicitToNlp"):
        kind = "a root finder"
        remedy = "Write it as dm.root(residual, start)."
    else:
        kind = f"compiled or Python code ({called.class_name()})"
        remedy = (
            "Write it with CasADi's operations, or in jax.numpy inside dm.to_casadi, or sample it "
            "into a dm.Table."
        )
    return f"a call to {called.name()!r}, which is {kind}. {remedy}"


def check_no_stray_nan(expression: ca.SX, name: str) -> None:
    """Raises if a constant NaN is used other than as one branch of a choice."""
    options = {"allow_free": True, "live_variables": False}
    function = ca.Function("check", [], [expression], options)
    nans: set[int] = set()
    for index in range(function.n_instructions()):
        operation = function.instruction_id(index)
        if operation == ca.OP_CONST and np.isnan(function.instruction_constant(index)):
            nans.update(function.instruction_output(index))
        elif nans and operation not in (ca.OP_CONST, ca.OP_PARAMETER, ca.OP_IF_ELSE_ZERO):
            if nans.isdisjoint(function.instruction_input(index)):
                continue
            raise ValueError(
                f"{name} contains the constant NaN. A function of `math`, NumPy or JAX that is "
                "applied to a CasADi symbol gives NaN: use the function from casadi."
            )
