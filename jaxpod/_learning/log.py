"""The log of a plant's runs: a folder with a file for each, written whole or not at all."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from .._base import checks
from .._files.paths import reading, writing

_VERSION = 1
_SAME = 1e-3  # of a run's range: round-off
_CHANCE = 3  # times the distance between two replays, by which a noisy plant may miss its log


class Job(Protocol):
    """An order for a run, whose result is a named tuple of arrays and plain numbers."""

    @property
    def name(self) -> str: ...

    @property
    def law(self) -> Any: ...

    def run(self, plant: Any) -> Any: ...

    def settings(self, plant: Any) -> dict[str, Any]:
        """List what a logged run must share with this order, beginning with its `format`."""

    def restored(self, entries: dict[str, Any]) -> Any:
        """Rebuild a run from its fields, and check them."""


class Log(NamedTuple):
    folder: Path

    def read(self, order: Job, plant: Any) -> Any:
        """Give an order's run, if it has been made. A test's must have been of the same law."""
        if not (path := self._path(order)).exists():
            return None
        with reading(path, "a logged run"), np.load(path, allow_pickle=False) as file:
            entries = {**file, **json.loads(file["header"].item())}
            version = entries["version"]
        if version > _VERSION:
            raise ValueError(f"{path} has format version {version}. Upgrade jaxpod.")
        for name, value in order.settings(plant).items():
            if not np.array_equal(entries.get(name, []), value):
                raise ValueError(
                    f"{path} was logged with {name} = {entries.get(name)}, and this call has "
                    f"{value}. Give the same, or another folder as `log`."
                )
        with reading(path, "a logged run"):
            return order.restored(entries)

    def write(self, order: Job, run: Any, plant: Any) -> None:
        """A full disk costs the log, and not the run."""
        arrays: dict[str, Any] = {k: v for k, v in run._asdict().items() if np.ndim(v)}
        entries = {"version": _VERSION, **run._asdict(), **order.settings(plant)}
        header = {name: part for name, part in entries.items() if name not in arrays}
        try:
            with writing(self._path(order), True) as file:
                np.savez(file, header=json.dumps(header), **arrays)
        except OSError as error:
            checks.warn(
                f"The log in {self.folder} cannot be written: {error.strerror or error}. Learning "
                "goes on, but a later call will have to make these runs again."
            )

    def _path(self, order: Job) -> Path:
        """Any run is data to learn from, but a test tells only of the law that it ran."""
        if not order.name.startswith("test"):
            return self.folder / f"{order.name}.npz"
        digest = hashlib.sha256()
        for leaf in jax.tree.leaves(getattr(order.law, "law", order.law)):
            digest.update(np.ascontiguousarray(leaf).data)
        return self.folder / f"{order.name}-{digest.hexdigest()[:12]}.npz"


def check_replays(log: Log, logged: np.ndarray, replay: Any) -> None:
    """Refuse a log unless the plant repeats one of its runs, as nearly as it repeats itself.

    `replay()` gives the rows that are to match those `logged`, from the same seed and controls.
    """

    def distance(ours: np.ndarray, theirs: np.ndarray) -> float:
        length, spreads = (
            min(len(ours), len(theirs)),
            np.ptp(logged, axis=0) + 1e-6 * abs(logged[0]),
        )
        errors = (ours[:length] - theirs[:length]) / np.where(spreads > 0, spreads, np.inf)
        return float(np.sqrt(np.mean(errors**2))) + abs(len(ours) - len(theirs)) / len(logged)

    first = replay()
    if (apart := distance(first, logged)) > _SAME and apart > _CHANCE * distance(first, replay()):
        raise ValueError(
            f"The log in {log.folder} is of another plant: under a logged run's seed and controls, "
            f"this one differs by {apart:.1%} of that run's range. Give another folder as `log`."
        )
