"""Calls a user's functions on symbols, in either language, and checks what they return."""

import contextlib
import contextvars
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import casadi as ca
import jax
import numpy as np

from jax_diffmpc.inlining import call_model, inline_calls
from jax_diffmpc.modeling.derived import Parameter
from jax_diffmpc.modeling.segment import split_like, uses
from jax_diffmpc.modeling.tape import check_no_stray_nan, check_runnable
from jax_diffmpc.terms.parameters import Leaf, Parameters
from jax_diffmpc.translation import (
    AXES,
    LARGE,
    Deferred,
    Origin,
    Roots,
    Store,
    SymbolicArray,
    columns_of,
    refuse_stopped_variables,
    to_matrix,
    translate,
    unknowns_of,
)
from jax_diffmpc.validation import describe

_UNROLLS = contextvars.ContextVar("unrolls", default=False)


@contextlib.contextmanager
def unrolling() -> Iterator[None]:
    """Problems that are stated within have no whole arrays, so that CasADi can evaluate them."""
    token = _UNROLLS.set(True)
    try:
        yield
    finally:
        _UNROLLS.reset(token)


class StatedFunction(NamedTuple):
    """A user's function, and the expression that it gave for `vectors` and the parameters."""

    name: str
    fn: Callable[..., Any]
    vectors: tuple[ca.SX, ...]
    expression: ca.SX


