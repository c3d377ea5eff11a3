"""What XLA's options for quick compilation buy, in a cold solve of each method."""

import jaxpod
from jaxpod._base import compiling

from .timing import afresh, header, once, row


def seconds(name: str, has_options: bool) -> float:
    if not has_options:
        compiling.HASTE.clear()
    problem, is_family = jaxpod.cases.problem(name), name in jaxpod.cases.FAMILIES
    method = jaxpod.Region(jaxpod.cases.starts(name)) if is_family else jaxpod.Tube()
    return once(lambda: jaxpod.solve(problem, method))[0]


def main() -> None:
    header("Cold solves", "Case", "With the options, s", "Without")
    for name in "bistable", "burgers":
        usual, other = (afresh(seconds, name, each, is_wide=False) for each in (True, False))
        row(name, usual, f"{other / usual - 1:+.0%}")
