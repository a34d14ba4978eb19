"""Sphinx's settings for the site, which `make docs` builds. Its first page is the README."""

import re
from pathlib import Path

import rvdask
from rvdask.options import OPTIONS

project = "rvdask"
release = rvdask.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3

default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_custom_sections = [
    (f"Options for {group.lower()}", "params_style")
    for group in sorted({o.group for o in OPTIONS.values()})
]
napoleon_use_ivar = True
napoleon_use_rtype = False
python_maximum_signature_line_length = 100


def readme_as_index(app, name, source):
    """Give the index the README's text, and a table of contents for each part in its last table."""
    if name != "index":
        source[0] = source[0].replace("../README.md#", "index.md#")
        return
    readme = (Path(app.srcdir).parent / "README.md").read_text(encoding="utf-8")
    lines = [re.sub(r"\]\((?!https?:|#)", "](../", readme).replace("](../docs/", "](")]
    for part, links in re.findall(r"^\| \*\*(.*?)\*\* \|(.*)", readme, re.M):
        pages = re.findall(r"\]\(docs/([\w/-]+)\.\w+\)", links)
        lines += ["```{toctree}", ":hidden:", f":caption: {part}", *pages, "```"]
    source[0] = "\n".join(lines)


def setup(app):
    app.connect("source-read", readme_as_index)
