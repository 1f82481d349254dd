"""Symbols that stand for the roots of equations, which the solver finds at each stage."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import casadi as ca

from jax_diffmpc.translation.arrays import symbol_hashes
from jax_diffmpc.translation.guard import Guard


@dataclass(frozen=True, eq=False)
class Root:
    """Unknowns that solve `residual = 0`. It may use those of earlier roots.

    An implicit step has a `fraction`, and csrc/model/roots.hpp explains the fields. Otherwise
    `homotopy` is the residual, and the root is on the branch of the start `offset`.
    """

    unknowns: ca.SX
    fraction: ca.SX
    homotopy: ca.SX
    offset: ca.SX
    inner: tuple["Root", ...] = ()  # these use the unknowns, and the residual uses theirs

    @property
    def has_start(self) -> bool:
        return self.fraction.is_empty()

    @property
    def residual(self) -> ca.SX:
        return ca.substitute(self.homotopy, self.fraction, ca.SX.ones(self.fraction.shape))

    def rebuilt(self, columns: Iterator[ca.SX]) -> "Root":
        """With the next of `columns` for its own `columns_of`."""
        inner = tuple(root.rebuilt(columns) for root in self.inner)
        return replace(self, inner=inner, homotopy=next(columns), offset=next(columns))

    def substituted(self, symbols: ca.SX, values: ca.SX) -> "Root":
        own = [self.unknowns, self.fraction, self.homotopy, self.offset]
        inner = tuple(root.substituted(symbols, values) for root in self.inner)
        return Root(*ca.substitute(own, [symbols], [values]), inner=inner)  # type: ignore[misc]


def flattened(roots: Sequence[Root]) -> list[Root]:
    """With the inner roots of each before it."""
    return [member for root in roots for member in (*flattened(root.inner), root)]


def unknowns_of(roots: Sequence[Root]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *(root.unknowns for root in flattened(roots)))


def columns_of(roots: Sequence[Root]) -> list[ca.SX]:
    return [column for root in flattened(roots) for column in (root.homotopy, root.offset)]


def through(
    roots: Sequence[Root], columns: Sequence[ca.SX], stand_in: Callable[[Root, ca.SX], ca.SX]
) -> list[ca.SX]:
    """The columns, with `stand_in(root, its residual)` for each root's unknowns."""
    results = list(columns)
    for root in reversed(roots):
        *results, residual = through(root.inner, [*results, root.residual], stand_in)
        results = ca.substitute(results, [root.unknowns], [stand_in(root, residual)])
    return results


class Roots:
    """All that one problem's functions have asked for, each after those that it uses."""

    def __init__(self) -> None:
        self._roots: list[Root] = []
        self.guard = Guard()
        self.are_in_casadi = False  # whether the function that is running gets symbols

    def __len__(self) -> int:
        return len(self._roots)

    @contextlib.contextmanager
    def in_use(self, in_casadi: bool) -> Iterator[None]:
        token, before = ROOTS.set(self), self.are_in_casadi
        self.are_in_casadi = in_casadi
        try:
            yield
        finally:
            self.are_in_casadi = before
            ROOTS.reset(token)

    def add_branch(self, residual: Callable[[ca.SX], ca.SX], start: ca.SX) -> ca.SX:
        return self._add(lambda z, _: residual(z), start, ca.SX(0, 1))

    def add_step(self, homotopy: Callable[[ca.SX, ca.SX], ca.SX], offset: ca.SX) -> ca.SX:
        return self._add(homotopy, offset, ca.SX.sym("t"))

    def _add(self, homotopy: Callable[[ca.SX, ca.SX], ca.SX], offset: ca.SX, t: ca.SX) -> ca.SX:
        unknowns, known = ca.SX.sym("root", offset.numel()), len(self)
        equations = ca.densify(homotopy(unknowns, t))
        inner = tuple(self.since(known))
        self._roots[known:] = [Root(unknowns, t, equations, ca.densify(offset), inner)]
        return ca.SX(unknowns)

    def since(self, known: int) -> list[Root]:
        """Those that came after the first `known`."""
        return self._roots[known:]

    def rebuild_since(self, known: int, columns: Sequence[ca.SX]) -> None:
        """Gives them new `columns_of`."""
        remaining = iter(columns)
        self._roots[known:] = [root.rebuilt(remaining) for root in self.since(known)]

    def guard_since(self, known: int) -> ca.SX:
        """A zero to add to what CasADi code gets, which does not show what those depend on."""
        if not (roots := self.since(known)):
            return ca.SX(0)
        own = self.guard.own_symbols() | symbol_hashes(unknowns_of(roots))
        used = (s for s in ca.symvar(ca.vertcat(*columns_of(roots))) if s.element_hash() not in own)
        return self.guard.zero(roots[-1], ca.vertcat(ca.SX(0, 1), *used))

    def used_by(self, *columns: ca.SX) -> list[Root]:
        used = symbol_hashes(*columns) if self._roots else set()
        found = []
        for root in reversed(self._roots):
            if not used.isdisjoint(symbol_hashes(unknowns_of([root]))):
                used |= symbol_hashes(*columns_of([root]))
                found.append(root)
        return found[::-1]

    def substitute(self, expression: ca.SX, symbols: ca.SX, values: ca.SX) -> ca.SX:
        """As CasADi's, with a copy of each root that depends on the symbols."""
        for root in self.used_by(expression):
            if symbol_hashes(symbols).isdisjoint(symbol_hashes(*columns_of([root]))):
                continue
            own = ca.vertcat(unknowns_of([root]), root.fraction)
            symbols = ca.vertcat(symbols, own)
            values = ca.vertcat(values, ca.SX.sym("root", own.numel()))
            self._roots.append(root.substituted(symbols, values))
        return ca.substitute(expression, symbols, values)


ROOTS: contextvars.ContextVar[Roots | None] = contextvars.ContextVar("roots", default=None)
