"""MkDocs hooks: run notebooks into pages, and set equations as MathML, which needs no script."""

import html
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbclient
import nbconvert
import nbformat
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)

# A live `interact` swallows its callback's errors, and can stall a kernel that has no browser.
PRELUDE = """
import functools, ipywidgets, tqdm.auto
ipywidgets.interact = lambda f, **sliders: f(
    **{name: each.value for name, each in sliders.items() if hasattr(each, "value")}
)
tqdm.auto.tqdm = lambda *_, bar=tqdm.auto.tqdm, **__: bar(disable=True)
"""


def executed(path: Path) -> tuple[str, dict[str, bytes]]:
    """The notebook as Markdown, and its figures by name."""
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(PRELUDE))
    nbclient.NotebookClient(notebook, timeout=600, extra_arguments=["--ip=127.0.0.1"]).execute()
    del notebook.cells[0]
    for output in (each for cell in notebook.cells for each in cell.get("outputs", [])):
        if output.get("name") == "stderr":  # A warning begins with a path of this machine.
            output.text = "".join(re.findall(r"\w+Warning: .*\n", output.text))
    text, resources = nbconvert.MarkdownExporter().from_notebook_node(
        notebook, {"unique_key": path.stem}
    )
    if not resources["outputs"]:
        raise RuntimeError(f"{path.name} drew no figure.")
    return text, resources["outputs"]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    with ThreadPoolExecutor(2) as pool:
        for path, (text, figures) in zip(NOTEBOOKS, pool.map(executed, NOTEBOOKS), strict=True):
            for name, content in ({f"{path.stem}.md": text} | figures).items():
                files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_content(text: str, **_: object) -> str:
    def as_mathml(match: re.Match) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return EQUATION.sub(as_mathml, text)
