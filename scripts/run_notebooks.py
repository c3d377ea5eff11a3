"""Run the notebooks, and keep what they show, so that a git host can show it too.

Usage: python scripts/run_notebooks.py [NOTEBOOK ...]
"""

import re
import sys
from pathlib import Path

import nbclient
import nbformat

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))

# A live `interact` swallows its callback's errors, and can stall a kernel that has no browser.
PRELUDE = """
%config InlineBackend.print_figure_kwargs = {"bbox_inches": "tight", "dpi": 72}
import functools, ipywidgets, tqdm.auto
ipywidgets.interact = lambda f, **sliders: f(
    **{name: each.value for name, each in sliders.items() if hasattr(each, "value")}
)
tqdm.auto.tqdm = lambda *_, bar=tqdm.auto.tqdm, **__: bar(disable=True)
"""


def executed(path: Path) -> nbformat.NotebookNode:
    """Run a notebook with each slider at its first value. Nothing of the machine is kept."""
    notebook = nbformat.read(path, as_version=4)
    metadata = dict(notebook.metadata)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(PRELUDE))
    options = {"extra_arguments": ["--ip=127.0.0.1"], "record_timing": False}
    nbclient.NotebookClient(notebook, timeout=600, **options).execute()
    del notebook.cells[0]
    for count, cell in enumerate((x for x in notebook.cells if x.cell_type == "code"), 1):
        for output in cell.outputs:
            if output.get("name") == "stderr":  # A warning begins with a path.
                output.text = "".join(re.findall(r"\w+Warning: .*\n", output.text))
            if "execution_count" in output:
                output.execution_count = count
        cell.execution_count = count
        cell.outputs = [each for each in cell.outputs if each.get("text") != ""]
    notebook.metadata = nbformat.from_dict(metadata)
    return notebook


if __name__ == "__main__":
    for path in [Path(name) for name in sys.argv[1:]] or NOTEBOOKS:
        nbformat.write(executed(path), path)
