"""Finds acados, which is optional, and tells its generations apart."""

import ctypes
import importlib
import importlib.util
import os
import sys
import warnings
from pathlib import Path
from types import ModuleType

_VARIABLE = "JAX_DIFFMPC_ACADOS"
_HOW_TO_GET_IT = (
    "Either install acados with its Python interface, so that `import acados_template` works, or "
    "run `pip install --no-deps --target DIR comma-deps-acados` and set the environment variable "
    f"{_VARIABLE}=DIR. Keep that wheel out of your environment: it would overwrite casadi."
)


def import_acados() -> ModuleType:
    """`acados_template`: the importable one, or else the wheel in `$JAX_DIFFMPC_ACADOS`."""
    if (module := sys.modules.get("acados_template")) is not None:
        return module
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*invalid escape sequence")  # in its docstrings
        if importlib.util.find_spec("acados_template") is not None:
            return importlib.import_module("acados_template")
        if not (folder := os.environ.get(_VARIABLE)):
            raise ImportError(f"This needs acados, which was not found. {_HOW_TO_GET_IT}")
        return _import_wheel(Path(folder).resolve() / "acados")


def has_initial_constraints() -> bool:
    """Whether stage 0 has its own nonlinear constraints and slack weights, unlike in 0.2.2."""
    return hasattr(import_acados().AcadosModel(), "con_h_expr_0")


def infinity() -> float | None:
    """The size from which acados ignores a bound. 0.2.2 ignores none."""
    return getattr(import_acados(), "ACADOS_INFTY", None)


def _import_wheel(root: Path) -> ModuleType:
    package, install = root / "acados_template", root / "install"
    if not (package / "__init__.py").is_file():
        raise ImportError(f"{_VARIABLE} is set, but {package} does not exist. {_HOW_TO_GET_IT}")

    # The libraries have no search path, so each must be loaded before those that need it. They
    # stay local, since our own HPIPM is another version with the same symbols.
    extension = "dylib" if sys.platform == "darwin" else "so"
    for name in ("blasfeo", "hpipm", "qpOASES_e", "acados"):
        try:
            ctypes.CDLL(str(install / "lib" / f"lib{name}.{extension}"), mode=ctypes.RTLD_LOCAL)
        except OSError as error:
            raise ImportError(f"The acados in {root} does not load: {error}") from error
    os.environ.update(
        ACADOS_SOURCE_DIR=str(install),
        ACADOS_PYTHON_INTERFACE_PATH=str(package),
        TERA_PATH=str(install / "bin" / "t_renderer"),
    )

    # Imported by its path, so that nothing else in the wheel becomes importable.
    spec = importlib.util.spec_from_file_location("acados_template", package / "__init__.py")
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[spec.name]
        raise
    return module
