"""Opening files with clear errors, and writing them whole or not at all."""

import contextlib
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, TypeAlias

from .._base import checks

PathLike: TypeAlias = str | os.PathLike[str]


class Missing(FileNotFoundError, ValueError):
    """Either kind of handler catches it."""


class Exists(FileExistsError, ValueError):
    """Either kind of handler catches it."""


def as_path(path: PathLike) -> Path:
    checks.instance("The path", path, str | os.PathLike, "a string or a Path")
    return Path(path).expanduser()


def existing(path: PathLike) -> Path:
    found = as_path(path)
    if not found.exists():
        raise Missing(f"{found} does not exist. Check the path.")
    return found


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Parsers fail on a damaged file with errors of every type. This makes them one."""
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        raise ValueError(
            f"{path} is truncated, damaged, or not {kind} ({type(error).__name__}: {error}). "
            "Copy or export it again."
        ) from error


def check_writable(path: PathLike, overwrite: bool) -> Path:
    target = Path(os.path.realpath(as_path(path)))
    if target.is_dir():
        raise Exists(f"{path} is a folder. Give the name of a file.")
    if target.exists() and not overwrite:
        raise Exists(f"{path} exists. Choose another name, or pass overwrite=True.")
    if not target.parent.is_dir():
        raise Missing(f"The folder {target.parent} does not exist. Create it first.")
    return target


@contextlib.contextmanager
def writing(path: PathLike, overwrite: bool) -> Iterator[BinaryIO]:
    """A temporary file that takes the place of `path` once it is complete."""
    target = check_writable(path, overwrite)
    temporary = target.with_name(f".jaxpod-{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            if target.exists():  # First, so that a private file's contents are never open to all.
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def output_folder(path: PathLike) -> Path:
    """Made and tried before the long work, so that no result is lost to a bad path."""
    folder = as_path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(f"Cannot write in {folder}: {error.strerror}. Choose another.") from None
    return folder
