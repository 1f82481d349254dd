"""Runs the graphs of CasADi Functions on SX, one instruction at a time."""

from collections.abc import Sequence

import casadi as ca

from jax_diffmpc.inlining import interpolants
from jax_diffmpc.inlining.errors import NEVER_INLINE, NotInlinable
from jax_diffmpc.inlining.interpolants import NodeRule
from jax_diffmpc.inlining.nodes import node_rule

_GRAPHS = ("SXFunction", "MXFunction")
_MAPS = ("Map", "OmpMap", "ThreadMap")
# CasADi inlines these itself, down to the Functions that they wrap.
_WRAPPERS = ("MapSum", "Switch")
_LINEAR = ("LinearInterpolant", "LinearInterpolantJac")
_BSPLINE = "BSplineInterpolant"


def can_inline(function: ca.Function) -> bool:
    return function.class_name() in (*_GRAPHS, *_MAPS, *_WRAPPERS, *_LINEAR, _BSPLINE)


class Inliner:
    """Remembers each interpolant and MX node that it has read, and each call that it has made."""

    def __init__(self) -> None:
        # The keys are addresses, so each entry also keeps their objects alive.
        self._rules: dict[int, tuple[object, NodeRule]] = {}
        self._calls: dict[tuple[int, ...], tuple[object, list[ca.SX]]] = {}

    def expression(self, expression: ca.SX) -> ca.SX:
        function = ca.Function("model", [], [expression], {"allow_free": True})
        if not any(map(can_inline, function.find_functions(0))):
            return expression
        return self._run_sx(function, [])[0]

    def call(self, function: ca.Function, args: Sequence[ca.SX]) -> list[ca.SX]:
        """`function.call(args)`, with call nodes only for what `can_inline` refuses."""
        args = [ca.project(x, function.sparsity_in(k)) for k, x in enumerate(args)]
        if not can_inline(function):
            return function.call(args)
        key = (hash(function), *(entry.element_hash() for x in args for entry in x.nonzeros()))
        if key not in self._calls:
            results = self._inline(function, args)
            results = [ca.project(y, function.sparsity_out(k)) for k, y in enumerate(results)]
            self._calls[key] = (function, args), results
        return self._calls[key][1]

    def _inline(self, function: ca.Function, args: list[ca.SX]) -> list[ca.SX]:
        kind = function.class_name()
        if kind in _GRAPHS:
            _refuse_stopped_derivatives(function)
            return (self._run_sx if kind == "SXFunction" else self._run_mx)(function, args)
        if kind in _MAPS:
            return self._run_map(function, args)
        if kind == _BSPLINE:
            return self.call(function.find_functions(0)[0], args)
        if kind in _LINEAR:
            if hash(function) not in self._rules:
                self._rules[hash(function)] = function, interpolants.linear(function)
            return self._rules[hash(function)][1](args)
        try:
            results = function.call(args)
        except RuntimeError as error:
            raise NotInlinable(
                f"an MX operation that does not run on SX, inside {function.name()!r}. "
                + NEVER_INLINE
            ) from error
        return [self.expression(result) for result in results]

    def _run_sx(self, function: ca.Function, args: list[ca.SX]) -> list[ca.SX]:
        inputs = [x.nonzeros() for x in args]
        outputs = [[ca.SX(0)] * function.nnz_out(k) for k in range(function.n_out())]
        work: dict[int, ca.SX] = {}
        for index, node in enumerate(function.instructions_sx().nonzeros()):
            operation = function.instruction_id(index)
            reads, writes = function.instruction_input(index), function.instruction_output(index)
            if operation == ca.OP_OUTPUT:
                outputs[writes[0]][writes[1]] = work[reads[0]]
            elif operation == ca.OP_INPUT:
                work[writes[0]] = inputs[reads[0]][reads[1]]
            elif operation in (ca.OP_CONST, ca.OP_PARAMETER):
                work[writes[0]] = node
            elif operation == ca.OP_CALL:
                results = self._call_flat(node.which_function(), [work[k] for k in reads])
                work.update(zip(writes, results, strict=True))
            else:
                apply = ca.SX.unary if len(reads) == 1 else ca.SX.binary
                work[writes[0]] = apply(operation, *(work[k] for k in reads))
        return [_matrix(function.sparsity_out(k), entries) for k, entries in enumerate(outputs)]

    def _call_flat(self, function: ca.Function, entries: list[ca.SX]) -> list[ca.SX]:
        """From the nonzeros of all the arguments to those of all the results."""
        args, start = [], 0
        for k in range(function.n_in()):
            end = start + function.nnz_in(k)
            args.append(_matrix(function.sparsity_in(k), entries[start:end]))
            start = end
        return [entry for result in self.call(function, args) for entry in result.nonzeros()]

    def _run_mx(self, function: ca.Function, args: list[ca.SX]) -> list[ca.SX]:
        outputs = [ca.SX.zeros(function.sparsity_out(k)) for k in range(function.n_out())]
        work: dict[int, ca.SX] = {}
        for index in range(function.n_instructions()):
            operation, node = function.instruction_id(index), function.instruction_MX(index)
            reads, writes = function.instruction_input(index), function.instruction_output(index)
            if operation == ca.OP_INPUT:
                start = node.info()["offset"]
                entries = args[reads[0]].nonzeros()[start : start + node.nnz()]
                work[writes[0]] = _matrix(node.sparsity(), entries)
                continue
            # Operations in place share their memory, and reshaping moves nothing.
            operands = [
                ca.sparsity_cast(work[slot], node.dep(k).sparsity())
                if slot >= 0
                else ca.SX.zeros(node.dep(k).sparsity())
                for k, slot in enumerate(reads)
            ]
            if operation == ca.OP_OUTPUT:
                start, entries = node.info()["offset"], operands[0].nonzeros()
                if entries:
                    outputs[writes[0]].nz[start : start + len(entries)] = ca.vertcat(*entries)
            elif operation == ca.OP_CALL:
                work.update(zip(writes, self.call(node.which_function(), operands), strict=True))
            else:
                if hash(node) not in self._rules:
                    self._rules[hash(node)] = node, node_rule(node, function.name())
                work.update(zip(writes, self._rules[hash(node)][1](operands), strict=True))
        return outputs

    def _run_map(self, function: ca.Function, args: list[ca.SX]) -> list[ca.SX]:
        body, count = function.get_function("f"), function.info()["n"]
        widths = [body.size2_in(k) for k in range(body.n_in())]
        results = [
            self.call(body, [x[:, i * n : (i + 1) * n] for x, n in zip(args, widths, strict=True)])
            for i in range(count)
        ]
        return [ca.horzcat(*parts) for parts in zip(*results, strict=True)]


def _matrix(sparsity: ca.Sparsity, entries: Sequence[ca.SX]) -> ca.SX:
    return ca.SX(sparsity, ca.vertcat(ca.SX(0, 1), *entries))


def _refuse_stopped_derivatives(function: ca.Function) -> None:
    if all(function.is_diff_in()) and all(function.is_diff_out()):
        return
    # CasADi's wrappers of an interpolant take over its mark on the values, which we differentiate.
    inner = function.find_functions()
    if "wrap_" in function.name() and any(f.class_name() in _LINEAR for f in inner):
        return
    raise NotInlinable(
        f"the CasADi Function {function.name()!r}, which hides derivatives (stop_diff, is_diff_in "
        "or is_diff_out). The solver needs the true ones in x and u, so remove that. On "
        "parameters alone, use dm.to_casadi(jax.lax.stop_gradient)."
    )
