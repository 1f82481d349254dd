"""Prints what pyproject.toml requires to build and run the package, and for the extras named.

The Makefile installs these once and builds without isolation, so that rebuilds are incremental.

With --oldest, it prints the floors of the package and of its plots as exact versions, and nothing
for the build. The other extras lose their floors, so that pip finds releases that suit those.
"""

import re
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


def oldest(extras: list[str]) -> list[str]:
    floors = [r.replace(">=", "==") for r in (*PROJECT["dependencies"], *of_extra("plot"))]
    others = [re.sub(r">=[^,]*,?", "", requirement) for requirement in extras]
    return [*floors, *others, "pyparsing<3.3"]  # later ones warn about the oldest matplotlib


if __name__ == "__main__":
    extras = [r for name in sys.argv[1:] if name != "--oldest" for r in of_extra(name)]
    if "--oldest" in sys.argv:
        print(*oldest(extras), sep="\n")
    else:
        # Here JAX chooses its own jaxlib.
        build = [r for r in PYPROJECT["build-system"]["requires"] if not r.startswith("jaxlib")]
        print("cmake", "ninja", *build, *PROJECT["dependencies"], *extras, sep="\n")
