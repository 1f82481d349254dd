"""Without acados, the package imports, and each call says how to get it."""

import importlib.util
import sys

import pytest

import jax_diffmpc as dm

CALLS = [
    dm.acados.import_acados,
    dm.acados.Solver,
    lambda: dm.acados.from_ocp(None),
    lambda: dm.acados.to_ocp(None),
    lambda: dm.acados.build(None),
]


@pytest.fixture(autouse=True)
def no_acados(monkeypatch):
    monkeypatch.delitem(sys.modules, "acados_template", raising=False)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    monkeypatch.delenv("JAX_DIFFMPC_ACADOS", raising=False)


@pytest.mark.parametrize("call", CALLS)
def test_the_error_says_how_to_get_acados(call):
    with pytest.raises(ImportError, match=r"comma-deps-acados.*JAX_DIFFMPC_ACADOS=DIR"):
        call()


def test_a_folder_without_the_wheel(monkeypatch, tmp_path):
    monkeypatch.setenv("JAX_DIFFMPC_ACADOS", str(tmp_path))
    with pytest.raises(ImportError, match="acados_template does not exist"):
        dm.acados.import_acados()
