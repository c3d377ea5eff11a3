"""A name for whatever a program is traced from, which is the same in every process.

Only what is known to be described in full has one. Anything else, such as a user's callback, is
told apart as the object that it is, and so means nothing to another process.
"""

import dataclasses
import enum
import functools
import hashlib
import sys
import types
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.extend.core
import numpy as np

from .layout import Layout
from .lifting import Lifter

# Their code is known by its name, since a stored program's key has their versions or their source.
_NAMED = {"builtins", "numpy", "jax", "jaxlib", "jaxpod"}
_BY_REPR = (
    *(type(None), type(...), bool, int, float, complex, str, bytes, slice, range, enum.Enum),
    *(np.dtype, jax.core.ShapedArray, jax.ShapeDtypeStruct, jax.Device),
    *(jax.sharding.PartitionSpec, jax.sharding.AbstractMesh),
)


class Fingerprint(NamedTuple):
    digest: str
    objects: tuple[Any, ...]  # that have no name


class Fingerprinted:
    """A large static value, which is compared by a fingerprint that was taken once."""

    fingerprint: Fingerprint

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprinted) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint.digest)


def fingerprint(*values: Any) -> tuple[Fingerprint, dict[str, Fingerprinted]]:
    """Take the fingerprint of static values. Also returns those within that have one already."""
    reader = _Reader([], [], {})
    reader.read(values)
    digest = hashlib.sha256("\0".join(reader.words).encode()).hexdigest()
    return Fingerprint(digest, tuple(reader.objects)), reader.within


class _Reader(NamedTuple):
    words: list[str]
    objects: list[Any]
    within: dict[str, Fingerprinted]

    def read(self, value: Any) -> None:
        if isinstance(value, _BY_REPR):
            self.words.append(f"{type(value).__name__} {value!r}")
        elif isinstance(value, Fingerprinted):
            self.words.append(value.fingerprint.digest)
            self.objects.extend(value.fingerprint.objects)
            self.within[value.fingerprint.digest] = value
        elif name := _name_of(value):
            self.words.append(name)
        elif (parts := _parts_of(value)) is not None:
            self.words.append(f"{_name_of(type(value))} (")
            for each in parts:
                self.read(each)
            self.words.append(")")
        else:
            self.words.append("?")
            self.objects.append(value if _is_hashable(value) else _Identity(value))


def _name_of(value: Any) -> str | None:
    if isinstance(value, jax.extend.core.Primitive):
        return _home_of(value)
    if not isinstance(value, type | types.FunctionType):
        return None
    name = f"{value.__module__}.{value.__qualname__}"
    return name if name.partition(".")[0] in _NAMED and "<" not in name else None


def _parts_of(value: Any) -> Iterable[Any] | None:
    """List all that there is to a value of a known class."""
    if not _name_of(type(value)):
        return None
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, dict):
        return value.items()
    if isinstance(value, frozenset):
        return sorted(value, key=repr)
    if isinstance(value, np.ndarray | np.generic | jax.Array) and isinstance(value.dtype, np.dtype):
        if isinstance(value, jax.core.Tracer) or value.dtype.hasobject:
            return None
        return value.dtype, value.shape, hashlib.sha256(np.asarray(value).tobytes()).digest()
    if isinstance(value, jax.tree_util.PyTreeDef):
        return value.node_data(), value.children()
    if isinstance(value, jax.sharding.Mesh):
        return value.abstract_mesh, value.devices.tolist()
    if isinstance(value, jax.sharding.NamedSharding):
        return value.mesh, value.spec, value.memory_kind
    if isinstance(value, jax.sharding.Sharding) and len(value.device_set) == 1:
        return *value.device_set, value.memory_kind
    if hasattr(value, "expand") and hasattr(value, "in_avals"):  # such as einsum, in later JAX
        return vars(value).items()
    if isinstance(value, jax.extend.core.ClosedJaxpr | jax.extend.core.Jaxpr):
        lifter = Lifter()
        inputs = [each.aval for each in getattr(value, "jaxpr", value).invars]
        return inputs, lifter.routine(value), lifter.constants
    if isinstance(value, Layout):  # The user's classes do not matter once a function is traced.
        return value.paths, value.shapes, value.is_complex, str(value.structure)
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return None


@functools.lru_cache(1024)
def _home_of(primitive: Any) -> str | None:
    """Name one of JAX's primitives, or of Equinox's, on which diffrax stands."""
    for name, module in list(sys.modules.items()):
        package = name.partition(".")[0]
        if package in ("jax", "equinox") and any(x is primitive for x in vars(module).values()):
            return f"{primitive.name} of {package} {sys.modules[package].__version__}"
    return None


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


@dataclasses.dataclass(frozen=True, eq=False)
class _Identity:
    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)
