"""Running a page of the manual."""

import contextlib
import io
import re
from pathlib import Path

from matplotlib import pyplot

import optmodels

DOCS = Path(__file__).parent.parent / "docs"
CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
OUTPUT = re.compile(r"^```\n\n```text\n(.*?)^```", re.DOTALL | re.MULTILINE)  # right below its code


def run_page(page):
    """Run a page's code, check that it prints what the page shows, and return its variables."""
    namespace = {"__name__": "__main__"}
    with contextlib.redirect_stdout(io.StringIO()) as stream:
        for block in CODE.findall(page.read_text()):
            exec(compile(block, page.name, "exec"), namespace)
    pyplot.close("all")
    assert namespace["om"] is optmodels
    printed = " ".join(stream.getvalue().split())
    for block in OUTPUT.findall(page.read_text()):
        shown = " ".join(block.split())
        assert shown in printed, f"{page.name} shows\n{block}but prints\n{stream.getvalue()}"
    return namespace
