"""The named arrays in a folder with one matrix a file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .formats.isolated import read_isolated
from .formats.values import Allowance, Refused, Unreadable, Variables, same
from .names import is_role
from .variables import MATLAB, kind_of, read_file, stem

_MOST_FILES = 1000
# These may hold a matrix, so they are listed, though they cannot be read.
_OTHER_DATA = {".bin", ".petsc", ".pkl", ".pickle", ".json", ".xls", ".xlsx", ".ods", ".rb", ".hb"}


def read_folder(folder: Path) -> Variables:
    """A file that cannot be read is an error only if the system needs it."""
    variables: Variables = {}
    rivals: Variables = {}
    for file, held in _files(folder):
        for name, value in _named(stem(file), held):
            if name not in variables or isinstance(variables[name], Unreadable):
                variables[name] = value
            elif not isinstance(value, Unreadable) and not same(value, variables[name]):
                rivals[name] = Unreadable(f"{file.name} differs from its namesake; remove one")
    return variables | rivals


def _files(folder: Path) -> Iterator[tuple[Path, Variables]]:
    files = sorted(file for file in folder.iterdir() if not file.name.startswith("."))
    if len(files) > _MOST_FILES:
        raise ValueError(
            f"{folder} has {len(files):,} files, and the limit is {_MOST_FILES:,}. Give the "
            "system a folder of its own."
        )
    # The likely parts of the system come first, so that nothing else uses up their allowance.
    files.sort(key=lambda file: not is_role(stem(file)))
    allowance, kinds = Allowance(), {file: kind_of(file) for file in files}
    for file, kind in kinds.items():
        if kind is None and file.suffix.lower() in _OTHER_DATA:
            yield file, {"": Unreadable("not in a format that jaxpod reads")}
        elif kind not in (None, MATLAB):
            try:
                yield file, read_file(file, str(kind), allowance)
            except (ValueError, PermissionError) as error:
                yield file, {"": Unreadable(str(error))}
    matlab = [file for file, kind in kinds.items() if kind == MATLAB]
    for file, held in zip(matlab, read_isolated(matlab, allowance), strict=True):
        yield file, {"": Unreadable(f"{file}: {held}")} if isinstance(held, Refused) else held


def _named(file: str, held: Variables) -> Iterator[tuple[str, Any]]:
    """A lone matrix goes by the name of its file, unless only its own name says what it is."""
    for name, value in held.items():
        is_alone = len(held) == 1 and (is_role(file) or not is_role(name))
        yield file if is_alone else f"{file}.{name}", value