class Scope:
    """The parameter symbols of one problem or phase, and the language its functions speak."""

    def __init__(self, language: str, params: Parameters, stage_data: Parameters | None) -> None:
        self.language = language
        self.store, self.roots = Store(_UNROLLS.get()), Roots()
        self.leaves: list[Leaf] = []
        self._arrays: dict[Leaf, SymbolicArray] = {}
        # The leaves that have symbols in the model. A large one is added when it is first used.
        self._used: set[Leaf] = set()
        for leaf in params.leaves + (stage_data.leaves if stage_data else []):
            self.declare(leaf)
        self.free = {leaf: self._arrays[leaf].values for leaf in self.leaves if leaf.free}
        self.functions: dict[str, StatedFunction] = {}
        self.params, self._stage_data = params, stage_data

    def unrolled(self) -> "Scope":
        """One for the same leaves, with symbols of its own and no whole arrays."""
        with unrolling():
            return Scope(self.language, self.params, self._stage_data)

    def declare(self, leaf: Leaf) -> SymbolicArray:
        """A Free leaf is a variable, so nothing that depends on it is left to JAX."""
        if leaf.free:
            array = SymbolicArray(ca.SX.sym("free", leaf.size), leaf.shape)
        else:
            origin = Origin(frozenset([leaf]), leaf.per_stage)
            array = Deferred(lambda: ca.SX.sym("p", leaf.size), leaf.shape, origin)
        self.leaves.append(leaf)
        self._arrays[leaf] = array
        if leaf.free or leaf.size < LARGE or self.store.unrolls:
            self._used.add(leaf)
        return array

    def is_chosen(self, column: ca.SX) -> np.ndarray:
        """Which entries of a function of `p` depend on a Free leaf or a root."""
        chosen = ca.vertcat(*self.free.values(), unknowns_of(self.roots.since(0)))
        return np.array([chosen.numel() > 0 and uses(e, chosen) for e in column.nonzeros()], bool)

    def symbols_of(self, leaf: Leaf) -> ca.SX:
        """Empty for a large leaf whose entries no function has used one by one."""
        return self._arrays[leaf].values if leaf in self._used else ca.SX(0, 1)

    def parameters(self, first_stage: int = 0) -> list[Parameter]:
        return [
            Parameter(leaf, ca.SX(0, 1) if leaf.free else self.symbols_of(leaf), first_stage)
            for leaf in self.leaves
        ]

    def _all_symbols(self, expression: ca.SX) -> list[ca.SX]:
        """Those that the expression may have, other than its variables."""
        for leaf, array in self._arrays.items():
            is_new = isinstance(array, Deferred) and array.has_symbols and leaf not in self._used
            if is_new and uses(expression, array.values):
                self._used.add(leaf)
        prepared = (array.values for array in self.store.prepared.values())
        whole = (array.symbol for array in self.store.arrays.values())
        return [*map(self.symbols_of, self.leaves), *prepared, *whole, AXES]

    def array(self, fn: Callable[..., Any], name: str, *vectors: ca.SX) -> SymbolicArray:
        """`fn(*vectors, p)`."""
        in_casadi = self.language == "casadi"
        with self.roots.in_use(in_casadi), _naming_arguments(fn, name, vectors):
            if self.language == "jax":
                with self.store.in_use():
                    result = self._call_jax(fn, name, vectors)
            else:
                kept = self._keeping_arrays(fn, name, vectors)
                result = kept or self._call_casadi(fn, name, vectors)
        roots = self.roots.used_by(result.values)
        whole = ca.vertcat(result.values, *columns_of(roots))
        check_runnable(whole, [*vectors, unknowns_of(roots), *self._all_symbols(whole)], name)
        if self.language == "casadi":
            check_no_stray_nan(whole, name)
            variables = [*vectors, *self.free.values(), unknowns_of(roots)]
            refuse_stopped_variables(whole, variables, name)
        self.functions[name] = StatedFunction(name, fn, vectors, result.values)
        return result

    def vector(
        self, fn: Callable[..., Any], name: str, *vectors: ca.SX, size: int | None = None
    ) -> ca.SX:
        """`fn(*vectors, p)`, which must be a scalar or a vector, with `size` entries if given."""
        result = self.array(fn, name, *vectors)
        if not is_vector(result.shape) or size not in (None, result.values.numel()):
            expected = {None: "a scalar or a vector", 1: "a scalar"}.get(size, f"shape ({size},)")
            raise ValueError(f"{name} must return {expected}, but returned shape {result.shape}.")
        return result.values

    def constant_or_call(self, value: Any, name: str) -> SymbolicArray:
        """A constant, or the result of a function of `p`."""
        if callable(value):
            return self.array(value, name)
        try:
            array = np.asarray(value, dtype=np.float64)
        except (TypeError, ValueError):
            array = np.array(np.nan)
        if np.isnan(array).any():
            raise ValueError(
                f"{name} must be a number, an array or a function of p, but got {describe(value)}."
            )
        return SymbolicArray(ca.SX(ca.DM(array.reshape(-1, 1))), array.shape)

    def coefficient(self, value: Any, name: str, size: int) -> ca.SX:
        """A constant or a function of `p`, as a column of `size`. A scalar is repeated."""
        result = self.constant_or_call(value, name)
        if not is_vector(result.shape) or result.values.numel() not in (1, size):
            raise ValueError(
                f"{name} must be a scalar or have shape ({size},), but has shape {result.shape}."
            )
        return result.values if result.values.numel() == size else ca.repmat(result.values, size, 1)

    def p(self, convert: Callable[[Leaf], Any]) -> Any:
        """The `p` that functions get, with `convert(leaf)` for each array."""
        p = self.params.map(convert)
        if self._stage_data is None:
            return p
        assert p is None or isinstance(p, Mapping)
        return {**(p or {}), **self._stage_data.map(convert)}

    def _in_casadi(self, leaf: Leaf) -> ca.SX:
        shaped = to_matrix(self._arrays[leaf])
        shaped.parameter = ca.SX(shaped), self._arrays[leaf]  # for to_casadi
        return shaped

    def _call_jax(self, fn: Any, name: str, vectors: tuple[ca.SX, ...]) -> SymbolicArray:
        arguments = map(_column, vectors)
        p = self.p(self._arrays.get)
        result = translate(fn, *arguments, p, name=name, variables=[*vectors, *self.free.values()])
        if isinstance(result, list | tuple) and all(isinstance(r, SymbolicArray) for r in result):
            return _column(ca.vertcat(ca.SX(0, 1), *(entry.values for entry in result)))
        if not isinstance(result, SymbolicArray):
            raise TypeError(f"{name} must return an array, but returned {describe(result)}.")
        return result

    def _keeping_arrays(
        self, fn: Any, name: str, vectors: tuple[ca.SX, ...]
    ) -> SymbolicArray | None:
        """None if the function does more with results of `to_casadi` than whole arrays allow."""
        store = self.store
        before, known = (dict(store.arrays), dict(store.prepared)), len(self.roots)
        # CasADi raises if such a result is put in a Function, where it has free symbols.
        with contextlib.suppress(RuntimeError), store.in_use():
            result = self._call_casadi(fn, name, vectors)
            if unguarded := self._rewritten(result, known, store.guard.removed):
                return unguarded
        store.arrays, store.prepared = before
        return None

    def _call_casadi(self, fn: Any, name: str, vectors: tuple[ca.SX, ...]) -> SymbolicArray:
        arguments, known = [to_matrix(_column(v)) for v in vectors], len(self.roots)
        try:
            result = call_model(fn, name, *arguments, self.p(self._in_casadi))
        except Exception as error:
            if _raised_inside_jax(error):
                raise _written_in_jax(name) from error
            error.add_note(f"This came from calling {name} on CasADi symbols.")
            raise
        if isinstance(result, jax.Array) and np.isnan(result).any():
            raise _written_in_jax(name)

        def finished(values: ca.SX) -> ca.SX | None:
            unguarded = self.roots.guard.removed(values)
            return None if unguarded is None else inline_calls(_column(unguarded), name).values

        if array := self._rewritten(_from_casadi(result, name), known, finished):
            return array
        raise TypeError(
            f"{name} differentiates a result of root, or substitutes in it, which CasADi cannot "
            "follow. Call root again for other arguments, or write this part in JAX."
        )

    def _rewritten(
        self, result: SymbolicArray, known: int, rewrite: Callable[[ca.SX], ca.SX | None]
    ) -> SymbolicArray | None:
        """Also rewrites the equations of the roots after the first `known`."""
        columns = [result.values, *columns_of(self.roots.since(known))]
        if (stacked := rewrite(ca.vertcat(*columns))) is None:
            return None
        values, *of_roots = split_like(stacked, columns)
        self.roots.rebuild_since(known, of_roots)
        return SymbolicArray(values, result.shape)


