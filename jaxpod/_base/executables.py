"""A compiled program as bytes, and back, by JAX's own means."""

import contextlib
import functools
import io
import os
import pickle
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jaxlib.utils
import numpy as np
from jax.experimental import serialize_executable

from .fingerprint import Fingerprinted


def to_bytes(program: jax.stages.Compiled) -> bytes | None:
    """Give None for a program that cannot leave its process, as one that calls Python cannot."""
    # What JAX may have loaded from its own cache would be written without its machine code.
    if jax.config.values["jax_compilation_cache_dir"]:
        return None

    class Pickler(pickle.Pickler):
        def persistent_id(self, value: Any) -> str | None:
            return value.fingerprint.digest if isinstance(value, Fingerprinted) else None

    devices = program.runtime_executable().local_devices()  # type: ignore[union-attr]
    try:
        parts = [each.id for each in devices], serialize_executable.serialize(program)
        Pickler(file := io.BytesIO()).dump(parts)
    except Exception:  # Pickle and XLA raise errors of many kinds.
        return None
    return file.getvalue()


def from_bytes(data: bytes, known: Mapping[str, Fingerprinted]) -> jax.stages.Compiled | None:
    """Load a program, whose results may hold static values that are `known` by digest."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, digest: str) -> Fingerprinted:
            return known[digest]

    _set_up_linear_algebra()
    try:
        ids, (code, inputs, results) = Unpickler(io.BytesIO(data)).load()
        devices = {each.id: each for each in jax.devices()}
        with _without_xlas_log():
            return serialize_executable.deserialize_and_load(
                code, inputs, results, execution_devices=[devices[each] for each in ids]
            )
    except Exception:  # Likewise.
        return None


@contextlib.contextmanager
def _without_xlas_log() -> Iterator[None]:
    """XLA takes its own tuning flags for instructions that the processor lacks, and says so."""
    name, levels = jax.config.values["jax_logging_level"], {"WARNING": 1, "ERROR": 2, "CRITICAL": 3}
    usual = int(os.environ.get("TF_CPP_MIN_LOG_LEVEL", 1))
    jaxlib.utils.absl_set_min_log_level(levels["CRITICAL"])
    try:
        yield
    finally:
        jaxlib.utils.absl_set_min_log_level(
            usual if name in (None, "NOTSET") else levels.get(name, 0)
        )


@functools.cache
def _set_up_linear_algebra() -> None:
    """JAX finds LAPACK when it first lowers a call to it. Until then a loaded call would crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
