import re
from pathlib import Path

import pytest

import optmodels as om

PAGE = (Path(__file__).parents[2] / "docs" / "api.md").read_text("utf-8")
LISTED = {word for code in re.findall("`(.*?)`", PAGE) for word in re.findall(r"\w+", code)}


@pytest.mark.parametrize(
    "module", ["", "data", "solvers", "likelihood", "distance", "games", "production"]
)
def test_the_api_page_lists_every_exported_name(module):
    exported = (getattr(om, module) if module else om).__all__
    assert set(exported) - LISTED == set()


@pytest.mark.parametrize("kind", [om.Result, om.Problem])
def test_the_api_page_lists_every_shared_member(kind):
    assert {name for name in dir(kind) if not name.startswith("_")} - LISTED == set()
