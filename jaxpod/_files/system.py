"""Reading a system from a file or a folder."""

import numbers
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._base import checks
from .._base.checks import TrustWarning
from .._base.tree import Array, Numbers
from .._models.model import Model
from .building import Built, build
from .dirichlet import free_nodes, restricted
from .doubts import doubts
from .folder import read_folder
from .formats.values import Allowance, Unreadable, Variables, shown
from .initial import initial_state
from .names import parse_names
from .navier_stokes import PRESSURES, TERMS, build_flow, further_terms, is_flow
from .paths import PathLike, existing
from .roles import Roles
from .shapes import shaped
from .variables import TABLE, kind_of, read_file

_MOST_LISTED = 40
_AS_STORED = (
    "The viscous terms are taken as stored, which is Re = 1. Choose the Reynolds number with "
    "--reynolds RE (in Python, reynolds=RE)."
)
_MEANINGS = {
    "A": "state matrix A",
    "K": "stiffness K",
    "B": "input B",
    "E": "mass",
    "damping": "damping D",
    "constraint": "constraint G",
    "C": "output C",
    "Cv": "velocity output",
    "feedthrough": "feedthrough",
    "Ts": "sampling time",
    "y0": "initial state",
    "v0": "initial velocity",
}


class _Triple(NamedTuple):
    model: Model
    initial: Float[np.ndarray, " n"] | None
    output: Float[np.ndarray, "p n"] | None


class System(_Triple):
    """What `read_system` returns. It unpacks into `model, initial, output`.

    Attributes:
        model: The system, with n unknowns and m inputs.
        initial: Shape (n,), or None.
        output: C, shape (p, n), or None.
        feedthrough: D of the output C y + D u, shape (p, m), or None.
        kept: The file's rows that are left once Dirichlet nodes are eliminated, counted from 0.
        steady: Of a Navier-Stokes file, the steady flow, shape (n,), from which the state departs.
        description: The equation, the norm, and what each variable was taken to be.
    """

    feedthrough: Float[np.ndarray, "p m"] | None = None
    kept: Int[np.ndarray, " n"] | None = None
    steady: Float[np.ndarray, " n"] | None = None
    description: str = ""


def read_system(
    path: PathLike,
    *,
    names: Mapping[str, str | None] | None = None,
    initial: Float[Array, " n"] | Numbers | PathLike | None = None,
    reynolds: float | None = None,
) -> System:
    """Read E y' = A y + B u, a sampled system, M q'' + D q' + K q = B u, or a Navier-Stokes flow.

    A variable that is left unused, but could change what the system means, gives a `TrustWarning`.

    Args:
        path: A MATLAB, Octave or `.npz` file, or a folder with one matrix a file.
        names: Other names, such as `{"A": "K"}`. A leading minus negates, as in `"-K"`, and None
            ignores what the file has for that role, or the variable of that name.
        initial: In place of the file's: a number, a vector, or the path of a file that holds one.
            One number is made consistent with any constraint or algebraic equations. In a
            second-order system it sets the velocities too.
        reynolds: For the Navier-Stokes files of Behr, Benner and Heiland: it divides their
            viscous terms. Without it they are taken as stored, with a `TrustWarning`.
    """
    file, (given, ignored) = existing(path), parse_names(names)
    if initial is not None:
        given["y0"] = None
    if given.get("C", "") is None:  # With no output, there is no velocity output either.
        given.setdefault("Cv", None)
    variables = _variables(file)
    about_nodes: list[str] = []
    try:
        if unknown := [name for name in ignored if name not in variables]:
            raise ValueError(f"Unknown role or variable {unknown[0]!r}.")
        kept = {k: v for k, v in variables.items() if k not in ignored}
        terms = {name: kept[name] for name in TERMS if name in kept and is_flow(kept)}
        if terms:  # Cv reads the velocity, and Cp a pressure that is not in the state.
            ignored += [name for name in PRESSURES if name in kept]
            given = {"C": "Cv"} | given if "Cv" in kept else given
            given["Cv"] = None
        elif reynolds is not None:
            raise ValueError("A Reynolds number is only for a flow, which has M, A, J and H.")
        roles = Roles({k: v for k, v in kept.items() if k not in [*ignored, *terms]}, given)
        parts = shaped(roles)
        if terms:
            free, about_nodes = np.ones(len(parts["B"]), bool), [_AS_STORED] * (reynolds is None)
            reynolds = 1.0 if reynolds is None else float(checks.positive("reynolds", reynolds))
            built, steady, stokes = build_flow(parts, terms, reynolds)
            about_nodes += further_terms(roles.unused(), len(steady))
        else:
            free, about_nodes = free_nodes(parts)
            built, steady, stokes = build(restricted(parts, free)), None, None
        if initial is None:
            start, about_start = initial_state(roles, None, free)
    except ValueError as error:
        causes = " ".join([str(error), *about_nodes])
        raise ValueError(f"{file}: {causes} Found: {_listing(variables)}.") from None
    except MemoryError:
        raise ValueError(f"{file}: The model does not fit in memory. Coarsen the mesh.") from None
    if initial is not None:
        start, about_start = initial_state(roles, initial, free)
        if isinstance(initial, numbers.Real) and built.model._algebra is not None:
            start = np.asarray(built.model.consistent(start), float)
    elif steady is not None:
        start = stokes if start is None else start - steady
    for doubt in *doubts(roles, free.size, not free.all()), *about_nodes, *about_start:
        warnings.warn(f"{file}: {doubt}", TrustWarning, stacklevel=2)

    system = System(built.model, start, built.output)
    system.feedthrough, system.kept = parts.get("feedthrough"), np.flatnonzero(free)
    system.steady = steady
    system.description = _description(roles, built, free, {k: variables[k] for k in ignored}, terms)
    return system


def _variables(path: Path) -> Variables:
    if path.is_dir():
        return read_folder(path)
    kind = kind_of(path)
    if kind in (None, TABLE):
        raise ValueError(
            f"Cannot read {path} as a system. Give a .mat or .npz file, a file that Octave saved, "
            "or a folder with one matrix a file."
        )
    variables = read_file(path, str(kind), Allowance())
    if "" in variables:
        raise ValueError(
            f"{path} holds one matrix, and a system needs A and B. Give the folder that has both."
        )
    return variables


def _description(
    roles: Roles, built: Built, free: np.ndarray, ignored: Variables, terms: Variables
) -> str:
    rows = {"equation": built.equation}
    for role, name in roles.found.items():
        rows[_MEANINGS[role]] = _listing({name: roles.variables[roles.name(role)]})
    if terms:
        rows["the flow's terms"] = _listing(terms)
    if not free.all():
        rows["Dirichlet nodes"] = f"{np.sum(~free)} of {free.size} eliminated"
    rows["state norm"] = built.norm
    if unused := roles.unused() | ignored:
        rows["not used"] = _listing(unused)
    return "\n".join(f"{label:18}{text}" for label, text in rows.items())


def _listing(variables: Variables) -> str:
    entries = [
        f"{name} ({'not a matrix' if isinstance(value, Unreadable) else shown(value.shape)})"
        for name, value in variables.items()
    ]
    if len(entries) > _MOST_LISTED:
        entries[_MOST_LISTED:] = [f"and {len(entries) - _MOST_LISTED} more"]
    return ", ".join(entries) or "no matrices"
