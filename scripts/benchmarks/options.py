"""What each group of XLA's options buys, in a cold solve of each method."""

import jaxpod
from jaxpod._base import compiling

from .timing import afresh, header, once, row


def seconds(name: str, left_out: str) -> float:
    getattr(compiling, left_out, {}).clear()
    problem, is_family = jaxpod.cases.problem(name), name in jaxpod.cases.FAMILIES
    method = jaxpod.Region(jaxpod.cases.starts(name)) if is_family else jaxpod.Tube()
    return once(lambda: jaxpod.solve(problem, method))[0]


def main() -> None:
    groups = "HASTE", "SERIAL"
    header(
        "Cold solves without a group of options",
        "Case",
        "With all, s",
        *(f"No {g}" for g in groups),
    )
    for name in "bistable", "burgers":
        usual, *others = (afresh(seconds, name, each, is_wide=False) for each in ("", *groups))
        row(name, usual, *(f"{each / usual - 1:+.0%}" for each in others))
