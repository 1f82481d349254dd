"""Errors that name the operation, the user's line and a remedy."""

import linecache
import os
import re
import sysconfig
import traceback
from collections.abc import Iterable

import casadi as ca
import jax
from jax.extend.core import JaxprEqn

Location = tuple[str, int]


class TranslationError(TypeError):
    """A function does something that cannot be turned into a CasADi expression."""


class Unsupported(Exception):
    """Raised by a rule. The interpreter adds where it happened as the exception passes by."""

    def __init__(self, what: str, remedy: str) -> None:
        super().__init__(what)
        self.what = what
        self.remedy = remedy
        self.location: Location | None = None
        self.inside: str | None = None

    def explain(self, name: str) -> TranslationError:
        what = f"{self.what} (inside JAX's `{self.inside}`)" if self.inside else self.what
        where = ""
        if self.location:
            file, line = self.location
            where = f"\n  at {file}:{line}\n    {linecache.getline(file, line).strip()}".rstrip()
        return TranslationError(f"Cannot translate {name}: it uses {what}.{where}\n{self.remedy}")


USE_CASADI = (
    'If the functions are written in CasADi, pass language="casadi". Otherwise use jax.numpy '
    "throughout, with NumPy or JAX arrays for constants."
)
_RANDOM = "Draw the numbers outside and pass them in `params`; put networks in inference mode."
_CALLBACK = "The solver runs without Python. Write it in jax.numpy, or pass its result in `params`."
_FACTORISATION = (
    "Only `solve`, `inv`, `det`, `lu` and `cholesky` translate. If the matrix depends on "
    "parameters alone, factorise it outside and pass the factors in `params`."
)
COMPLEX = "Write the real and imaginary parts separately."
_OTHER = (
    "Write it with elementary functions or as a `jnp.interp` table. If it depends on parameters "
    "alone, compute it outside and pass the result in `params`."
)


def refuse_impure(primitive: str) -> None:
    """Refuses what would be frozen into a constant if it were evaluated once, here."""
    if primitive.startswith(("random_", "rng_", "threefry", "philox")):
        raise Unsupported(f"random numbers (`{primitive}`)", _RANDOM)
    if primitive.endswith("callback") or primitive == "ffi_call":
        raise Unsupported(f"a callback (`{primitive}`)", _CALLBACK)


def no_rule(primitive: str) -> Unsupported:
    remedy = _OTHER
    if primitive in ("eig", "eigh", "svd", "qr", "geqrf", "geqp3", "schur", "hessenberg"):
        remedy = _FACTORISATION
    elif primitive in ("fft", "complex"):
        remedy = COMPLEX
    return Unsupported(f"`{primitive}` on a traced value", remedy)


def _folder(file: str) -> str:
    return os.path.dirname(file) + os.sep


_JAX, _CASADI, _HERE = _folder(jax.__file__), _folder(ca.__file__), _folder(__file__)
_LIBRARIES = tuple(sysconfig.get_path(key) + os.sep for key in ("stdlib", "purelib", "platlib"))


def in_jax(file: str | None) -> bool:
    return file is not None and file.startswith(_JAX)


def _user_location(frames: Iterable[Location]) -> Location | None:
    """The innermost frame of the traced function, preferably outside installed libraries."""
    candidates = []
    for file, line in frames:
        if file == os.path.join(_HERE, "_trace.py"):
            break
        if not file.startswith((_JAX, _CASADI, _HERE)):
            candidates.append((file, line))
    own = [location for location in candidates if not location[0].startswith(_LIBRARIES)]
    return next(iter(own or candidates), None)


def locate(eqn: JaxprEqn) -> Location | None:
    stack = eqn.source_info.traceback
    return _user_location((f.file_name, f.line_num) for f in stack.frames) if stack else None


def diagnose(error: Exception) -> Unsupported | None:
    """Recognises the usual ways in which tracing fails. Other errors are best left as they are."""
    frames = [(f.f_code.co_filename, line) for f, line in traceback.walk_tb(error.__traceback__)]
    problem = _classify(error, any(file.startswith(_CASADI) for file, _ in frames))
    if problem:
        problem.location = _user_location(reversed(frames))
    return problem


def _classify(error: Exception, through_casadi: bool) -> Unsupported | None:
    text = str(error)
    sx_method = (
        isinstance(error, AttributeError)
        and "Tracer" in text
        and hasattr(ca.SX, text.split()[-1].strip("'"))
    )
    if through_casadi or sx_method or re.search(r"'(SX|MX|DM)'|casadi\.(SX|MX|DM)", text):
        return Unsupported("CasADi operations", USE_CASADI)
    if isinstance(error, TypeError) and "with dtype object is not a valid JAX" in text:
        return Unsupported("an object that is not a number, such as a CasADi symbol", USE_CASADI)
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return Unsupported(
            "a Python `if`, `while`, `and`, `or`, `min` or `max` on a traced value",
            "Use `jnp.where`, `lax.cond`, `&`, `|`, `jnp.minimum` or `jnp.maximum`.",
        )
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return Unsupported(
            "NumPy on a traced value",
            "Call `jax.numpy` in place of `numpy`, and wrap a NumPy array in `jnp.asarray` before "
            "indexing it with a traced value.",
        )
    if isinstance(error, jax.errors.NonConcreteBooleanIndexError):
        return Unsupported("a traced boolean mask as an index", "Use `jnp.where(mask, a, 0)`.")
    concretisation = (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError)
    if isinstance(error, concretisation) or isinstance(error.__cause__, concretisation):
        return Unsupported(
            "a traced value as a Python number (`float`, `int`, `math`, `range` or a shape)",
            "Use `jax.numpy` functions. Sizes and loop lengths must be constants, not `params`.",
        )
    if isinstance(error, TypeError) and "float32" in text and "float64" in text:
        return Unsupported(
            f"float32 and float64 where JAX needs one type ({text.splitlines()[0].rstrip('.')})",
            "Arguments are traced as float64. Pass the float32 array in `params`, or cast it "
            "inside the function with `.astype(x.dtype)`.",
        )
    return None
