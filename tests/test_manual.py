"""The README, the docs and the notebooks run, and describe the code as it is."""

import ast
import re

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest
from helpers import ROOT

import jaxpod

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = {page.name: re.findall(r"```python\n(.*?)```", page.read_text(), re.S) for page in PAGES}
LAYERS = ["_base", "_problem", "_reduction", "_baselines", "hjb", "_methods"]
LAYERS += ["_interop", "cases", "_files", "plots", "paper", "_cli"]

# A live `interact` swallows its callback's errors, and can stall a kernel that has no browser.
CALL_SLIDERS_ONCE = """
import ipywidgets
ipywidgets.interact = lambda f, **sliders: f(**{k: s.value for k, s in sliders.items()})
"""


@pytest.mark.parametrize("page", [name for name, blocks in CODE.items() if blocks])
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(CODE[page]), {})
    plt.close("all")
    printed = capsys.readouterr().out
    assert printed and "nan" not in printed


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_the_notebooks_run(path):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "Commit it without outputs."
    notebook.cells.insert(0, nbformat.v4.new_code_cell(CALL_SLIDERS_ONCE))
    nbclient.NotebookClient(notebook, timeout=200, extra_arguments=["--ip=127.0.0.1"]).execute()
    outputs = [each for cell in notebook.cells for each in cell.get("outputs", [])]
    assert any("image/png" in each.get("data", {}) for each in outputs)


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text()
    for module in jaxpod, jaxpod.cases, jaxpod.hjb, jaxpod.paper, jaxpod.plots:
        assert not [name for name in module.__all__ if not re.search(rf"[`.]{name}\b", reference)]


def test_imports_go_one_way():
    for path in (ROOT / "jaxpod").rglob("*.py"):
        parts = path.relative_to(ROOT / "jaxpod").with_suffix("").parts
        if parts[0] not in LAYERS:
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                layer = (node.module or node.names[0].name).split(".")[0]
                assert LAYERS.index(layer) < LAYERS.index(parts[0]), path
                assert parts[0] != "hjb" or layer in ("_base", "_problem"), path
