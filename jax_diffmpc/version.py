"""What identifies this version, so that pickles and programs of any other are refused.

Releases may share a version number, so it is a digest of the Python and C++ sources. It is the same
for every machine and instruction set.

Pickles name this module, `check_stamp` and `_rebuild`. They must stay, or a later version would
fail on such a pickle without saying why.
"""

import functools
import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jax_diffmpc.native import core


def digest_sources(package: Path) -> str:
    digest = hashlib.sha256(core.source_digest.encode())
    for path in sorted(package.rglob("*.py")):
        if path.stem.isidentifier():  # not an editor's lock or backup
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


VERSION = digest_sources(Path(__file__).parent)


def stamped(build: Callable[..., Any], /, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
    """A result for `__reduce__`. Loading checks the version before it looks for anything else."""
    return functools.partial(_rebuild, _Stamp(), build, *args, **kwargs), ()


def check_stamp(version: str | None) -> None:
    if version != VERSION:
        raise pickle.UnpicklingError(
            "This pickle was made by another version of jax_diffmpc. Pickles are for passing "
            "between processes of one version, not for storage. State the problem again, and save "
            "only its parameters."
        )


class _Stamp:
    def __reduce__(self) -> tuple[Any, ...]:
        return check_stamp, (VERSION,)


def _rebuild(_stamp: Any, build: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    return build(*args, **kwargs)
