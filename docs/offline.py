"""A Sphinx extension that keeps the built manual whole without a network.

TeX becomes MathML during the build, which browsers typeset themselves. A page or stylesheet that
loads anything from another host gets a warning, at which ``make docs`` stops.
"""

import re
from html.parser import HTMLParser
from pathlib import Path

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

LOGGER = logging.getLogger(__name__)
ELSEWHERE = re.compile(r"(?:https?:)?//[^\s\"'),]+", re.IGNORECASE)
# What a stylesheet or a script within a page fetches.
FETCH = re.compile(r"""(?:url\(|\bimport\s*\(?|\bfrom|\bfetch\()\s*["']?([^\s"')]+)""")


def typeset(translator: HTML5Translator, node: nodes.math | nodes.math_block) -> None:
    """Write a formula as MathML."""
    display = isinstance(node, nodes.math_block)
    try:
        mathml = LatexToMathML().convert_with_local_state(node.astext(), displaystyle=display)
    except LatexError as error:
        LOGGER.warning("This formula cannot be typeset: %s", error, location=node)
        raise nodes.SkipNode from error
    if display:
        mathml = f"{translator.starttag(node, 'div', CLASS='math')}{mathml}</div>\n"
    translator.body.append(mathml)
    raise nodes.SkipNode


class Loads(HTMLParser):
    """The addresses that a page loads. A link that the reader may follow is not among them."""

    def __init__(self, page: str) -> None:
        super().__init__()
        self.addresses: list[str] = []
        self.feed(page)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        for name, value in attrs:
            if name in ("src", "srcset", "data", "poster") or (name == "href" and tag != "a"):
                self.addresses += (value or "").split()
            elif name == "style":
                self.addresses += FETCH.findall(value or "")

    def handle_data(self, data: str) -> None:
        if self.cdata_elem in ("script", "style"):
            self.addresses += FETCH.findall(data)


def warn_of_other_hosts(app: Sphinx, exception: Exception | None) -> None:
    """Warn of each address on another host that the built site loads."""
    site = Path(app.outdir)
    for file in [*site.rglob("*.html"), *site.rglob("*.css")]:
        text = file.read_text(encoding="utf-8")
        addresses = Loads(text).addresses if file.suffix == ".html" else FETCH.findall(text)
        for address in filter(ELSEWHERE.match, addresses):
            LOGGER.warning("%s loads %s from another host.", file.relative_to(site), address)


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the renderer ``"mathml"`` and the check."""
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
    app.connect("build-finished", warn_of_other_hosts)
    return {"parallel_read_safe": True}
