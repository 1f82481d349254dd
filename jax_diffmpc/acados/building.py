"""Generates, compiles and loads an acados solver, quietly and outside the working directory."""

import atexit
import contextlib
import gc
import inspect
import io
import os
import shutil
import subprocess
import tempfile
import threading
import warnings
import weakref
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jax_diffmpc.acados.loading import import_acados

StageValues = Sequence[Mapping[str, np.ndarray]]

_COST_FIELDS = ("W", "zl", "zu", "Zl", "Zu")
_LOCK = threading.Lock()  # acados changes the working directory while it generates code
_LOADED: weakref.WeakValueDictionary[Path, Any] = weakref.WeakValueDictionary()


def build(
    acados_ocp: Any,
    directory: str | os.PathLike[str] | None = None,
    *,
    stage_values: StageValues = (),
) -> Any:
    """The `AcadosOcpSolver` of an `AcadosOcp`, with `stage_values` set.

    The C code goes to `directory`, or to a temporary folder that lasts as long as the solver.
    What acados and the compiler print is shown only if they fail.
    """
    import_acados()
    folder = Path(directory or tempfile.mkdtemp(prefix="jax_diffmpc_")).resolve()
    try:
        with _LOCK:
            _check_not_loaded(folder)
            folder.mkdir(parents=True, exist_ok=True)
            solver = _LOADED[folder] = _generate_and_load(acados_ocp, folder)
    except BaseException:
        if not directory:
            shutil.rmtree(folder, ignore_errors=True)
        raise
    if not directory:
        weakref.finalize(solver, shutil.rmtree, folder, ignore_errors=True)
    set_stage_values(solver, stage_values)
    return solver


def set_stage_values(solver: Any, stage_values: StageValues) -> None:
    for stage, values in enumerate(stage_values):
        for field, value in values.items():
            value = np.array(value, dtype=np.float64)  # acados ignores strides
            if field == "p":
                solver.set(stage, field, value)
            elif field in _COST_FIELDS:
                solver.cost_set(stage, field, value, api="new")
            else:
                solver.constraints_set(stage, field, value, api="new")


@atexit.register
def _skip_destructors() -> None:
    """acados's destructor prints an error if it runs late in the interpreter's shutdown."""
    for solver in _LOADED.values():
        solver.solver_created = False


def _check_not_loaded(folder: Path) -> None:
    """The loader knows a library by its path, and would hand back the earlier one."""
    if folder in _LOADED:
        gc.collect()
    if folder in _LOADED:
        raise ValueError(
            f"A solver that was built in {folder} is still in use. Delete it first, or choose "
            "another directory."
        )


def _generate_and_load(acados_ocp: Any, folder: Path) -> Any:
    solver_class = import_acados().AcadosOcpSolver
    options = getattr(acados_ocp, "code_gen_options", acados_ocp)
    options.code_export_directory, options.json_file = str(folder), str(folder / "acados_ocp.json")
    # Before 0.6 the file is an argument. Newer versions may decide to generate the code again.
    generating = _accepted(solver_class.generate, json_file=options.json_file)
    loading = generating | _accepted(solver_class, check_reuse_possible=False)

    with _quietly(folder):
        solver_class.generate(acados_ocp, **generating)
    # acados's own build ignores make's exit status. -B, since the folder may hold older objects.
    make = subprocess.run(
        ["make", "-B", "ocp_shared_lib"], cwd=folder, capture_output=True, text=True, check=False
    )
    if make.returncode != 0:
        raise RuntimeError(f"acados's code did not compile:\n{make.stdout}{make.stderr}")
    with _quietly(folder):
        return solver_class(acados_ocp, generate=False, build=False, verbose=False, **loading)


def _accepted(function: Any, **arguments: Any) -> dict[str, Any]:
    known = inspect.signature(function).parameters
    return {name: value for name, value in arguments.items() if name in known}


@contextlib.contextmanager
def _quietly(folder: Path) -> Iterator[None]:
    """Also works in `folder`, since acados leaves some files in the working directory."""
    printed = io.StringIO()
    with contextlib.chdir(folder), contextlib.redirect_stdout(printed):
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "(?s).*CasADi version")
                warnings.simplefilter("ignore", DeprecationWarning)  # it uses its own old fields
                yield
        except Exception as error:
            error.add_note(f"acados printed:\n{printed.getvalue()}")
            raise
