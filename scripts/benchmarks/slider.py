"""How long the second notebook takes to answer a slider, drawing included."""

import io
from functools import partial
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import nbformat

from .timing import header, once, row

NOTEBOOK = Path(__file__).parents[2] / "notebooks" / "2_the_paper.ipynb"
MOVES = {"threshold": 0.999, "diffusion": 0.01, "velocity": -1.5, "rank": 3}


def draw() -> None:
    plt.savefig(io.BytesIO(), format="png", bbox_inches="tight")
    plt.close()


def main() -> None:
    plt.switch_backend("Agg")
    cells = [cell.source for cell in nbformat.read(NOTEBOOK, 4).cells if cell.cell_type == "code"]
    with mock.patch("ipywidgets.interact") as interact, mock.patch.object(plt, "show", draw):
        exec("\n".join(cells[:2]), {})
        answer = interact.call_args.args[0]
        answer()
        header("Sliders", "Moved", "Seconds")
        for name, value in MOVES.items():
            row(f"{name} to {value}", once(partial(answer, **{name: value}))[0])
