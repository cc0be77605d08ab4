"""The code in the manual and the docstrings runs. test_gallery.py runs the gallery's."""

import doctest
import importlib
import pkgutil
import re
import shlex
import warnings

import pytest

import optmodels
import optmodels_solvers
from manual import CODE, DOCS, run_page
from optmodels.cli.main import main

PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
# Any other warning is an error. These pages show the one named.
SHOWN = {
    "proxies.md": r"There are \d+ roots",
    "cdm.md": ".*instruments of '.*' are weak",
    "likelihood.md": "There are several optima",
}


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if CODE.search(p.read_text())], ids=lambda p: p.name
)
def test_a_page_runs(page):
    if page.name in SHOWN:
        warnings.filterwarnings("ignore", SHOWN[page.name], optmodels.OptModelsWarning)
    run_page(page)


def test_the_command_line_examples_run(tmp_path):
    text = (DOCS / "command_line.md").read_text()
    commands = re.findall(r"^```sh\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    for at, spec in enumerate(re.findall(r"^```toml\n(.*?)^```", text, re.DOTALL | re.MULTILINE)):
        (tmp_path / f"{at}.toml").write_text(spec)
        commands.append(f"optmodels run {at}.toml")
    assert len(commands) > 3
    for command in commands:
        program, *arguments = shlex.split(command.replace("\\\n", ""))
        if program == "python":
            exec(arguments[1])
        else:
            assert (program, main(arguments)) == ("optmodels", 0)


def test_docstrings():
    results = [
        doctest.testmod(importlib.import_module(module.name))
        for package in (optmodels, optmodels_solvers)
        for module in pkgutil.walk_packages(package.__path__, package.__name__ + ".")
        if not module.name.endswith("__main__")
    ]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0


def test_links_lead_somewhere():
    for page in [*PAGES, *DOCS.glob("gallery/*.md")]:
        for target in re.findall(r"\]\((?!https?:|#)([\w./-]+)[^)]*\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
