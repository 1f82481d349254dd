"""Where an operation comes from: the user's line, and the libraries that it calls on the way."""

import contextlib
import os
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
from jax.extend.core import JaxprEqn

Location = tuple[str, int]
# An equation, after the calls, branches and loops that it is in, outermost first.
Trail = tuple[JaxprEqn, ...]

_JAX = os.path.dirname(jax.__file__) + os.sep
_STANDARD = sysconfig.get_path("stdlib") + os.sep
_ENTRY = os.path.join(os.path.dirname(__file__), "trace.py")
_PLUMBING = ("jax", "jaxlib", "casadi", "numpy", "jax_diffmpc", "jaxtyping", "python")
# These are never the user's, even if they are not installed in the usual place.
_KNOWN = (*_PLUMBING, *"diffrax equinox flax gymnax interpax lineax mujoco optimistix".split())

_TRAIL: ContextVar[Trail] = ContextVar("trail", default=())


class Frame(NamedTuple):
    file: str
    line: int
    function: str


class Provenance(NamedTuple):
    location: Location | None = None
    # The packages and functions from the operation out to that line, without JAX's.
    calls: tuple[tuple[str, str], ...] = ()

    @property
    def libraries(self) -> list[str]:
        return [package for package, _ in self.calls]


@contextlib.contextmanager
def visiting(eqn: JaxprEqn) -> Iterator[None]:
    token = _TRAIL.set((*_TRAIL.get(), eqn))
    try:
        yield
    finally:
        _TRAIL.reset(token)


def current_trail() -> Trail:
    """Leads to the equation that is being translated."""
    return _TRAIL.get()


def in_jax(file: str | None) -> bool:
    return file is not None and file.startswith(_JAX)


def provenance_of(trail: Sequence[JaxprEqn]) -> Provenance:
    frames: list[Frame] = []
    for depth, eqn in reversed(list(enumerate(trail))):
        stack = eqn.source_info.traceback
        recorded: list[Any] = stack.frames if stack else []
        for frame in recorded:
            # JAX caches inner jaxprs, so what lies beyond their tracing may be an earlier caller.
            if depth and in_jax(frame.file_name) and "trace_to_jaxpr" in frame.function_name:
                break
            frames.append(Frame(frame.file_name, frame.line_num, frame.function_name))
    return provenance_in(frames)


def provenance_in(stack: Iterable[Frame]) -> Provenance:
    """`stack` starts with the innermost frame."""
    frames = []
    for frame in stack:
        if frame.file == _ENTRY:
            break
        generated = frame.file == "<string>" and frame.function.endswith("__init__")
        if not generated and (package := _package(frame.file)) not in _PLUMBING:
            frames.append((package, frame))
    packages = [package for package, _ in frames]
    # If all are installed, then so is the user's model, and it was called first.
    own = None if None in packages else next((p for p in packages[::-1] if p not in _KNOWN), None)
    depth = packages.index(own) if own in packages else len(frames)
    calls = tuple((str(package), frame.function) for package, frame in frames[:depth])
    return Provenance(frames[depth][1][:2] if depth < len(frames) else None, calls)


def _package(file: str) -> str | None:
    """The installed package that a file belongs to."""
    for name in _KNOWN:
        folders = getattr(sys.modules.get(name), "__path__", ())
        if any(file.startswith(folder + os.sep) for folder in folders):
            return name
    parts = file.split(os.sep)
    for index in reversed(range(len(parts) - 1)):
        if parts[index] in ("site-packages", "dist-packages"):
            return parts[index + 1].removesuffix(".py")
    return "python" if file.startswith((_STANDARD, "<frozen ")) else None
