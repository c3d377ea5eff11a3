"""Unused variables that could change what a system means."""

import re
from collections.abc import Iterator
from typing import Any

import scipy.sparse

from .formats.values import Unreadable, same, size
from .names import advice, words
from .roles import Roles

# Each is matched against the words of a name.
_MASS = r"[em]{1,2}(h|mat|\d+)?|.*mass.*"
_SECOND_ORDER = r"[kd](mat)?|stiff.*|damp.*"
_FEEDTHROUGH = r"d(mat|d|\d+)?|feed.*"
_SAMPLING = r"d?ts|dt|fs|t?sampl?(e|ing).*|tsamp?|period|timestep|(is)?discrete"
_DELAY = r"tau|.*delays?"
_FURTHER_TERM = r"[an](d|\d+)?"
_OTHER_A = r"ad?"
_FORCING = r"[fg]|load|source|forcing|force|rhs"
_DIVERGENCE = r"[gj]|div.*"
_FURTHER_INPUT = r"b([dwu]|\d+)?"
_CONSTRAINT = r"dirichlet.*|(fixed|free|boundary|interior)(dofs|nodes)?|bcs?"


def doubts(roles: Roles, count: int, eliminated: bool) -> Iterator[str]:
    """A message for each kind, with how to use or ignore it. `count` is the file's n."""
    kinds: dict[tuple[str, str | None], list[str]] = {}
    for name, value in roles.unused().items():
        if _is_zero(value) or roles.is_of_another_system(name):
            continue
        doubt = _doubt(roles, name, value, count, eliminated)
        if doubt and not _is_a_copy(roles, value, doubt[1]):
            kinds.setdefault(doubt, []).append(name)
    for (meaning, role), names in kinds.items():
        subject = f"{', '.join(names)} {'is' if len(names) == 1 else 'are'}"
        yield f"{subject} not used, but may be {meaning}. {_remedy(roles, role, names)}."


def _remedy(roles: Roles, role: str | None, names: list[str]) -> str:
    if role is None:
        return f"jaxpod reads no such thing. To go without, use {advice(names[0], None)}"
    otherwise = f"If not, use {advice(role, roles.found.get(role))}"
    if isinstance(value := roles.variables[names[0]], Unreadable):
        return f"{names[0]} cannot be read ({value.what}). If it is, save it again. {otherwise}"
    if role in ("K", "damping") and roles.main == "A":
        return f"If so, use --names K=NAME damping=NAME, and name no A. {otherwise}"
    return f"If so, use --names {role}={names[0] if len(names) == 1 else 'NAME'}. {otherwise}"


def _is_a_copy(roles: Roles, value: Any, role: str | None) -> bool:
    """Such as the K from which A = -K was made."""
    used = roles.value("A" if role == "K" else role or "")
    return used is not None and (same(value, used) or (role == "K" and same(value, -used)))


def _doubt(
    roles: Roles, name: str, value: Any, count: int, eliminated: bool
) -> tuple[str, str | None] | None:
    """What the variable may be, and the role that would settle the matter."""

    def says(pattern: str) -> bool:
        own = name.removeprefix(roles.family or "")
        return any(re.fullmatch(pattern, word) for word in [*words(own), "".join(words(own))])

    def is_open(role: str) -> bool:
        return role not in roles.found and role not in roles.given

    shape = () if isinstance(value, Unreadable) else value.shape
    is_square = shape == (count, count) and count > 1
    may_be_square = is_square or isinstance(value, Unreadable)
    is_vector = count > 1 and shape in [(count,), (count, 1), (1, count)]
    has_outputs = "C" in roles.found or "Cv" in roles.found

    if may_be_square and says(_SECOND_ORDER) and roles.main == "A":
        role = "K" if says(r"k(mat)?|stiff.*") else "damping"
        if role not in roles.given and not (says("d") and "feedthrough" in roles.given):
            return f"the {'stiffness' if role == 'K' else role} of a second-order system", role
        return None
    fills_a_gap = is_open("E") and (may_be_square or is_vector or says(".*mass.*"))
    if says(_MASS) and "E" not in roles.given and (is_square or fills_a_gap):
        return "the mass matrix", "E"
    # scikit-fem's examples keep the Dirichlet nodes in D.
    if says("d") and size(value) > 1 and value.dtype.kind in "iu" and size(value) == max(shape):
        is_settled = eliminated or "feedthrough" in roles.given
        return None if is_settled else ("a list of Dirichlet nodes, which are not imposed", None)
    could_matter = has_outputs or ("C" not in roles.given and size(value) > 1)
    if says(_FEEDTHROUGH) and is_open("feedthrough") and could_matter:
        return "a feedthrough, which needs a row for each row of C", "feedthrough"
    if says(_SAMPLING) and is_open("Ts") and size(value) <= 1:
        return "a sampling time, so that y⁺ = A y + B u", "Ts"
    if says(_DELAY) and size(value):
        return "a delay", None
    if says(_CONSTRAINT) and size(value) and not eliminated:
        return "a boundary condition that the matrices lack", None
    is_wide = shape[1:] == (count,) and count < size(value) < count**2
    if says(_DIVERGENCE) and is_wide and roles.main == "A" and is_open("constraint"):
        return "a constraint G y = 0", "constraint"
    if says(_FORCING) and is_vector:
        return "a constant forcing", None
    if says(_FURTHER_INPUT) and count > 1 and count in shape and "B" not in roles.given:
        return "the input matrix, or a part of it", "B"
    is_tensor = count > 1 and count in shape and size(value) >= count**3
    is_passed_over = says(_OTHER_A) and roles.main in roles.given
    if is_tensor or (is_square and says(_FURTHER_TERM) and not is_passed_over):
        return "a further term of the equation", None
    if is_square and not _is_factor(value):
        if roles.main == "K" and is_open("damping"):
            return "the damping", "damping"
        if is_open("E") and not (says("c") and "C" in roles.given):
            return "the mass matrix", "E"
    return None


def _is_zero(value: Any) -> bool:
    if isinstance(value, Unreadable):
        return False
    return not (value.data if scipy.sparse.issparse(value) else value).any()


def _is_factor(matrix: Any) -> bool:
    """Benchmarks come with the triangular factors of their Gramians."""
    rows, columns = matrix.nonzero()
    return bool((rows < columns).any() != (rows > columns).any())