@contextlib.contextmanager
def _naming_arguments(fn: Any, name: str, vectors: tuple[ca.SX, ...]) -> Iterator[None]:
    """Says which function has the wrong arguments, since Python calls them all `<lambda>`."""
    try:
        yield
    except TypeError as error:
        try:
            inspect.signature(fn).bind(*vectors, None)
        except ValueError:  # it does not show its signature
            pass
        except TypeError:
            expected = ("p", "x, p", "x, u, p")[len(vectors)]
            raise TypeError(f"{name} must have arguments like ({expected}): {error}.") from None
        raise


def is_vector(shape: tuple[int, ...]) -> bool:
    return sum(extent != 1 for extent in shape) <= 1 or 0 in shape


def _column(values: ca.SX) -> SymbolicArray:
    return SymbolicArray(values, (values.numel(),))


def _from_casadi(result: Any, name: str) -> SymbolicArray:
    try:
        if isinstance(result, list | tuple):
            result = ca.vertcat(*result)
        matrix = ca.densify(ca.SX(np.asarray(result) if isinstance(result, jax.Array) else result))
    except (NotImplementedError, TypeError, RuntimeError) as error:
        raise TypeError(
            f"{name} must return a casadi.SX, but returned a {type(result).__name__}."
        ) from error
    if matrix.size2() == 1 or matrix.numel() == 0:
        return _column(ca.vec(matrix))
    return SymbolicArray(ca.vec(matrix.T), matrix.shape)


def _raised_inside_jax(error: BaseException) -> bool:
    """Whether JAX refused a CasADi symbol, as opposed to a fault inside `to_casadi`."""
    packages = []
    trace = error.__traceback__
    while trace is not None:
        packages.append(trace.tb_frame.f_globals.get("__name__", ""))
        trace = trace.tb_next
    if any(package.startswith("jax_diffmpc.translation") for package in packages):
        return False
    return any(package.startswith("jax.") for package in packages) or "abstract array" in str(error)


def _written_in_jax(name: str) -> TypeError:
    return TypeError(
        f'{name} applies JAX to CasADi symbols, as language is "casadi". Use language="jax", '
        "or wrap the JAX part in dm.to_casadi."
    )
