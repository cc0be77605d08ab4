"""The code in the manual, the examples and the docstrings runs."""

import doctest
import importlib
import pkgutil
import re
import runpy
import shlex
import warnings
from pathlib import Path

import pytest

import optmodels
import optmodels_solvers
from optmodels.cli.main import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
OUTPUT = re.compile(r"^```\n\n```text\n(.*?)^```", re.DOTALL | re.MULTILINE)  # right below its code
# Any other warning is an error. These pages show the one named.
SHOWN = {
    "proxies.md": r"There are \d+ roots",
    "cdm.md": ".*instruments of '.*' are weak",
    "likelihood.md": "There are several optima",
    "distance.md": "The S set of .factor. is empty",
}


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if CODE.search(p.read_text())], ids=lambda p: p.name
)
def test_a_page_runs(page, capsys):
    if page.name in SHOWN:
        warnings.filterwarnings("ignore", SHOWN[page.name], optmodels.OptModelsWarning)
    namespace = {"__name__": "__main__"}
    for block in CODE.findall(page.read_text()):
        exec(compile(block, page.name, "exec"), namespace)
    assert namespace["om"] is optmodels
    printed = " ".join(capsys.readouterr().out.split())
    for block in OUTPUT.findall(page.read_text()):
        assert " ".join(block.split()) in printed


def test_the_command_line_examples_run(tmp_path):
    text = (ROOT / "docs" / "command_line.md").read_text()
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


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_an_example_runs(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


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
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:|#)([\w./-]+)[^)]*\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
