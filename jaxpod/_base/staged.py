"""A user's function, traced once: its numbers are leaves, and what is left is its structure.

Two functions that differ only in numbers then share every compiled program, and neither changes
when a variable that it read does.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from .compiling import compiled, precisely
from .differentiation import OneMode, modes_of
from .fingerprint import Fingerprinted, fingerprint
from .lifting import Lifter
from .routine import Constants, Operation
from .slopes import with_finite_slopes
from .tree import Array, is_traced, pytree, static

Shapes: TypeAlias = tuple[tuple[int, ...], ...]

# JAX keeps what it has traced of any function, but only for one value of this.
_OCCASION = jax.make_user_context()


class Signature(NamedTuple):
    shapes: Shapes
    is_wide: bool  # float64

    @classmethod
    def of(cls, shapes: Shapes) -> "Signature":
        return cls(shapes, jax.config.jax_enable_x64)  # type: ignore[attr-defined]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Structure(Fingerprinted):
    """All of a traced function but its numbers."""

    body: Operation
    signature: Signature
    constants: tuple  # their shapes
    results: Any  # a tree of their types
    source: Callable[..., Any] | None  # to trace for another signature, unless it held tracers

    def __post_init__(self) -> None:
        vars(self)["fingerprint"] = fingerprint(self.body, self.signature, self.constants)[0]

    def __reduce__(self) -> tuple:
        """Pickle the source, since JAX's operations cannot be."""
        if self.source is None:
            raise TypeError("A function that closed over traced numbers cannot be pickled.")
        return _traced_again, (self.source, self.signature, self.constants, self.fingerprint.digest)

    def __deepcopy__(self, memo: dict) -> "Structure":
        return self

    def __repr__(self) -> str:
        return f"Structure({self.fingerprint.digest[:8]})"


@pytree
class Staged:
    """A function of real arrays, whose leaves are the numbers that it read when it was traced."""

    constants: Constants
    structure: Structure = static()

    def __call__(self, *arguments: Any) -> Any:
        structure, signature = self.structure, Signature.of(tuple(map(jnp.shape, arguments)))
        if signature != structure.signature:
            structure = _suited(structure, signature)
        results = _evaluated(structure, self.constants, *arguments)
        return jax.tree.unflatten(jax.tree.structure(structure.results), results)


def staged(function: Callable[..., Any], *shapes: tuple[int, ...]) -> Staged:
    """Trace a function as it is now, with finite slopes, and both modes if it has either."""
    traced, results = _traced(function, shapes)
    traced = with_finite_slopes(traced)
    lifter, modes = Lifter(), modes_of(traced)
    body: Operation = (
        OneMode(*(each and lifter.routine(each) for each in modes))
        if modes
        else lifter.routine(traced)
    )
    constants = lifter.constants
    sizes = tuple(map(jnp.shape, jax.tree.leaves(constants)))
    source = None if is_traced(constants) else function
    return Staged(constants, Structure(body, Signature.of(shapes), sizes, results, source))


def staged_parts(tree: Any) -> list[Staged]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Staged))
    return [node for node in nodes if isinstance(node, Staged)]


def one_mode_parts(tree: Any) -> list[OneMode]:
    bodies = (each.structure.body for each in staged_parts(tree))
    return [each for each in bodies if isinstance(each, OneMode)]


@compiled("structure")
def _evaluated(structure: Structure, constants: Constants, *arguments: Any) -> list[Array]:
    return list(structure.body(constants, *(jnp.asarray(each, float) for each in arguments)))


@precisely
def _traced(function: Callable[..., Any], shapes: Shapes) -> tuple[Any, Any]:
    """Trace through a new wrapper, or JAX would remember what the function read last time."""
    types = [jax.ShapeDtypeStruct(each, jnp.result_type(float)) for each in shapes]
    found = jax.make_jaxpr(functools.partial(function), return_shape=True)(*types)
    if not any(_users_programs(found[0])):
        return found
    del found
    with _OCCASION(object()):  # It would remember those within too. This is slower.
        return jax.make_jaxpr(functools.partial(function), return_shape=True)(*types)


def _users_programs(jaxpr: Any) -> Iterator[Any]:
    """List the programs within a jaxpr that are not the bodies of JAX's own functions."""
    for equation in jaxpr.eqns:
        for part in jax.tree.leaves(equation.params):
            if hasattr(part, "eqns"):
                inner: Any = getattr(part, "jaxpr", part)
                source = inner.debug_info.func_filename or ""
                yield from _users_programs(part) if source.startswith(jax.__path__[0]) else [part]


@functools.lru_cache(16)
def _suited(structure: Structure, signature: Signature) -> Structure:
    """Give the structure that reads the same numbers, for other shapes or another precision."""
    if (source := structure.source) is not None:
        _traced_again(
            source, structure.signature, structure.constants, structure.fingerprint.digest
        )
        if (other := staged(source, *signature.shapes).structure).constants == structure.constants:
            return other
    raise TypeError(f"This function was traced for {structure.signature}, not for {signature}.")


def _traced_again(source: Any, signature: Signature, constants: tuple, digest: str) -> Structure:
    with jax.enable_x64(signature.is_wide):
        structure = staged(source, *signature.shapes).structure
    if (structure.constants, structure.fingerprint.digest) != (constants, digest):
        raise ValueError(
            "A function has changed in more than its numbers since its problem was made. Make the "
            "model and the problem again."
        )
    return structure
