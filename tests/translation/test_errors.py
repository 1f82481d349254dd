"""What cannot be translated is refused with the operation, the line and a remedy."""

import importlib
import math

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback
from translation_helpers import symbol

from jax_diffmpc.translation import TranslationError, to_casadi, translate

S = ca.SX.sym("s")
SINGLE = np.float32(1)
CASADI = ("CasADi", 'language="casadi"')

# Each function is on one line, which the message has to name.
REFUSED = {
    "while": (lambda x: lax.while_loop(lambda y: y < 1, jnp.exp, x[0]), "while_loop", "lax.scan"),
    "fori": (lambda x: lax.fori_loop(0, x.argmax(), jnp.add, x), "while_loop", "constant"),
    "callback": (lambda x: jax.pure_callback(np.sin, x, x), "pure_callback", "jax.numpy"),
    "unused callback": (lambda x: io_callback(print, None, x), "io_callback", "jax.numpy"),
    "random": (lambda x: x + jax.random.normal(jax.random.key(0)), "random numbers", "params"),
    "raw key": (lambda x: x + jax.random.uniform(jax.random.PRNGKey(0)), "random", "params"),
    "eigh": (lambda x: jnp.linalg.eigh(jnp.outer(x, x)), "eigh", "cholesky"),
    "eigh again": (lambda x: jnp.linalg.eigh(jnp.outer(x, x)), "eigh", "cholesky"),
    "special": (lambda x: jax.scipy.special.gammaln(x), "lgamma", "jnp.interp"),
    "complex": (lambda x: jnp.abs(x * 1j), "complex", "real and imaginary"),
    "bits": (lambda x: x.astype(int) & 3, "bitwise", "booleans"),
    "narrow": (lambda x: x.astype(jnp.int8), "int8", "int32"),
    "apply": (lambda x: x.at[0].apply(jnp.sin), "apply", "set"),
    "stop": (lambda x: x - lax.stop_gradient(x), "stop_gradient", "remove it"),
    "stop in jit": (jax.jit(lambda x: lax.stop_gradient(x)), "stop_gradient", "remove it"),
    "if": (lambda x: x if x[0] > 0 else -x, "`if`", "jnp.where"),
    "numpy": (lambda x: np.sin(x), "NumPy", "jax.numpy"),
    "math": (lambda x: math.sin(x[0]), "Python number", "jax.numpy"),
    "mask": (lambda x: x[x > 0], "mask", "jnp.where"),
    "float32": (lambda x: lax.scan(lambda c, y: (c + y, y), SINGLE, x), "float32", "astype"),
    "casadi function": (lambda x: ca.sin(x[0]), *CASADI),
    "casadi vertcat": (lambda x: ca.vertcat(x[0], x[1]), *CASADI),
    "casadi method": (lambda x: x.size1(), *CASADI),
    "casadi constant": (lambda x: ca.DM([1, 2]) * x, *CASADI),
    "casadi symbol": (lambda x: x * S, *CASADI),
    "symbol in jax": (lambda x: jnp.sin(S), *CASADI),
    "symbol as float": (lambda x: x * math.sin(S), *CASADI),
}


@pytest.mark.parametrize("name", REFUSED)
def test_the_message_names_operation_line_and_remedy(name):
    fn, operation, remedy = REFUSED[name]
    with pytest.raises(TranslationError) as caught:
        translate(fn, symbol(2), name="stage_cost")
    first, place, _, last = str(caught.value).splitlines()
    line = getattr(fn, "__wrapped__", fn).__code__.co_firstlineno
    assert "stage_cost" in first
    assert place == f"  at {__file__}:{line}"
    assert operation in first or operation in last
    assert remedy in last


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: S,
        lambda x: ca.DM.zeros(2),
        lambda x: jnp.array([x[0], float(S)]),
        lambda x: x * jnp.array([1.0, float(S)]),
        lambda x: np.array([[1.0, float(S)]]) @ x,
        lambda x: to_casadi(jnp.sin)(x),
    ],
)
def test_other_signs_of_casadi(fn):
    with pytest.raises(TranslationError, match='language="casadi"'):
        translate(fn, symbol(2), name="dynamics")


def test_nan_is_allowed_as_a_fill_value():
    translate(lambda x: 2 * jnp.where(x > 0, x, jnp.nan), symbol(2), name="dynamics")


def test_the_line_is_the_innermost_of_the_user():
    def step(carry, _):
        return lax.digamma(carry), None

    with pytest.raises(TranslationError, match=r"return lax\.digamma\(carry\)"):
        translate(jax.jit(lambda x: lax.scan(step, x, length=2)), symbol(2), name="dynamics")


def test_closing_over_an_outer_tracer():
    def build(mass):
        return translate(lambda x: x / mass, symbol(2), name="dynamics")

    with pytest.raises(TranslationError, match="params"):
        jax.jit(build)(1.0)


def test_an_unused_operation_is_no_error():
    translate(lambda x: (lax.digamma(x), x)[1], symbol(2), name="dynamics")


def test_unrelated_errors_pass_through():
    with pytest.raises(KeyError):
        translate(lambda p: p["mass"], {"length": symbol()}, name="dynamics")


def install(folder, monkeypatch, name, source):
    """Imports a module from a folder like those of installed packages."""
    (folder / "site-packages").mkdir(exist_ok=True)
    (folder / "site-packages" / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(folder / "site-packages")
    return importlib.import_module(name)


@pytest.mark.parametrize("operation", ["digamma", "stop_gradient"])
def test_the_line_is_not_a_librarys_nor_an_earlier_callers(operation, tmp_path, monkeypatch):
    source = f"import jax\n@jax.jit\ndef cached(x):\n    return jax.lax.{operation}(x)"
    library = install(tmp_path, monkeypatch, f"library_of_{operation}", source)
    first = lambda x: library.cached(x)  # noqa: E731
    second = lambda x: 2 * library.cached(x)  # noqa: E731
    for fn in first, second:
        with pytest.raises(TranslationError, match=f"inside `{library.__name__}`") as caught:
            translate(fn, symbol(2), name="dynamics")
        assert f"at {__file__}:{fn.__code__.co_firstlineno}\n" in str(caught.value)


def test_a_model_that_is_itself_installed(tmp_path, monkeypatch):
    install(tmp_path, monkeypatch, "special", "import jax\ndef f(x): return jax.lax.digamma(x)")
    model = install(tmp_path, monkeypatch, "robot", "import special\nf = lambda x: special.f(x)")
    with pytest.raises(TranslationError, match=r"robot\.py:2"):
        translate(model.f, symbol(2), name="dynamics")
