"""The log of a simulator's runs: a folder with a file for each, written whole or not at all."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .._files.paths import reading, writing
from .episode import Episode, Order

_FORMAT, _VERSION = "jaxpod-run", 1


class Log(NamedTuple):
    folder: Path
    dt: float  # of the simulator
    has_sensors: bool

    def read(self, order: Order) -> Episode | None:
        """Give an order's run, if it has been made. A test's must have been of the same law."""
        if not (path := self._path(order)).exists():
            return None
        with reading(path, "a logged run"), np.load(path, allow_pickle=False) as file:
            header = json.loads(file["header"].item())
            episode = Episode(file["states"], file["controls"], file["readings"], header["calls"])
            version, lengths = header["version"], {len(each) for each in episode[:3:2]}
            is_sound = all(each.ndim == 2 and np.isfinite(each).all() for each in episode[:2])
            if not is_sound or lengths != {len(episode.controls) + 1}:
                raise ValueError("its states and its controls do not fit together")
        if version > _VERSION:
            raise ValueError(f"{path} has format version {version}. Upgrade jaxpod.")
        for name, value in self._settings(order).items():
            if header.get(name) != value:
                raise ValueError(
                    f"{path} was logged with {name} = {header.get(name)}, and this call has "
                    f"{value}. Give the same, or another folder as `log`."
                )
        return episode

    def write(self, order: Order, episode: Episode) -> None:
        header = {"version": _VERSION, "calls": episode.calls, **self._settings(order)}
        arrays: dict[str, Any] = dict(zip(Episode._fields, episode[:3], strict=False))
        with writing(self._path(order), True) as file:
            np.savez(file, header=json.dumps(header), **arrays)

    def _settings(self, order: Order) -> dict[str, Any]:
        steps, inputs = order.added.shape
        settings = {"format": _FORMAT, "dt": self.dt, "sensors": self.has_sensors, "inputs": inputs}
        return settings | {"seed": order.seed, "steps": steps * order.repeats}

    def _path(self, order: Order) -> Path:
        """Any run is data to learn from, but a test tells only of the law that it ran."""
        if not order.name.startswith("test"):
            return self.folder / f"{order.name}.npz"
        digest = hashlib.sha256()
        for leaf in jax.tree.leaves(order.law):
            digest.update(np.ascontiguousarray(leaf).data)
        return self.folder / f"{order.name}-{digest.hexdigest()[:12]}.npz"
