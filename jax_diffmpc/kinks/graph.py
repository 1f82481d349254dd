"""CasADi expressions as a graph of numbered nodes, in which equal expressions are one node."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import casadi as ca

from jax_diffmpc.kinks.arithmetic import Opcode, Read, SampledArray, is_step, value_of
from jax_diffmpc.translation import AXES, TIE_MARK

_COMMUTATIVE = (ca.OP_ADD, ca.OP_MUL, ca.OP_EQ, ca.OP_NE)


class Graph:
    """A node's operands come before it. Its sample is its value at one typical point."""

    def __init__(
        self,
        outputs: ca.SX,
        variables: ca.SX,
        parameters: ca.SX,
        samples: Sequence[float],
        tables: Sequence[SampledArray] = (),
    ) -> None:
        """`samples` has a value for each variable, and then for each parameter."""
        self.operations: list[Opcode] = []
        self.operands: list[tuple[int, ...]] = []
        self.samples: list[float] = []
        self.varies: list[bool] = []  # with the variables
        self.sloped: list[bool] = []  # and not just in steps
        self._axes: list[int] = []  # a bit for each axis of a matrix that it has a unit vector of
        self.leaves: dict[int, ca.SX] = {}
        self.reach: list[int] = []  # see mark_reach
        self._known: dict[tuple[object, ...], int] = {}
        symbols = ca.vertcat(variables, parameters, *(table.array.symbol for table in tables), AXES)
        self._tables = dict(enumerate(tables, len(samples)))
        self._entry, *self._matrix_axes = range(symbols.numel())[-AXES.numel() :]
        self.variables = list(range(variables.numel()))
        for index, symbol in enumerate(symbols.nonzeros()):
            is_variable, sample = index < variables.numel(), samples[index : index + 1] or [1.0]
            self.leaves[index] = symbol
            varies = is_variable or index in self._matrix_axes  # so that a product is no Line
            self._append(ca.OP_INPUT, (), sample[0], varies, is_variable)
        self._axes[-2:] = 1, 2
        options = {"live_variables": False}
        self.outputs = self._read(ca.Function("graph", [symbols], [ca.densify(outputs)], options))

    def _read(self, function: ca.Function) -> list[int]:
        outputs = [0] * function.nnz_out(0)
        work: list[int] = []
        for index in range(function.n_instructions()):
            operation, reads = function.instruction_id(index), function.instruction_input(index)
            if operation == ca.OP_OUTPUT:
                outputs[function.instruction_output(index)[1]] = work[reads[0]]
            elif operation == ca.OP_INPUT:
                work.append(reads[1])
            elif operation == ca.OP_CONST:
                work.append(self.constant(function.instruction_constant(index)))
            else:
                work.append(self.add(operation, *(work[read] for read in reads)))
        return outputs

    def _append(
        self,
        operation: Opcode,
        operands: tuple[int, ...],
        sample: float,
        varies: bool,
        sloped: bool,
    ) -> int:
        axes = self._axes[operands[0]] | self._axes[operands[-1]] if operands else 0
        self._axes.append(axes % 3)  # with a row and a column, it is a number again
        self.operations.append(operation)
        self.operands.append(operands)
        self.samples.append(sample)
        self.varies.append(varies)
        self.sloped.append(sloped)
        return len(self.samples) - 1

    def constant(self, value: float) -> int:
        key = (ca.OP_CONST, float(value + 0.0).hex())
        if key not in self._known:
            self._known[key] = self._append(ca.OP_CONST, (), value, False, False)
            self.leaves[self._known[key]] = ca.SX(value)
        return self._known[key]

    def is_constant(self, node: int, value: float | None = None) -> bool:
        return self.operations[node] == ca.OP_CONST and value in (None, self.samples[node])

    def add(self, operation: Opcode, *operands: int) -> int:
        if operation in _COMMUTATIVE and operands[0] > operands[1]:
            operands = operands[::-1]
        key = (operation, *operands)
        if key not in self._known:
            simpler = self._simplified(operation, operands)
            self._known[key] = self._new(operation, operands) if simpler is None else simpler
        return self._known[key]

    def _new(self, operation: Opcode, operands: tuple[int, ...]) -> int:
        a, b = operands[0], operands[-1]
        sample = value_of(operation, self.samples[a], self.samples[b])
        is_limited = operation in (ca.OP_FMAX, ca.OP_FMIN) and not (
            self.varies[a] or self.varies[b]
        )
        if is_limited and not (self.is_constant(a) and self.is_constant(b)):
            sample *= 1 + 1e-7  # a parameter that is at its limit here need not stay there
        if a in self._matrix_axes:  # the matrix gets a typical stand-in of rank one
            sample = 0.3 * math.cos(a + 2 * self.samples[b])
        if self.operations[a] == self.operations[b] == ca.OP_CONST and isinstance(operation, int):
            return self.constant(sample)
        sloped = self.sloped[b] or (self.sloped[a] and operation != ca.OP_IF_ELSE_ZERO)
        varies = self.varies[a] or self.varies[b]
        return self._append(operation, operands, sample, varies, sloped and not is_step(operation))

    def _simplified(self, operation: Opcode, operands: tuple[int, ...]) -> int | None:
        a, b = operands[0], operands[-1]
        if a in self._tables and operation in (ca.OP_LT, ca.OP_LE):
            return self.add(Read(self._tables[a], "left" if operation == ca.OP_LT else "right"), b)
        if a in self._tables and self._entry in self.operands[b]:
            (index,) = set(self.operands[b]) - {self._entry}
            return self.add(Read(self._tables[a]), index)
        if operation in (ca.OP_ADD, ca.OP_MUL):
            for kept, other in ((a, b), (b, a)):
                if self.is_constant(other, float(operation == ca.OP_MUL)):
                    return kept
                if operation == ca.OP_MUL and self.is_constant(other, -1):
                    return self.add(ca.OP_NEG, kept)
                if operation == ca.OP_ADD and self.sloped[kept] and self._breaks_tie(kept, other):
                    return kept
        if operation == ca.OP_IF_ELSE_ZERO and self.operations[b] == ca.OP_MUL:
            # CasADi moves factors into a branch, which would give a relu a copy for each weight.
            for factor, rest in (self.operands[b], self.operands[b][::-1]):
                is_unit = self.is_in_product(factor) and not self.is_in_product(rest)
                is_weight = is_unit or not self.varies[factor]
                if self.sloped[rest] and is_weight and math.isfinite(self.samples[factor]):
                    return self.add(ca.OP_MUL, factor, self.add(operation, a, rest))
        if operation == ca.OP_MUL and a == b:
            return self.add(ca.OP_SQ, a)
        if operation == ca.OP_NEG and self.operations[a] == ca.OP_NEG:
            return self.operands[a][0]
        if operation == ca.OP_SQRT and self.operations[a] == ca.OP_SQ:
            return self.add(ca.OP_FABS, *self.operands[a])
        return None

    def is_in_product(self, node: int) -> bool:
        """Whether it lies inside a whole matrix's product, and so is no number."""
        return self._axes[node] != 0

    def _breaks_tie(self, kink: int, term: int) -> bool:
        """Whether `term` is the zero by which translation gives a tie JAX's slope.

        The solver chooses its own side there.
        """
        if self.operations[term] != ca.OP_IF_ELSE_ZERO:
            return False
        test, value = self.operands[term]
        if self.operations[kink] == ca.OP_FABS and self.operands[kink] == (value,):
            return self._known.get((ca.OP_EQ, *sorted((value, self.constant(0))))) == test
        is_less = self.operations[test] == ca.OP_LT
        return is_less and self.is_constant(self.operands[test][1], TIE_MARK)

    def typical(self, node: int) -> float:
        """The sample, or a stand-in where that lies outside the model's domain."""
        sample = self.samples[node]
        is_usable = math.isfinite(sample) or self.is_constant(node)
        return sample if is_usable else 0.5 + (node * 0.618034) % 1

    def upstream(self, node: int, is_known: Callable[[int], bool]) -> list[int]:
        """The node and all that it needs, operands first, stopping short of known nodes."""
        found, pending = set(), [node]
        while pending:
            if (last := pending.pop()) not in found and not is_known(last):
                found.add(last)
                pending += self.operands[last]
        return sorted(found)

    def mark_reach(self, sources: Sequence[int]) -> None:
        """Gives each node's `reach` the bit 1 << k if the node depends on `sources[k]`."""
        self.reach = reach = [0] * len(self.samples)
        for index, source in enumerate(sources):
            reach[source] |= 1 << index
        for node, operands in enumerate(self.operands):
            for operand in operands:
                reach[node] |= reach[operand]

    @cached_property
    def readers(self) -> list[list[int]]:
        """For each node, those that have it as an operand and that some output needs."""
        readers: list[list[int]] = [[] for _ in self.samples]
        outputs = set(self.outputs)
        for node in reversed(range(len(readers))):
            if readers[node] or node in outputs:
                for operand in set(self.operands[node]):
                    readers[operand].append(node)
        return readers

    @cached_property
    def needed(self) -> list[int]:
        outputs = set(self.outputs)
        return [node for node, readers in enumerate(self.readers) if readers or node in outputs]


def expression(operation: Opcode, operands: Sequence[ca.SX]) -> ca.SX:
    if isinstance(operation, Read):
        return operation.expression(*operands)
    return (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(operation, *operands)
