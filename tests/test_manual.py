"""The README, the docs and the notebooks run, and describe the code as it is."""

import ast
import graphlib
import re
import runpy

import jax
import nbformat
import pytest
from helpers import ROOT

import jaxpod

MANUAL = runpy.run_path(str(ROOT / "scripts" / "manual.py"))
NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]?\d+)?)")
LAYERS = ["_base", "_operators", "_models", "_pdes", "_objective", "_stepping", "_systems"]
LAYERS += [
    "_policies",
    "_steady",
    "_problem",
    "_simulation",
    "_reduction",
    "_optimiser",
    "_baselines",
]
LAYERS += ["hjb", "_laws", "_iteration", "_methods", "_margins"]
LAYERS += ["cases", "_files", "_interop", "_export", "_learning", "plots", "paper", "_cli"]


def agrees(found, stated):
    """To 1%, or to one unit of the last decimal place."""
    place = 10.0 ** -len(stated.partition(".")[2])
    return float(found) == pytest.approx(float(stated), rel=0.01, abs=1.01 * place * (place < 1))


def as_case(page):
    """Other tests solve problems like those of the slowest pages."""
    is_long = page.stem in ("parameters", "within-limits", "infinite-horizon", "family", "sensors")
    is_long |= page.stem in ("README", "from-a-file", "gradients", "flows", "simulator", "preview")
    is_long |= page.stem in ("jax-simulator", "field", "margins", "export", "rewards", "casadi")
    is_brief = page.stem in ("parameters", "field", "margins", "jax-simulator", "from-a-file")
    marks = [pytest.mark.long] * is_long + [pytest.mark.optimised(0)] * is_brief
    return pytest.param(page, id=page.stem, marks=marks)


@pytest.mark.parametrize("page", [as_case(page) for page in MANUAL["PAGES"]])
def test_the_examples_print_what_the_manual_says(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow" if "import exponax" in page.read_text() else "raise"):
        results = list(MANUAL["results"](page))
    for example, printed in results:
        found, stated = NUMBER.split(printed), NUMBER.split(example[2] or "")
        assert "".join(found[::2]).split() == "".join(stated[::2]).split()
        assert all(map(agrees, found[1::2], stated[1::2])), printed
    assert all(each.name in page.read_text() for each in tmp_path.glob("*.png"))


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_kept_with_its_pictures_and_is_small(path):
    """`make docs` runs it."""
    cells = nbformat.read(path, as_version=4).cells
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    assert any("image/png" in each.get("data", {}) for each in outputs)
    assert not [each for each in outputs if re.search(r"\.py:\d|Error", each.get("text", ""))]
    assert path.stat().st_size < 200_000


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
                assert parts[0] != "hjb" or LAYERS.index(layer) <= LAYERS.index("_problem"), path


def test_imports_go_one_way_within_the_regional_method():
    floors = ["specification", "preparation", "testing", "training", "limits", "finishing"]
    floors += ["checking", "design", "method", "retune"]
    for path in (folder := ROOT / "jaxpod" / "_methods" / "region").rglob("[a-z]*.py"):
        parts = path.relative_to(folder).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                assert floors.index(node.module.split(".")[0]) < floors.index(parts[0]), path


def test_the_iteration_names_no_feature():
    words = "limits?|guard|penalty|delays?|moves|preview|signals?|spline|targets?|set-points?"
    words += "|parameters|offsets?_free|finite set|infinite|field of|sensors?|filter"
    paths = list((ROOT / "jaxpod" / "_iteration").glob("*.py"))
    found = {path.name: re.findall(rf"(?i)\b(?:{words})\b", path.read_text()) for path in paths}
    assert paths and not any(found.values()), found


def test_each_class_has_a_name_of_its_own():
    texts = [path.read_text() for path in (ROOT / "jaxpod").rglob("*.py")]
    names = [name for text in texts for name in re.findall(r"(?m)^class (\w+)", text)]
    # What `read_system` returns was released under that name.
    assert {name for name in names if names.count(name) > 1} == {"System"}


def test_no_files_import_each_other_in_a_circle():
    def imported(path):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                for place in base, *(base / each.name for each in node.names):
                    yield place.with_suffix(".py")
                    if place not in path.parents:
                        yield place / "__init__.py"

    paths = set((ROOT / "jaxpod").rglob("*.py"))
    graph = {path: paths.intersection(imported(path)) for path in paths}
    assert any(graph.values()) and set(graphlib.TopologicalSorter(graph).static_order()) == paths


def test_the_manuals_code_fits_the_page():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        code = "".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
        assert not [line for line in code.splitlines() if len(line) > 80], page.name
