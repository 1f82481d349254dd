"""The code of the released manual still runs. Never edit manual/, which holds its Python blocks."""

from pathlib import Path

import pytest
import test_docs

FROZEN = sorted(Path(__file__).with_name("manual").glob("*.md"))


@pytest.mark.parametrize("page", FROZEN, ids=lambda page: page.name)
def test_the_released_code_runs(page, tmp_path):
    code = test_docs.code_of(page)
    assert code
    # test_docs.py runs today's pages, so only code that none of them starts with is run here.
    if not any(test_docs.code_of(today).startswith(code) for today in test_docs.PAGES):
        test_docs.test_the_code_runs(page, tmp_path)
