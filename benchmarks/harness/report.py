"""A command's arguments and its Markdown output."""

import argparse
import contextlib
import ctypes
import os
import platform
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

import jax
from tqdm import tqdm

from jax_diffmpc.native import core

Item = TypeVar("Item")
Row = Mapping[str, object]


def count(text: str) -> int:
    """The type of an argument that must be at least 1."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, but got {text}")
    return int(text)


def command(description: str | None, *, rounds: int | None = 5) -> argparse.ArgumentParser:
    """Also turns on float64, which the peers use."""
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    if rounds is not None:
        text = "how many timed runs each median is of (default: %(default)s)"
        parser.add_argument("--rounds", type=count, default=rounds, help=text)
    return parser


def progress(items: Sequence[Item], label: str) -> Iterable[Item]:
    return tqdm(items, desc=label, leave=False, disable=None)


def processor(field: str) -> str | None:
    """An entry of Linux's description of the first core."""
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            name, _, value = line.partition(":")
            if name.strip() == field:
                return value.strip()
    return None


def print_machine(*peers: str) -> None:
    name = processor("model name") or platform.machine()
    print(", ".join([name, f"{core.instruction_set} kernels", f"JAX {jax.__version__}", *peers]))


def print_table(title: str, rows: Sequence[Row], note: str = "") -> None:
    """The keys are the headings. A row may leave some out."""
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    lines = [headings, *([str(row.get(heading, "")) for heading in headings] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    print(f"\n### {title}\n")
    for first, *others in lines:
        cells = [first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]
        print(f"| {' | '.join(cells)} |")
    print(f"\n{note}" if note else "", flush=True)


def figure(value: float) -> str:
    """Three significant digits, without an exponent for large values."""
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}".rstrip(".")


def ms(seconds: float) -> str:
    return figure(1e3 * seconds)


def us(seconds: float) -> str:
    return figure(1e6 * seconds)


def ratio(slow: float, fast: float) -> str:
    return f"{figure(slow / fast)}x"


@contextlib.contextmanager
def silence() -> Iterator[None]:
    """Peers print their failures, also from C, which would break up the tables."""
    sys.stdout.flush()
    saved = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)
