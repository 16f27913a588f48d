"""Sphinx builds the site from the README and these pages. Neither needs the network."""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

import torch_fletcher

project, release = "torch_fletcher", torch_fletcher.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc, include_patterns = "README", ["README.md", "docs/*.md"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3

default_role, add_module_names, toc_object_entries_show_parents = "py:obj", False, "hide"
autodoc_member_order, autodoc_typehints, autodoc_inherit_docstrings = "bysource", "none", False
napoleon_use_ivar, napoleon_use_param = True, False

html_theme, html_title = "furo", f"{project} {release}"
html_math_renderer, html_show_copyright = "mathml", False

#: Where the topic of each former page is now.
MOVED = {
    "accelerators": "training-stacks.html#gpus",
    "api": "reference.html",
    "certificate": "solving.html#the-certificate",
    "choosing": "tutorial.html#choosing-a-method",
    "layer": "solving.html#gradients-through-a-solution",
    "own-constraint": "constraints.html#your-own-step",
    "sets": "inequalities.html",
    "sparse": "solving.html#large-sparse-problems",
}


def list_pages(_: Sphinx, name: str, source: list[str]) -> None:
    """Make the site's navigation from the README's tables of pages, captioned by their headers."""
    if name == root_doc:
        for caption, rows in re.findall(r"^\| (.+) \| Contents \|\n((?:\|.*\n)+)", source[0], re.M):
            pages = re.findall(r"^\| \[.*?\]\((docs/[\w-]+)\.md\) \|", rows, re.M)
            options = [":hidden:", f":caption: {caption}"]
            source[0] += "\n".join(["", "```{toctree}", *options, "", *pages, "```", ""])


def write_math(writer: Any, node: nodes.Element) -> None:
    """Browsers show MathML by themselves, with no script or font to fetch."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def write_redirects(app: Sphinx, error: Exception | None) -> None:
    for page, target in () if error else MOVED.items():
        refresh = f'<meta http-equiv="refresh" content="0; url={target}">'
        text = f'<!doctype html>{refresh}<a href="{target}">This page has moved.</a>\n'
        (app.outdir / "docs" / f"{page}.html").write_text(text, "utf-8")


def setup(app: Sphinx) -> None:
    app.connect("source-read", list_pages)
    app.connect("build-finished", write_redirects)
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))
