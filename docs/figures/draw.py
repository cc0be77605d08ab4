"""Save the first figure that a page's own code draws: ``python docs/figures/draw.py [PAGE...]``."""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

from matplotlib import pyplot

FIGURES = Path(__file__).resolve().parent
CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def draw(page: str) -> None:
    """Run a page until it has made a figure."""
    namespace = {"__name__": "__main__"}
    for block in CODE.findall((FIGURES.parent / f"{page}.md").read_text()):
        with contextlib.redirect_stdout(io.StringIO()):
            exec(compile(block, page, "exec"), namespace)
        if pyplot.get_fignums():
            pyplot.figure(pyplot.get_fignums()[0]).savefig(FIGURES / f"{page}.png", dpi=100)
            pyplot.close("all")
            return
    sys.exit(f"{page}.md draws no figure.")


if __name__ == "__main__":
    pyplot.switch_backend("agg")
    pyplot.rcParams["figure.figsize"] = (7, 3.6)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        drawn = [picture.relative_to(FIGURES).with_suffix("") for picture in FIGURES.rglob("*.png")]
        for page in sys.argv[1:] or sorted(map(str, drawn)):
            draw(page)
