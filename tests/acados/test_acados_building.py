"""Where generated code goes, what is printed, and how acados and our libraries get along."""

import gc
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import acados_cases as cases
import pytest
from acados_helpers import acados, build

import jax_diffmpc as dm


@pytest.fixture
def folders(tmp_path, monkeypatch):
    """An empty working directory and an empty folder for temporary files."""
    working, temporary = tmp_path / "working", tmp_path / "temporary"
    working.mkdir()
    temporary.mkdir()
    monkeypatch.chdir(working)
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    return working, temporary


def test_a_build_is_quiet_and_leaves_nothing(folders, capfd):
    solver = build(cases.euler())
    assert solver.solve() == 0
    del solver
    gc.collect()
    assert capfd.readouterr() == ("", "")
    assert [list(folder.iterdir()) for folder in folders] == [[], []]


def test_a_failed_build_shows_the_compiler(folders):
    acados_ocp = cases.euler()
    options = getattr(acados_ocp, "code_gen_options", acados_ocp.solver_options)
    options.ext_fun_compile_flags = "-fno-such-flag"
    with pytest.raises(RuntimeError, match=r"(?s)did not compile.*error.*no-such-flag"):
        dm.acados.build(acados_ocp)
    assert Path.cwd() == folders[0]
    assert [list(folder.iterdir()) for folder in folders] == [[], []]


def test_a_directory_never_gives_a_stale_solver(tmp_path):
    solver, changed = build(cases.euler(), tmp_path), cases.euler()
    changed.cost.W = 2 * changed.cost.W
    with pytest.raises(ValueError, match="still in use"):
        build(changed, tmp_path)
    assert solver.solve() == 0
    before = solver.get_cost()
    del solver
    solver = build(changed, tmp_path)
    assert solver.solve() == 0
    assert solver.get_cost() > 1.5 * before
    assert list(tmp_path.glob("acados_solver_*.c"))


BOTH_SOLVERS = """
import ctypes, sys
if len(sys.argv) > 1:
    for name in "blasfeo", "hpipm", "acados":
        ctypes.CDLL(f"lib{name}.so", mode=ctypes.RTLD_GLOBAL)
import jax, jax_diffmpc as dm
jax.config.update("jax_enable_x64", True)
import acados_cases as cases, acados_helpers as helpers
ocp = dm.acados.from_ocp(cases.hard_rows())
solution = dm.MPC(ocp, qp_solver="hpipm", tol=1e-9)(cases.X0)
helpers.assert_same_solution(helpers.build(cases.hard_rows()), solution)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it uses Linux's loader")
@pytest.mark.parametrize("order", [["acados first"], []])
def test_both_hpipms_in_one_process(order):
    paths = [Path(__file__).parent, Path(dm.__file__).parents[1], os.environ.get("PYTHONPATH", "")]
    environment = os.environ | {
        "LD_LIBRARY_PATH": os.path.join(acados.get_acados_path(), "lib"),
        "PYTHONPATH": os.pathsep.join(map(str, paths)),
    }
    subprocess.run([sys.executable, "-c", BOTH_SOLVERS, *order], env=environment, check=True)
