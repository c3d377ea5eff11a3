"""Named example problems, as `jaxpod run CASE` solves them."""

import numpy as np
from jaxtyping import Float

from .._base import checks
from .._problem import Problem
from . import _families, _single

__all__ = ["FAMILIES", "NAMES", "problem", "starts"]

FAMILIES: tuple[str, ...] = tuple(_families.BUILDERS)
"""The cases that come with a family of starts, for `Region`."""

NAMES: tuple[str, ...] = (*_single.BUILDERS, *FAMILIES)
"""Every case."""


def problem(name: str) -> Problem:
    """The example called `name`, one of `NAMES`."""
    checks.option("case", name, NAMES)
    return _families.BUILDERS[name]().problem if name in FAMILIES else _single.BUILDERS[name]()


def starts(name: str, count: int = 1024, seed: int = 0) -> Float[np.ndarray, "count n"]:
    """Random starts of one of the `FAMILIES`, shape (count, n). Another seed gives unseen ones."""
    checks.option("family", name, FAMILIES)
    random = np.random.default_rng(checks.count("seed", seed, 0))
    return _families.BUILDERS[name]().draw(checks.count("count", count, 1, 10**6), random)
