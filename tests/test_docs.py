"""The manual's code runs, its links lead somewhere, and it covers the public names."""

import re

import pytest

import torch_fletcher
from torch_fletcher import FletcherOptimizer, Result
from torch_fletcher.interop.dispatch import METHODS

from .helpers import ROOT

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
CODE = {
    name: blocks
    for name, path in PAGES.items()
    if (blocks := re.findall(r"```python\n(.*?)```", path.read_text("utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("page", CODE)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace, checked = {}, 0
    for block in CODE[page]:
        exec(block, namespace)
        if isinstance(optimizer := namespace.pop("optimizer", None), FletcherOptimizer):
            assert optimizer.violation() <= optimizer.defaults["radius"]
            namespace["optimizer"], checked = optimizer, checked + 1
        if isinstance(result := namespace.get("result"), Result):
            assert result.success
            checked += 1
    assert checked or any("\nassert " in block for block in CODE[page])


@pytest.mark.parametrize("page", PAGES)
def test_links_resolve(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", PAGES[page].read_text("utf-8"))
    assert [target for target in targets if not (PAGES[page].parent / target).exists()] == []


def test_each_page_is_in_one_of_the_readmes_tables():
    """The site's navigation is made from those tables."""
    listed = re.findall(
        r"^\| \[.*?\]\(docs/(.*?)\) \|", PAGES["README.md"].read_text("utf-8"), re.M
    )
    assert sorted(listed) == sorted(set(PAGES) - {"README.md"})


def test_each_former_page_redirects_to_a_heading():
    moved = re.findall(r'"([\w-]+)\.html#?(.*)",', (ROOT / "docs" / "conf.py").read_text("utf-8"))
    assert len(moved) >= 8
    for page, anchor in moved:
        text = PAGES[f"{page}.md"].read_text("utf-8").lower()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in text


def test_the_reference_has_every_public_name():
    listed = re.findall(
        r"\.\. auto\w+:: (?:[\w.]+\.)?(\w+)", PAGES["reference.md"].read_text("utf-8")
    )
    assert set(listed) == {*torch_fletcher.__all__, *torch_fletcher.nn.__all__}


def test_every_name_option_and_status_is_documented():
    options = [option for kind in METHODS.values() for option in getattr(kind, "options", ())]
    pages = "reference.md", "troubleshooting.md"
    api, help_page = (PAGES[name].read_text("utf-8") for name in pages)
    assert [name for name in torch_fletcher.__all__ + options if f"`{name}" not in api] == []
    assert [status for status in torch_fletcher.Status if status.name not in help_page] == []
