"""MkDocs hooks: run notebooks into pages, and set equations as MathML, which needs no script."""

import html
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbconvert
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from run_notebooks import NOTEBOOKS, executed

EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def as_page(path: Path) -> tuple[str, dict[str, bytes]]:
    """Run a notebook afresh, and give it as Markdown, with its figures by name."""
    text, resources = nbconvert.MarkdownExporter().from_notebook_node(
        executed(path), {"unique_key": path.stem}
    )
    if not resources["outputs"]:
        raise RuntimeError(f"{path.name} drew no figure.")
    return text, resources["outputs"]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    with ThreadPoolExecutor(2) as pool:
        for path, (text, figures) in zip(NOTEBOOKS, pool.map(as_page, NOTEBOOKS), strict=True):
            for name, content in ({f"{path.stem}.md": text} | figures).items():
                files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_content(text: str, **_: object) -> str:
    def as_mathml(match: re.Match) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return EQUATION.sub(as_mathml, text)
