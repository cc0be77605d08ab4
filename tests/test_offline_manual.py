"""The built manual needs no network."""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent


def test_a_build_typesets_formulas_and_stops_at_what_another_host_would_serve(tmp_path):
    (tmp_path / "index.md").write_text(
        "# Page\n\n$$\n\\frac{a}{b}\n$$\n\n$\\nonsense$ [link](https://a.invalid/page)\n\n"
        '<script src="https://a.invalid/script.js"></script>\n\n'
        '<link rel="stylesheet" href="//a.invalid/style.css">\n'
    )
    site = tmp_path / "site"
    site.mkdir()
    (site / "fonts.css").write_text("@font-face { src: url('https://a.invalid/font.woff2') }")
    options = ["--quiet", "--fail-on-warning", "--conf-dir", ROOT / "docs", tmp_path, site]
    build = subprocess.run(
        [sys.executable, "-m", "sphinx", *options], capture_output=True, text=True, check=False
    )
    assert build.returncode == 1
    assert set(re.findall(r"loads (\S+) from another host", build.stderr)) == {
        "https://a.invalid/script.js",
        "//a.invalid/style.css",
        "https://a.invalid/font.woff2",
    }
    assert build.stderr.count("cannot be typeset") == 1
    assert "<mfrac><mi>a</mi><mi>b</mi></mfrac>" in (site / "index.html").read_text("utf-8")
