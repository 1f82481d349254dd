"""Errors that name the operation, the user's line and a remedy."""

import linecache
import os
import re
import traceback

import casadi as ca
import jax

from jax_diffmpc.translation.provenance import (
    Frame,
    Provenance,
    Trail,
    current_trail,
    in_jax,
    provenance_in,
    provenance_of,
)
from jax_diffmpc.translation.remedies import Cause, library_remedy

_CASADI = os.path.dirname(ca.__file__) + os.sep


class TranslationError(TypeError):
    """A function does something that cannot be turned into a CasADi expression."""


class Unsupported(Exception):
    """Raised by a rule, about the equation that it translates.

    Inside another library, the remedy gives way to any that is known for that `cause` there.
    """

    def __init__(self, what: str, remedy: str, cause: Cause | None = None) -> None:
        super().__init__(what)
        self.what = what
        self.remedy = remedy
        self.cause = cause
        self.trail = current_trail()
        # For a failure in tracing, which has no equation.
        self.provenance: Provenance | None = None

    def explain(self, name: str) -> TranslationError:
        provenance = self.provenance or provenance_of(self.trail)
        inside = _inside(self.trail, provenance)
        what = f"{self.what} (inside {inside})" if inside else self.what
        where = ""
        if provenance.location:
            file, line = provenance.location
            where = f"\n  at {file}:{line}\n    {linecache.getline(file, line).strip()}".rstrip()
        remedy = library_remedy(self.cause, provenance) or self.remedy
        return TranslationError(f"Cannot translate {name}: it uses {what}.{where}\n{remedy}")


def _inside(trail: Trail, provenance: Provenance) -> str | None:
    """What the user's line called."""
    if provenance.libraries:
        # Other libraries wrap their functions in Equinox's `filter_jit`.
        return f"`{next((p for p in provenance.libraries[::-1] if p != 'equinox'), 'equinox')}`"
    called = (eqn.params["jaxpr"] for eqn in trail if eqn.primitive.name == "jit")
    infos = (getattr(jaxpr, "jaxpr", jaxpr).debug_info for jaxpr in called)
    return next((f"JAX's `{i.func_name}`" for i in infos if in_jax(i.func_filename)), None)


USE_CASADI = (
    'If the functions are written in CasADi, pass language="casadi". Otherwise use jax.numpy '
    "throughout, with NumPy or JAX arrays for constants."
)
_RANDOM = "Draw the numbers outside and pass them in `params`; put networks in inference mode."
_CALLBACK = "The solver runs without Python. Write it in jax.numpy, or pass its result in `params`."
_FACTORISATION = (
    "Of a matrix that depends on x or u, only `solve`, `inv`, `det`, `lu` and `cholesky` translate."
)
COMPLEX = "Write the real and imaginary parts separately."
_OTHER = "Write it with elementary functions or as a `jnp.interp` table."


def refuse_impure(primitive: str) -> None:
    """Refuses what would be frozen into a constant if it were evaluated once, here."""
    if primitive == "random_seed":
        return  # A key may never be used. If it is, that is the place to name.
    if primitive.startswith(("random_", "rng_", "threefry", "philox")):
        raise Unsupported(f"random numbers (`{primitive}`)", _RANDOM, Cause.RANDOM)
    if primitive.endswith("callback") or primitive == "ffi_call":
        raise Unsupported(f"a callback (`{primitive}`)", _CALLBACK)


def no_rule(primitive: str) -> Unsupported:
    remedy = _OTHER
    if primitive in ("eig", "eigh", "svd", "qr", "geqrf", "geqp3", "schur", "hessenberg"):
        remedy = _FACTORISATION
    elif primitive in ("fft", "complex"):
        remedy = COMPLEX
    return Unsupported(f"`{primitive}` on a traced value", remedy, Cause.NO_RULE)


def diagnose(error: Exception) -> Unsupported | None:
    """Recognises the usual ways in which tracing fails. Other errors are best left as they are."""
    stack = traceback.walk_tb(error.__traceback__)
    frames = [Frame(f.f_code.co_filename, line, f.f_code.co_name) for f, line in stack]
    problem = _classify(error, any(frame.file.startswith(_CASADI) for frame in frames))
    if problem:
        problem.provenance = provenance_in(reversed(frames))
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
