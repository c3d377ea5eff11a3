"""Copies of a plant, one for each run on an executor, which behave as the plant itself does."""

import concurrent.futures
import contextlib
import io
import os
import types
from collections.abc import Iterator
from typing import Any

import cloudpickle

from .spaces import is_kind


def check_executor(executor: Any) -> None:
    if hasattr(executor, "get_executor") or not (executor is None or hasattr(executor, "submit")):
        raise ValueError(
            "executor must be one of concurrent.futures. For a Dask client, give "
            "client.get_executor()."
        )
    is_pool = isinstance(executor, concurrent.futures.ProcessPoolExecutor)
    if is_pool and executor._mp_context.get_start_method() == "fork":
        raise ValueError(
            "This executor forks its workers, in which JAX would hang. Give "
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )


def pickled(plant: Any) -> bytes:
    try:
        _Pickler(file := io.BytesIO()).dump(plant)
    except Exception as error:
        raise ValueError(
            f"On an executor each run needs its own copy of the simulator, but it cannot be "
            f"pickled: {error}. Let reset open any files, processes or solvers."
        ) from error
    return file.getvalue()


@contextlib.contextmanager
def copy_of(plant: bytes) -> Iterator[Any]:
    """Unpickle a plant, and afterwards close it."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Workers may share a GPU.
    copy = cloudpickle.loads(plant)
    try:
        yield copy
    finally:
        close(copy)


def close(plant: Any) -> None:
    """Close the object whose `step` the plant has, if that can be closed."""
    getattr(getattr(plant.step, "__self__", None), "close", lambda: None)()


def is_shared(plant: Any, executor: Any) -> bool:
    """Tell whether threads would all step one plant, as that of a module's own functions is."""
    if not isinstance(executor, concurrent.futures.ThreadPoolExecutor):
        return False
    with copy_of(pickled(plant)) as copy:
        return copy.step is plant.step


class _Pickler(cloudpickle.Pickler):
    """Keeps what closures share, and what was changed in an environment that has `EzPickle`."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, types.CellType):
            with contextlib.suppress(ValueError):  # It is empty.
                return _new_cell, (), [obj.cell_contents], None, None, _fill
            return _new_cell, ()
        if is_kind(obj, "EzPickle"):
            changed = {name: part for name, part in vars(obj).items() if _can_pickle(part)}
            return object.__new__, (type(obj),), (obj.__getstate__(), changed), None, None, _remake
        found = super().reducer_override(obj)
        if found is NotImplemented or not (isinstance(obj, types.FunctionType) and obj.__closure__):
            return found
        make, (*arguments, _), *rest = found  # The last argument is a closure of new cells.
        return make, (*arguments, obj.__closure__), *rest


def _new_cell() -> types.CellType:
    return types.CellType()


def _fill(cell: types.CellType, contents: list) -> None:
    (cell.cell_contents,) = contents


def _remake(env: Any, state: tuple[Any, dict]) -> None:
    env.__setstate__(state[0])
    vars(env).update(state[1])


def _can_pickle(part: Any) -> bool:
    with contextlib.suppress(Exception):
        return bool(cloudpickle.dumps(part))
    return False
