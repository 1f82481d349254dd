"""Copies HPIPM and BLASFEO under private names. See PrivateHpipm.cmake.

Usage: copy_privately.py LIBRARY_FOLDER OUTPUT_FOLDER
"""

import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

LIBRARIES = ("blasfeo", "hpipm")
PREFIX = "diffmpc_"
NEEDED = ("d_ocp_qp_fact_kkt_step", "d_ocp_qp_ipm_arg_set_t0_min")


def run(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def exported(library: Path) -> set[str]:
    flags = ["-gU"] if sys.platform == "darwin" else ["-D", "--defined-only"]
    names = {line.split()[-1] for line in run("nm", *flags, library).splitlines()}
    if sys.platform == "darwin":
        return {name.removeprefix("_") for name in names}
    return {name for name in names if not name.startswith("_")}


def rename_on_linux(copies: dict[str, Path], symbols: list[str], folder: Path) -> None:
    beside_python = Path(sysconfig.get_path("scripts"), "patchelf")
    patchelf = beside_python if beside_python.exists() else "patchelf"
    renaming = folder / "symbols.txt"
    renaming.write_text("".join(f"{name} {PREFIX}{name}\n" for name in symbols))
    for copy in copies.values():
        for needed in run(patchelf, "--print-needed", copy).split():
            if needed.startswith("libblasfeo"):
                run(patchelf, "--replace-needed", needed, copies["blasfeo"].name, copy)
        run(patchelf, "--set-soname", copy.name, copy)
        run(patchelf, "--set-rpath", "$ORIGIN", copy)
        run(patchelf, "--rename-dynamic-symbols", renaming, copy)


def rename_on_macos(copies: dict[str, Path]) -> None:
    for copy in copies.values():
        run("install_name_tool", "-id", f"@rpath/{copy.name}", copy)
        for line in run("otool", "-L", copy).splitlines()[1:]:
            if "libblasfeo" in (needed := line.split()[0]):
                private = f"@loader_path/{copies['blasfeo'].name}"
                run("install_name_tool", "-change", needed, private, copy)
        run("codesign", "--force", "--sign", "-", copy)


def main(source: Path, output: Path, scratch: Path) -> None:
    suffix = ".dylib" if sys.platform == "darwin" else ".so"
    copies = {name: scratch / f"lib{PREFIX}{name}{suffix}" for name in LIBRARIES}
    for name, copy in copies.items():
        shutil.copyfile(source / f"lib{name}{suffix}", copy)
    symbols = sorted(set().union(*map(exported, copies.values())))
    if not set(NEEDED) <= set(symbols):
        sys.exit(f"The HPIPM in {source} is too old: it must export {' and '.join(NEEDED)}.")

    if sys.platform == "darwin":
        rename_on_macos(copies)
        symbols = []
    else:
        rename_on_linux(copies, symbols, scratch)
    header = scratch / "private_names.h"
    used = (name for name in symbols if name.startswith(("blasfeo_", "d_ocp_qp")))
    header.write_text("".join(f"#define {name} {PREFIX}{name}\n" for name in used))

    output.mkdir(parents=True, exist_ok=True)
    for made in (*copies.values(), header):
        target = output / made.name
        if not target.exists() or target.read_bytes() != made.read_bytes():  # or all is rebuilt
            shutil.copyfile(made, target)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]), Path(sys.argv[2]), Path(folder))
