"""The paper's tests: its published figures, its method here, and the default method."""

import contextlib
import io
from functools import reduce

import numpy as np

import jaxpod

from .timing import header, row

# For each row: its tests, its title, and the path of each of its numbers in their results.
ROWS = [
    (["example"], "Space-time error: rank 3, rank 5, adaptive", "rank_3 rank_5 adaptive_rank_3"),
    (["test1", "test2"], "Cost", "cost"),
    (["test2"], "POD+LQR: L¹, L²", "pod_lqr.l1 pod_lqr.l2"),
    (["test2"], "POD+HJB: L¹, L²", "pod_hjb.l1 pod_hjb.l2"),
    (["test3"], "Windows", "windows"),
    (["test3", "test4"], "L² error; with one basis", "l2_error l2_error_one_basis"),
    (["test3", "test4"], "Residual; with one basis", "residual residual_one_basis"),
    (["test3", "test4"], "Cost; with one basis", "cost cost_one_basis"),
    (["test1", "test2", "test3", "test4"], "Seconds", "seconds"),
]


def cell(numbers: dict, paths: str) -> str:
    found = [
        reduce(lambda at, key: at.get(key, {}), path.split("."), numbers) for path in paths.split()
    ]
    values = [x for each in found if each != {} for x in np.ravel(each)]
    digits = 0 if paths == "seconds" else 4
    return ", ".join(f"{round(x, digits):zg}" for x in values)


def main() -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        results = jaxpod.paper.reproduce()
    columns = "Figure", "Published", "The paper's method here", "The default method"
    header("Times include compilation", "Test", *columns)
    for name, numbers in results.items():
        for _, title, paths in (each for each in ROWS if name in each[0]):
            sources = numbers["published"], numbers, numbers.get("default", {})
            label = "Section 4" if name == "example" else name[-1]
            row(label, title, *(cell(each, paths) for each in sources))
