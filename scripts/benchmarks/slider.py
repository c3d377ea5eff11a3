"""How long the notebooks take to answer a slider."""

import io
from functools import partial
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import nbformat
import numpy as np

from .timing import header, once, race, row

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
MOVES = {"threshold": 0.999, "diffusion": 0.01, "velocity": -1.5, "rank": 3}


def draw() -> None:
    plt.savefig(io.BytesIO(), format="png", bbox_inches="tight")
    plt.close()


def executed(name: str, *indices: int) -> dict:
    """Run some of a notebook's code cells, and return the names that they define."""
    cells, names = nbformat.read(NOTEBOOKS / f"{name}.ipynb", 4).cells, {}
    sources = [cell.source for cell in cells if cell.cell_type == "code"]
    exec("\n".join(sources[index] for index in indices), names)
    return names


def main() -> None:
    plt.switch_backend("Agg")
    header("Sliders", "Moved", "Seconds")
    with mock.patch("ipywidgets.interact") as interact, mock.patch.object(plt, "show", draw):
        executed("2_the_paper", 0, 1)
        answer = interact.call_args.args[0]
        answer()
        for name, value in MOVES.items():
            row(f"The paper's {name}, with drawing", once(partial(answer, **{name: value}))[0])
        answer = partial(
            executed("4_sweeps_and_design", 0, -1)["closed_loop"], np.array([0.04, 1.2, 0.1])
        )
        row("A parameter of one solve, drawing aside", race({"": answer}, 3)[0][""])
