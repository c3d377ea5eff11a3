"""Deciding which of a file's variables is which matrix of the system."""

from typing import Any

import numpy as np

from .formats.values import Unreadable, Variables, same, size
from .names import SEPARATORS, SPELLINGS, advice, prefix

_FIRST_ORDER = ["A", "B", "E", "constraint", "C", "feedthrough", "Ts", "y0"]
_SECOND_ORDER = ["K", "B", "E", "damping", "C", "Cv", "feedthrough", "Ts", "y0", "v0"]
_NEVER_PARAMETERS = ["A", "B", "C", "D", "E", "M", "y0", "x0", "v0"]


class Roles:
    """The variable of each role.

    Attributes:
        given: What the user named for a role, or None for a role to leave empty.
        found: The variable's name, with a leading minus if it is to be negated.
        main: "A", or "K" for a second-order system.
        family: What the main matrix's name starts with, such as "sys." or "rail_c60".
    """

    def __init__(self, variables: Variables, given: dict[str, str | None]) -> None:
        self.variables, self.given = variables, dict(given)
        self.found: dict[str, str] = {}
        self._has_matrices = any(size(value) > 1 for value in variables.values())
        self._spellings = dict(SPELLINGS)
        self.family: str | None = None
        self._is_lower_case = False
        self.main = "K" if self._is_second_order() else "A"
        roles = _SECOND_ORDER if self.main == "K" else _FIRST_ORDER
        role_of_d = "damping" if self.main == "K" else "feedthrough"
        self._spellings[role_of_d] = ["D", *SPELLINGS[role_of_d]]
        if "D" in self.given:
            self.given.setdefault(role_of_d, self.given.pop("D"))
        for role, name in self.given.items():
            if name and role not in roles:
                raise ValueError(
                    f"{role}={name} has no place beside {self.main}. A first-order system has A, "
                    "and a second-order one has K, damping, Cv and v0."
                )
        for role in roles:
            self._find(role)

    def value(self, role: str) -> Any:
        """The matrix in floating point, or None."""
        if role not in self.found:
            return None
        value = self.variables[self.name(role)]
        # To floating point first: negating an unsigned integer would wrap around.
        value = value.astype(np.result_type(value.dtype, np.float64), copy=False)
        return -value if self.found[role].startswith("-") else value

    def name(self, role: str) -> str:
        return self.found[role].removeprefix("-")

    def unused(self) -> Variables:
        used = {self.name(role) for role in self.found}
        return {name: value for name, value in self.variables.items() if name not in used}

    def is_of_another_system(self, name: str) -> bool:
        families = (prefix(each, SPELLINGS[self.main]) for each in self.variables)
        others = {each for each in families if each and each.endswith(SEPARATORS)}
        return name.startswith(tuple(x for x in others if not (self.family or "").startswith(x)))

    def _is_second_order(self) -> bool:
        if self.given.get("A"):
            return False
        if self.given.get("K"):
            return True
        if "A" not in self.given and self._matches("A", SPELLINGS["A"]):
            return False
        stiffness = [] if "K" in self.given else self._matches("K", SPELLINGS["K"])
        if not stiffness:
            return False
        family = prefix(stiffness[0], SPELLINGS["K"])
        shape = np.shape(self.variables[stiffness[0]])
        named = self.given.get("damping") or self.given.get("D")
        if named or any(
            prefix(name, ["D", "damping"]) in ("", family) and np.shape(value) == shape
            for name, value in self.variables.items()
        ):
            return True
        # With no damping, the same M and K make a heat equation and a wave equation.
        raise ValueError(
            f"There is no A. For M y' = -K y + B u, use {advice('A', '-' + stiffness[0])}. For "
            f"M q'' + D q' + K q = B u, use --names K={stiffness[0]}, with damping=NAME if there "
            f"is a D. For another A, use --names A=NAME."
        )

    def _find(self, role: str) -> None:
        wanted, sign = self.given.get(role), ""
        if wanted:
            sign, wanted = "-" * wanted.startswith("-"), wanted.removeprefix("-")
            matches = [wanted] if wanted in self.variables else self._matches(role, [wanted])
        else:
            matches = [] if role in self.given else self._matches(role, self._spellings[role])
        if not matches:
            if wanted or role in (self.main, "B"):
                raise ValueError(f"There is no {wanted or role}. Name it with {advice(role)}.")
            return
        name, value = matches[0], self.variables[matches[0]]
        if not all(same(value, self.variables[other]) for other in matches[1:]):
            raise ValueError(
                f"{' and '.join(matches)} could each be {role}. Choose with {advice(role)}."
            )
        if isinstance(value, Unreadable):
            raise ValueError(f"{name} is not a matrix that can be read ({value.what}).")
        self.found[role] = sign + name
        if role == self.main:
            self.family = prefix(name, ["A", *SPELLINGS["K"]]) or ""
            self._is_lower_case = name.removeprefix(self.family) in ("a", "k")

    def _matches(self, role: str, spellings: list[str]) -> list[str]:
        """Whole names and those of A's family if there are any, else other prefixed names."""
        is_named = bool(self.given.get(role))
        taken = {name.removeprefix("-") for name in self.given.values() if name}
        starts = {
            name: start
            for name in self.variables
            if (start := prefix(name, spellings)) is not None
            and (is_named or name not in taken)
            and self._is_plausible(role, name, name[len(start) :] in spellings)
        }
        if near := [name for name, start in starts.items() if start in ("", self.family)]:
            return near
        if self.family is None:  # With no separator, `dA` is no A unless there is a `dB` too.
            with_b = {prefix(name, ["B"]) for name in self.variables}
            return [
                k for k, start in starts.items() if start.endswith(SEPARATORS) or start in with_b
            ]
        has_plain_a = any(name in ("A", "a") and size(v) for name, v in self.variables.items())
        if not is_named and (has_plain_a or role not in ("B", "E", "C", "y0")):
            return []
        separated = [name for name, start in starts.items() if start.endswith(SEPARATORS)]
        return [name for name in separated if is_named or not self.is_of_another_system(name)]

    def _is_plausible(self, role: str, name: str, is_exact: bool) -> bool:
        """Beside matrices, an `m = 3` or a `c = 0.5` is a parameter, and an `E = []` is absent."""
        value = self.variables[name]
        if isinstance(value, Unreadable):
            return is_exact
        if role == "Ts":
            return size(value) == 1 and (is_exact or self._is_lower_case)
        if size(value) == 1 and self._has_matrices:
            if role == "feedthrough":
                return is_exact or self._is_lower_case
            return is_exact and prefix(name, _NEVER_PARAMETERS) in ("", self.family)
        return size(value) > 0
