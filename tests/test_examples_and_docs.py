"""Every example, and every Python block of the manual, runs as written in an empty folder."""

import importlib
import re
import runpy
import sys
from contextlib import contextmanager
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

from denoise.files.formats import FORMATS
from denoise.methods import METHODS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = ["descent", "chaos", "eit", "operators", "penalties", "preconditioners", "problems"]
BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)


def text(page):
    return page.read_text(encoding="utf-8")


def blocks(page):
    return BLOCK.findall(text(page))


@contextmanager
def tables_put_back():
    """The manual adds a method and a format, which other tests must not meet."""
    formats, methods = FORMATS.copy(), METHODS.copy()
    try:
        yield
    finally:
        FORMATS[:] = formats
        METHODS.clear()
        METHODS.update(methods)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_an_example_makes_a_table_or_a_figure(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script), "--small"])
    runpy.run_path(str(script), run_name="__main__")
    plt.close("all")
    assert capsys.readouterr().out or any(tmp_path.iterdir())


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda path: path.name)
def test_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    with tables_put_back():
        for block in blocks(page):
            exec(block, names)
    assert len(names) > 2


def test_the_walk_throughs_run_and_make_the_pictures_that_they_show(tmp_path):
    maker = runpy.run_path(str(ROOT / "docs/pictures/make.py"))
    results = maker["walk_through"](tmp_path)
    shown = re.findall(r"pictures/(\w+)\.jpg", text(ROOT / "docs/walkthroughs.md"))
    assert sorted(f"{name}_plot.png" for name in shown) == sorted(p.name for p in results.glob("*_plot.png"))
    section = np.genfromtxt(results / "line_resistivity.csv", delimiter=",", names=True)
    assert section["x"][section["resistivity"].argmax()] == pytest.approx(24, abs=2)  # the cavity
    assert section["x"][section["resistivity"].argmin()] == pytest.approx(54, abs=5)  # the clay


@pytest.mark.parametrize("heading", ["Adding a method", "Adding a format"])
def test_an_addition_takes_under_20_lines(heading):
    section = text(ROOT / "docs/method.md").split(f"\n## {heading}\n")[1].split("\n## ")[0]
    (block,) = BLOCK.findall(section)
    lines = block.splitlines()
    assert len(lines) < 20 and lines[-1].startswith("assert ")


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", text(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(path), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("module", ["denoise", "inverse", *(f"inverse.{name}" for name in MODULES)])
def test_every_public_name_is_in_the_manual(module):
    manual = "".join(map(text, PAGES))
    names = importlib.import_module(module).__all__
    assert [name for name in names if not re.search(rf"\b{name}\b", manual)] == []
