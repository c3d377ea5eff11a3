"""The comparison with the published numbers, and the six figures."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import plots
from .._base import checks
from .._base.progress import progress_bar
from .._files.paths import PathLike, output_folder, writing
from ._experiments import Experiment, run_experiment
from ._problems import NAMES

_PUBLISHED: dict[str, dict[str, Any]] = {
    "example": {},
    "test1": {"seconds": 1800},
    "test2": {
        "seconds": 1800,
        "pod_lqr": {"l1": 0.0221, "l2": 0.0172},
        "pod_hjb": {"l1": 0.0204, "l2": 0.0171},
    },
    "test3": {
        "seconds": 21600,
        "l2_error": 0.0761,
        "residual": 0.02,
        "residual_one_basis": 1.1,
        "windows": [0, 0.744, 1.496, 3],
    },
    "test4": {"seconds": 21600, "l2_error": 0.09, "residual": 0.03, "residual_one_basis": 2},
}
_TITLES = {
    "example": "Section 4: space-time L2 error of the reduced model",
    "test1": "Test 1: errors against LQR at T",
    "test2": "Test 2 and Table 1: errors against LQR at T",
    "test3": "Test 3: error and residual at T",
    "test4": "Test 4: error and residual at T",
}


def reproduce(out: PathLike | None = None, tests: Sequence[str] = NAMES) -> dict[str, Any]:
    """Run the paper's tests, print the comparison, and return its numbers.

    Args:
        out: A folder for `figure1.png` to `figure6.png` and `results.json`.
        tests: Some of "example" and "test1" to "test4". All by default.
    """
    names = [tests] if isinstance(tests, str) else list(tests)
    for name in names:
        checks.option("test", name, NAMES)
    folder, results = None if out is None else output_folder(out), {}
    with progress_bar("tests", len(names), None) as bar:
        for name in names:
            experiment = run_experiment(name)
            results[name] = experiment.numbers | {"published": _PUBLISHED[name]}
            bar.write(_table(name, experiment.numbers))
            if folder is not None:
                _draw(experiment, folder)
                with writing(folder / "results.json", overwrite=True) as file:
                    file.write(json.dumps(results, indent=2).encode())
            bar.update()
    return results


def _flat(numbers: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in numbers.items():
        if not isinstance(value, dict):
            yield prefix + name, value
        elif name != "default":
            yield from _flat(value, f"{name}.")


def _table(name: str, numbers: dict[str, Any]) -> str:
    def row(label: str, *cells: Any) -> str:
        shown = [
            c if isinstance(c, str) else " ".join(f"{x:.5g}" for x in np.ravel(c)) for c in cells
        ]
        return f"  {label:28}" + "".join(f" {cell:>19}" for cell in shown)

    columns = [
        dict(_flat(each)) for each in (_PUBLISHED[name], numbers, numbers.get("default", {}))
    ]
    rows = [row(key, *(column.get(key, "-") for column in columns)) for key in columns[1]]
    head = row("", "published", "paper's method", "default method")
    return "\n".join([_TITLES[name], head, *rows, ""])


def _draw(experiment: Experiment, folder: Path) -> None:
    from matplotlib.figure import Figure

    for number, panels in experiment.figures.items():
        figure = Figure((9, 3.3 * len(panels) / 2), layout="constrained")
        limit = max(float(np.abs(run.states).max()) for run in panels.values())
        axes = np.ravel(figure.subplots(len(panels) // 2, 2))
        for letter, ax, (title, run) in zip("abcd", axes, panels.items(), strict=False):
            plots.state(experiment.problem, run, ax, limit=limit).set_title(f"({letter}) {title}")
        figure.savefig(folder / f"figure{number}.png", dpi=110)
