"""`to_ocp`: one of our problems, with given parameter values, as an `AcadosOcp`."""

import re
from typing import Any

import jax
import numpy as np

from jax_diffmpc.acados.exporting.formulation import Formulation, differs_by_stage
from jax_diffmpc.acados.exporting.layout import Block, row_name
from jax_diffmpc.acados.exporting.stages import check_exportable
from jax_diffmpc.acados.loading import has_initial_constraints, import_acados
from jax_diffmpc.problems.ocp import OCP
from jax_diffmpc.problems.problem import statement_of, unrolled
from jax_diffmpc.solving.arguments import as_array, as_parameter
from jax_diffmpc.validation import describe


def to_ocp(
    ocp: OCP, params: Any = None, *, x0: Any = None, name: str = "diffmpc", varying: bool = False
) -> Any:
    """The `AcadosOcp` that has the same solution as `ocp` with `params`.

    `PerStage` leaves become acados's `p`, and the others constants. `x0` is the initial state
    that the solver starts with, as far as it is not free, and `name` the prefix of its C functions.

    An `AcadosOcp` has the same numbers at all inner stages, so a problem that does not is refused.
    With `varying=True` it is accepted, and the solver must then be given `stage_values`.
    """
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        raise ValueError(f"name must be an identifier in C, but got {describe(name)}.")
    formulation = _formulate(ocp, params, varying, "to_ocp")
    if not varying:
        _check_steady(formulation)
    start = np.zeros(ocp.nx) if x0 is None else _concrete("x0", as_array("x0", x0, (ocp.nx,)))
    return formulation.acados_ocp(name, start)


def stage_values(ocp: OCP, params: Any = None) -> list[dict[str, np.ndarray]]:
    """What to set at each stage of the solver for `to_ocp(ocp, params, varying=True)`.

    The keys are acados's: "p", bounds such as "lbu" and "uh", and weights such as "W" and "zl".
    """
    formulation = _formulate(ocp, params, True, "stage_values")
    return formulation.stage_values(formulation.numbers)


def _formulate(ocp: OCP, params: Any, varying: bool, caller: str) -> Formulation:
    import_acados()
    check_exportable(ocp, caller)
    ocp = unrolled(ocp)
    statement = statement_of(ocp)
    for parameter in statement.model.prepared:
        raise NotImplementedError(
            f"{parameter.leaf.name} needs an operation that only JAX has, so {caller} cannot "
            "export it. Compute that value outside the model, and pass it in `params`."
        )
    stages, declared = ocp.horizon + 1, statement.scopes[0].params.leaves
    shared, per_stage, runtime = [np.zeros(0)], [np.zeros((0, stages))], []
    for parameter, given in zip(statement.model.parameters, statement.match(params), strict=True):
        leaf, value = parameter.leaf, parameter.leaf.default
        if given is not None:
            value = _concrete(leaf.name, as_parameter(leaf, given))
        if leaf.per_stage:
            per_stage.append(
                np.broadcast_to(value, leaf.default.shape).reshape(stages, leaf.size).T
            )
            runtime += [varying or leaf in declared] * leaf.size
        else:
            shared.append(value.ravel())
    values = np.concatenate(shared), np.concatenate(per_stage)
    marks = np.array([False] * values[0].size + runtime, dtype=bool)
    formulation = Formulation(ocp, statement.model, values, marks)
    _check_numbers(formulation)
    return formulation


def _concrete(name: str, value: Any) -> np.ndarray:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} is a traced value. Export a problem outside jit, grad and vmap.")
    array = np.array(value, dtype=np.float64)
    if np.isnan(array).any():
        raise ValueError(f"{name} holds NaN.")
    return array


def _check_numbers(formulation: Formulation) -> None:
    """What our solver would report in its status, acados would take as it comes."""
    for stage, n in enumerate(formulation.numbers):
        valid = (n.lower <= n.upper) & (n.lower < np.inf) & (n.upper > -np.inf)
        for row in np.flatnonzero(~(valid & (n.l1 >= 0) & (n.l2 >= 0))):
            name = row_name(formulation.segment(stage), int(row))
            raise ValueError(
                f"{name} needs lower <= upper and weights that are not negative, but at stage "
                f"{stage} it has lower = {n.lower[row]}, upper = {n.upper[row]}, "
                f"l1 = {n.l1[row]} and l2 = {n.l2[row]}."
            )


def _check_steady(formulation: Formulation) -> None:
    numbers, running = formulation.numbers, formulation.segment(0)
    for entry in np.flatnonzero(_varies([n.parameters for n in numbers]) & formulation.runtime):
        raise differs_by_stage(formulation.parameter_name(int(entry)))
    if formulation.least_squares[""] and _varies([n.weight for n in numbers[1:-1]]).any():
        raise differs_by_stage("stage_cost's weight")
    for block in formulation.blocks:
        if len(block.stages) > 1:
            _check_block(formulation, block)

    if not has_initial_constraints() and formulation.horizon > 1:
        # Stage 0 has no soft state bounds, and 0.2.2 gives it the first of the path's weights.
        first, path = formulation.soft_rows(0), formulation.soft_rows(1)
        for row, taken in zip(first, path, strict=False):
            if (numbers[0].l1[row], numbers[0].l2[row]) != (
                numbers[1].l1[taken],
                numbers[1].l2[taken],
            ):
                raise differs_by_stage(f"The order of slacks, with {row_name(running, row)},")


def _check_block(formulation: Formulation, block: Block) -> None:
    running, free_x0 = formulation.segment(0), formulation.stages.free_x0
    values = running.stacked(lambda rows: rows.value)[block.rows, 0]
    for row, can_move in zip(block.rows, running.can_move(values, free_x0), strict=True):
        name = row_name(running, row)
        if name.startswith("initial_constraints"):
            raise NotImplementedError(
                f"This acados has only hard boxes on free states for stage 0 alone, and {name} is "
                "not one. Call to_ocp with varying=True, and give the solver "
                "dm.acados.stage_values(ocp, params)."
            )
        # A hard row on the given state alone cannot change a solution, only deny that one exists.
        inert = block.stages[0] == 0 and not running.soft[row] and not can_move
        numbers = [formulation.numbers[stage] for stage in block.stages[int(inert) :]]
        if _varies([(n.lower[row], n.upper[row], n.l1[row], n.l2[row]) for n in numbers]).any():
            raise differs_by_stage(name)


def _varies(values: list[Any]) -> np.ndarray:
    table = np.array(values)
    return (table != table[:1]).any(axis=0)
