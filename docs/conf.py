"""Sphinx's settings for the manual; ``make docs`` builds it."""

import sys
from pathlib import Path

import optmodels

sys.path.insert(0, str(Path(__file__).parent))  # for offline.py

project, release = "optmodels", optmodels.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "offline"]
html_math_renderer = "mathml"
html_static_path, html_css_files = ["static"], ["math.css"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_default_options = {"members": True}
napoleon_use_ivar = True
add_module_names = False
html_theme, html_title, html_show_copyright = "furo", f"optmodels {release}", False
