"""Loads the build of the C++ core that suits this processor, and names its codes.

The environment variable JAX_DIFFMPC_ISA picks another: "baseline", "avx2" or "avx512".
"""

import importlib
import importlib.util
import os
import sys
from typing import TYPE_CHECKING

from jax_diffmpc.validation import check_choice

# After `pip install .`, Python started in the checkout finds the sources first. They have no
# compiled core, so it comes from the installed copy.
if importlib.util.find_spec(f"{__name__}._cpu") is None:
    __path__.extend(os.path.join(folder, *__name__.split(".")) for folder in sys.path)


def available_instruction_sets() -> list[str]:
    """Those that were built and that this processor can run, the fastest last."""
    try:
        supported = importlib.import_module(f"{__name__}._cpu").instruction_sets()
    except ModuleNotFoundError as error:
        raise ImportError(
            f"The jax_diffmpc in {os.path.dirname(__path__[0])} has no compiled core for this "
            "Python. Run `pip install .` in its checkout."
        ) from error
    return [name for name in supported if importlib.util.find_spec(f"{__name__}._core_{name}")]


if TYPE_CHECKING:
    from jax_diffmpc.native import _core as core
    from jax_diffmpc.native._core import Field, Mode, Operation, Smoothing, Source
else:
    _available = available_instruction_sets()
    _chosen = os.environ.get("JAX_DIFFMPC_ISA", _available[-1])
    check_choice("JAX_DIFFMPC_ISA", _chosen, _available)
    core = importlib.import_module(f"{__name__}._core_{_chosen}")
    Field, Mode, Operation = core.Field, core.Mode, core.Operation
    Smoothing, Source = core.Smoothing, core.Source

__all__ = [
    "Field",
    "Mode",
    "Operation",
    "Smoothing",
    "Source",
    "available_instruction_sets",
    "core",
]
