"""The manual's code runs, its links lead somewhere, and its reference is complete."""

import dataclasses
import importlib.util
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jax_diffmpc as dm
from jax_diffmpc.acados.loading import import_acados

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(
        re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    )


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path):
    """In a process of its own, so with JAX's default settings."""
    if page.name == "acados.md":
        try:
            import_acados()
        except ImportError:
            pytest.skip("acados is not installed")
    environment = os.environ | {"MPLBACKEND": "Agg"}
    if page.name == "pytorch.md":
        if importlib.util.find_spec("torch") is None:
            pytest.skip("torch is not installed")
        shutil.copy(ROOT / "examples" / "pytorch_layer.py", tmp_path)
    command = [sys.executable, "-c", code_of(page)]
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]+)#?([^)]*)\)", prose):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[`.]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_first_example_is_short():
    assert 0 < len(code_of(ROOT / "README.md").splitlines()) <= 25


def test_every_name_option_and_status_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text()
    options = [field.name for field in dataclasses.fields(dm.MPC) if field.kw_only]
    assert [name for name in (*dm.__all__, *options) if name not in reference] == []
    remedies = (ROOT / "docs" / "troubleshooting.md").read_text()
    assert [status for status in dm.Status if f"`{status.name}`" not in remedies] == [
        dm.Status.SUCCESS
    ]
