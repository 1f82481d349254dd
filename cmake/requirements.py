"""Prints what pyproject.toml requires to build and run the package, and for the extras named.

The Makefile installs these once and builds without isolation, so that rebuilds are incremental.
"""

import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

PYPROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
PROJECT = PYPROJECT["project"]


def of_extra(name: str) -> Iterator[str]:
    for requirement in PROJECT["optional-dependencies"][name]:
        if requirement.startswith(f"{PROJECT['name']}["):
            yield from of_extra(requirement.partition("[")[2].rstrip("]"))
        else:
            yield requirement


if __name__ == "__main__":
    # Here JAX chooses its own jaxlib.
    build = [r for r in PYPROJECT["build-system"]["requires"] if not r.startswith("jaxlib")]
    extras = [requirement for name in sys.argv[1:] for requirement in of_extra(name)]
    print("cmake", "ninja", *build, *PROJECT["dependencies"], *extras, sep="\n")
