"""This checkout against an earlier commit: a solve and its gradient, on one thread.

The commit is built once, under results/. Both run this checkout's problems, in alternating runs.
"""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import report
from benchmarks.harness.cache import RESULTS
from benchmarks.harness.runner import CASES
from jax_diffmpc.native import core

ROOT = RESULTS.parent
_SHORTEST_RACE = 3  # seconds


def built(revision: str) -> Path:
    """A folder with that commit's package in it."""
    name = subprocess.check_output(["git", "rev-parse", "--short", revision], cwd=ROOT, text=True)
    folder = RESULTS / "commits" / f"{name.strip()}-{core.instruction_set}"
    if not (folder / "installed").exists():
        shutil.rmtree(folder, ignore_errors=True)
        (folder / "source").mkdir(parents=True)
        archive = subprocess.check_output(["git", "archive", revision], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder / "source", check=True)
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"]
        install += ["--no-build-isolation", "--target", folder / "installed", folder / "source"]
        setting = f"--config-settings=cmake.define.DIFFMPC_INSTRUCTION_SETS={core.instruction_set}"
        subprocess.run([*install, setting], check=True)
    return folder / "installed"


class Runner:
    """A process of `benchmarks.harness.runner`. Without a `package`, it uses this checkout's."""

    def __init__(self, package: Path | None) -> None:
        # -S keeps out the editable install's import hook, and -P the working folder.
        flags, paths = [], [ROOT]
        if package:
            flags, paths = ["-S", "-P"], [package, ROOT, Path(sysconfig.get_path("purelib"))]
        self.process = subprocess.Popen(
            [sys.executable, *flags, "-m", "benchmarks.harness.runner"],
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, paths))},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def ask(self, request: str = "") -> Any:
        """A case's name sets it up. An empty request times it."""
        print(request, file=self.process.stdin, flush=True)
        if not (answer := self.process.stdout.readline()):
            raise RuntimeError("A runner has ended. Its error is above.")
        return json.loads(answer)


def measure(case: str, runners: dict[str, Runner], rounds: int) -> report.Row:
    then, now = (runner.ask(case) for runner in runners.values())
    pairs, end = [], time.perf_counter() + _SHORTEST_RACE
    while len(pairs) < rounds or time.perf_counter() < end:
        # The first of two runs meets the caches that the rival left.
        pairs.append([min(runner.ask(), runner.ask()) for runner in runners.values()])
    old, new = np.transpose(pairs)
    same = np.logical_and(then["solved"], now["solved"])
    same &= np.isclose(then["u0"], now["u0"], rtol=1e-4, atol=1e-5).all(axis=1)
    same &= np.isclose(then["slopes"], now["slopes"], rtol=1e-3, atol=1e-5)
    return {
        "Problem": now["name"],
        "Batch": same.size,
        "Then, ms": report.ms(np.median(old)),
        "Now, ms": report.ms(np.median(new)),
        "Gain": report.ratio(np.median(old / new), 1),
        "First gradient then, s": report.figure(then["seconds"]),
        "Now, s": report.figure(now["seconds"]),
        "Solved then": sum(then["solved"]),
        "Now": sum(now["solved"]),
        "Same answer": same.sum(),
    }


def main() -> None:
    parser = report.command(__doc__, rounds=3)
    parser.add_argument("revision", help="any name that git knows, such as HEAD~1")
    parser.add_argument("--problems", nargs="+", choices=CASES, default=list(CASES), metavar="NAME")
    arguments = parser.parse_args()
    runners = {"then": Runner(built(arguments.revision)), "now": Runner(None)}
    with runners["then"].process, runners["now"].process:
        for runner in runners.values():
            runner.ask("loose_lqr")  # both have started before anything is timed
        cases = report.progress(arguments.problems, "Racing")
        rows = [measure(case, runners, arguments.rounds) for case in cases]
    report.print_machine("one thread")
    note = "A gain is the median over alternating runs. A first gradient includes the build."
    report.print_table(f"Solve and gradient, against {arguments.revision}", rows, note)


if __name__ == "__main__":
    main()
