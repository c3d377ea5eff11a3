"""An FMU's variables, chosen by name, as flat vectors."""

import difflib
import math
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._base import checks

_NOT_NUMBERS = "String", "Binary", "Clock"


class Variable(NamedTuple):
    name: str
    reference: int
    kind: str  # as in FMPy's getters and setters
    size: int | None  # of an array

    @classmethod
    def of(cls, given: Any, version: str) -> "Variable":
        whole = "Integer" if version == "2.0" else "Int64"
        kind = whole if given.type == "Enumeration" else given.type
        size = math.prod(given.shape) if given.shape else None
        return cls(given.name, given.valueReference, kind, size)

    @property
    def entries(self) -> int:
        return 1 if self.size is None else self.size

    def get(self, fmu: Any) -> list:
        return getattr(fmu, f"get{self.kind}")([self.reference], *[self.size] * bool(self.size))

    def set(self, fmu: Any, values: np.ndarray) -> None:
        is_real = self.kind in ("Real", "Float32", "Float64")
        values = values if is_real else np.rint(values).astype(int)
        getattr(fmu, f"set{self.kind}")([self.reference], values.tolist())


def can_be_driven(variable: Any) -> bool:
    return variable.causality == "input" or (
        variable.causality == "parameter" and variable.variability == "tunable"
    )


def can_be_started(variable: Any) -> bool:
    is_free = variable.variability != "constant" and variable.causality != "structuralParameter"
    return variable.causality == "input" or (is_free and variable.initial in ("exact", "approx"))


def chosen(description: Any, role: str, names: Any, suits: Any = bool) -> list[Variable]:
    """Find variables that suit a role. By default they are those whose causality it is."""
    known = {
        each.name: each
        for each in description.modelVariables
        if each.type not in _NOT_NUMBERS and suits(each)
    }
    if names is None:
        names = [name for name, each in known.items() if f"{each.causality}s" == role]
    checks.instance(role, names, Iterable, "a list of the FMU's names")
    names = [names] if isinstance(names, str) else list(names)
    wrong = [each for each in names if each not in known]
    if wrong or not names or len(set(names)) < len(names):
        near = difflib.get_close_matches(str(wrong[0]), known) if wrong else []
        listed = textwrap.shorten(
            ", ".join(dict.fromkeys([*near, *known])), 600, placeholder=" ..."
        )
        fault = f"{wrong[0]!r} is none of them" if wrong else "give one or more, each once"
        if not known:
            raise ValueError(f"The FMU has no variable that suits {role}. Export it with one.")
        raise ValueError(f"For {role}, the FMU has {listed}; {fault}.")
    return [Variable.of(known[each], description.fmiVersion) for each in names]


def checked_starts(description: Any, starts: Any) -> dict[Variable, np.ndarray]:
    """Give each variable a row for each sample."""
    if not starts:
        return {}
    checks.instance("starts", starts, Mapping, "a dict from names to values or samples")
    found = {}
    for each in chosen(description, "starts", starts, can_be_started):
        values = np.asarray(checks.real(f"starts[{each.name!r}]", starts[each.name]))
        if not values.size or values.size % each.entries:
            raise ValueError(f"{each.name} has {each.entries} entries. Give as many in each start.")
        found[each] = values.reshape(-1, each.entries)
    if len(counts := {len(rows) for rows in found.values()} - {1}) > 1:
        raise ValueError(f"starts has {sorted(counts)} samples. Give as many of each, or one.")
    return found


def read(fmu: Any, variables: list[Variable]) -> np.ndarray:
    return np.concatenate([each.get(fmu) for each in variables], dtype=float)


def write(fmu: Any, variables: list[Variable], values: np.ndarray) -> None:
    edges = np.cumsum([each.entries for each in variables])[:-1]
    for each, part in zip(variables, np.split(values, edges), strict=True):
        each.set(fmu, part)
