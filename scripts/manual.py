"""Run the manual's examples, and rewrite the printed results and the figures that it shows.

Usage: python scripts/manual.py [PAGE ...]

A `python` block that is followed by a `text` block must print that text. The tests check it.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import matplotlib.pyplot as plt

ROOT = Path(__file__).resolve().parent.parent
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.S)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if EXAMPLE.search(page.read_text())
]


def results(page: Path) -> Iterator[tuple[re.Match, str]]:
    """Each example of a page, and what it prints when run in the current folder."""
    names: dict = {}
    for example in EXAMPLE.finditer(page.read_text()):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example[1], names)
        plt.close("all")
        yield example, printed.getvalue()


def refresh(page: Path) -> None:
    text = page.read_text()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for example, printed in reversed(list(results(page))):
            shown = f"\n\n```text\n{printed}```" * bool(printed)
            text = (
                f"{text[: example.start()]}```python\n{example[1]}```{shown}{text[example.end() :]}"
            )
        for figure in Path().glob("*.png"):
            shutil.copy(figure, ROOT / "docs" / "figures")
    page.write_text(text)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plt.switch_backend("Agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(page)
