"""The roles of a system's matrices, and the names that they go by."""

import re
from collections.abc import Mapping
from typing import Any

# The first is the key that messages advise. `D` is the damping in a second-order system.
SPELLINGS = {
    "A": ["A"],
    "K": ["K", "stiffness"],
    "B": ["B"],
    "E": ["E", "M", "mass", "mass_matrix", "MassMatrix"],
    "damping": ["damping"],
    "constraint": ["constraint"],
    "C": ["C", "Cp"],
    "Cv": ["Cv"],
    "feedthrough": ["feedthrough"],
    "Ts": ["Ts", "sample_time", "sampling_time", "SampleTime"],
    "y0": ["y0", "x0"],
    "v0": ["v0"],
}
_KEYS = {name.lower(): role for role, names in SPELLINGS.items() for name in names}
_KEYS |= {"d": "D", "dt": "Ts"}

# Between words: after a separator, or with none, as in `c60A` and `railA`.
_BOUNDARY = re.compile(r"(?<=[._/ -])|(?<=\d)(?=[A-Za-z])|(?<=[a-z])(?=[A-Z])")
SEPARATORS = tuple("._/ -")


def prefix(name: str, spellings: list[str]) -> str | None:
    """What comes before the one of `spellings` that `name` ends in, in either letter case."""
    wanted = {each.lower() for each in spellings}
    starts = [0, *(boundary.start() for boundary in _BOUNDARY.finditer(name))]
    return next((name[:start] for start in starts if name[start:].lower() in wanted), None)


def words(name: str) -> list[str]:
    return [word.rstrip("._/ -").lower() for word in _BOUNDARY.split(name)]


def is_role(name: str) -> bool:
    return prefix(name, list(_KEYS)) is not None


def parse_names(names: Any) -> tuple[dict[str, str | None], list[str]]:
    """The name that the user gave for each role, and the other variables to ignore."""
    if names is None:
        return {}, []
    if not isinstance(names, Mapping) or not all(
        isinstance(key, str) and isinstance(name, str | None) for key, name in names.items()
    ):
        raise ValueError(f"names must map roles to names, such as {{'A': '-K'}}, not {names!r}.")
    given: dict[str, str | None] = {}
    ignored = []
    for key, name in names.items():
        if role := _KEYS.get(key.lower()):
            if given.get(role) and name and given[role] != name:
                raise ValueError(f"{given[role]} and {name} are both named as {role}. Keep one.")
            given[role] = name or given.get(role)
        elif name:
            raise ValueError(f"Unknown role {key!r}. Choose from {', '.join(SPELLINGS)}.")
        else:
            ignored.append(key)
    return given, ignored


def advice(role: str, name: str | None = "NAME") -> str:
    """How to give `name` that role, or with None, how to ignore it."""
    return f"--names {role}={name or ''} (in Python, names={{{role!r}: {name!r}}})"
