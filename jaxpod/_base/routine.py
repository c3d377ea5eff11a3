"""A traced function without its numbers: a list of operations, which reads them by their places.

Loops, branches and derivative rules hold routines of their own, and all read the same numbers.
They are run through JAX's public functions, whose primitives' parameters differ between releases.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .tree import Array


class Constants(NamedTuple):
    """The numbers that a routine reads."""

    scalars: Array  # as one vector, since JAX spends microseconds on each argument of a call
    arrays: list[Array]


Operation: TypeAlias = Callable[..., Sequence[Array]]  # of the constants, and then the operands


@dataclass(frozen=True, eq=False)
class Routine:
    """Each step appends its results to a list of values, which begins with the operands."""

    steps: tuple[tuple[Operation, tuple[int, ...]], ...]  # with the places of what each one reads
    results: tuple[int, ...]

    def __call__(self, constants: Constants, *operands: Array) -> list[Array]:
        values = list(operands)
        for step, places in self.steps:
            values += step(constants, *(values[place] for place in places))
        return [values[place] for place in self.results]


@dataclass(frozen=True, eq=False)
class ReadScalar:
    index: int
    dtype: np.dtype

    def __call__(self, constants: Constants) -> list[Array]:
        return [jnp.asarray(constants.scalars[self.index], self.dtype)]


@dataclass(frozen=True, eq=False)
class ReadArray:
    index: int
    dtype: np.dtype

    def __call__(self, constants: Constants) -> list[Array]:
        return [jnp.asarray(constants.arrays[self.index], self.dtype)]


@dataclass(frozen=True, eq=False)
class Literal:
    """A value that belongs to the structure, such as an index or a whole exponent."""

    value: Any

    def __call__(self, constants: Constants) -> list[Array]:
        return [self.value]


@dataclass(frozen=True, eq=False)
class Bind:
    """One of JAX's primitives."""

    primitive: Any
    params: dict[str, Any]

    def __call__(self, constants: Constants | None, *operands: Array) -> list[Array]:
        params = self.primitive.get_bind_params(self.params)
        functions, params = params if isinstance(params, tuple) else ((), params)  # before JAX 0.10
        results = self.primitive.bind(*functions, *operands, **params)
        return list(results) if self.primitive.multiple_results else [results]


@dataclass(frozen=True, eq=False)
class Scan:
    body: Routine
    fixed: int  # operands come first, then the carried ones, and then the scanned
    carried: int
    length: int
    reverse: bool
    unroll: int

    def __call__(self, constants: Constants, *operands: Array) -> list[Array]:
        fixed, first, scanned = _split(operands, self.fixed, self.carried)

        def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            results = self.body(constants, *fixed, *carry, *row)
            return results[: self.carried], results[self.carried :]

        last, stacks = jax.lax.scan(step, first, scanned, self.length, self.reverse, self.unroll)
        return [*last, *stacks]


@dataclass(frozen=True, eq=False)
class While:
    test: Routine
    body: Routine
    counts: tuple[int, int]  # of the fixed operands of each. The carried ones follow.

    def __call__(self, constants: Constants, *operands: Array) -> list[Array]:
        of_test, of_body, first = _split(operands, *self.counts)
        return jax.lax.while_loop(
            lambda carry: self.test(constants, *of_test, *carry)[0],
            lambda carry: self.body(constants, *of_body, *carry),
            first,
        )


@dataclass(frozen=True, eq=False)
class Switch:
    branches: tuple[Routine, ...]

    def __call__(self, constants: Constants, index: Array, *operands: Array) -> list[Array]:
        branches = [functools.partial(each, constants) for each in self.branches]
        return jax.lax.switch(index, branches, *operands)


@dataclass(frozen=True, eq=False)
class Checkpoint:
    body: Routine

    def __call__(self, constants: Constants, *operands: Array) -> list[Array]:
        return jax.checkpoint(functools.partial(self.body, constants))(*operands)


@dataclass(frozen=True, eq=False)
class LinearSolve:
    """Each routine takes its own fixed operands, and then a vector."""

    routines: tuple[Routine, ...]  # the product, its transpose, and the solve with each
    counts: tuple[int, ...]

    def __call__(self, constants: Constants, *operands: Array) -> list[Array]:
        *fixed, right = _split(operands, *self.counts)
        product, _, solve, transposed = (
            lambda *given, each=each, own=own: each(constants, *own, *given[-1])
            for each, own in zip(self.routines, fixed, strict=True)
        )
        return jax.lax.custom_linear_solve(product, right, solve, transposed)


@dataclass(frozen=True, eq=False)
class Refusal:
    """A derivative rule that raises an error, if it is ever asked for."""

    kind: type[Exception]
    message: str

    def __call__(self, constants: Constants, *operands: Array) -> list[Array]:
        raise self.kind(self.message)


@dataclass(frozen=True, eq=False)
class CustomJVP:
    """The rule takes the operands and then their tangents, and gives the results likewise."""

    value: Routine
    rule: Operation

    def __call__(self, constants: Constants, *operands: Array) -> list[Array]:
        function = jax.custom_jvp(lambda constants, *at: self.value(constants, *at))

        @function.defjvp
        def _(primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
            found = self.rule(*primals, *inexact(tangents[1:]))
            results, changes = _split(found, len(self.value.results))
            return results, with_exact(results, changes)

        return function(jax.lax.stop_gradient(constants), *operands)


@dataclass(frozen=True, eq=False)
class CustomVJP:
    """`forward` gives the results and then what it saves, which `backward` takes first."""

    value: Routine
    forward: Routine
    backward: Routine
    moving: tuple[int, ...]  # the operands that `backward` gives a slope for

    def __call__(self, constants: Constants, *operands: Array) -> list[Array]:
        function = jax.custom_vjp(lambda constants, *at: self.value(constants, *at))

        def forward(constants: Constants, *at: Array) -> tuple[list[Array], tuple]:
            results, saved = _split(self.forward(constants, *at), len(self.value.results))
            return results, (constants, saved)

        def backward(saved: tuple, costates: list[Array]) -> tuple:
            slopes = self.backward(saved[0], *saved[1], *inexact(costates))
            return None, *map(dict(zip(self.moving, slopes, strict=True)).get, range(len(operands)))

        function.defvjp(forward, backward)
        return function(jax.lax.stop_gradient(constants), *operands)


def inexact(values: Sequence[Any]) -> list[Any]:
    """Keep the values that have a derivative: not integers, nor the tangents of those."""
    return [each for each in values if _is_inexact(each)]


def with_exact(values: Sequence[Any], tangents: Sequence[Array]) -> list[Any]:
    """Undo `inexact` on the tangents of these values."""
    given = iter(tangents)
    return [next(given) if _is_inexact(x) else np.zeros(x.shape, jax.dtypes.float0) for x in values]


def _is_inexact(value: Any) -> bool:
    return jax.dtypes.issubdtype(value.dtype, np.inexact)


def _split(values: Sequence[Array], *counts: int) -> list[list[Array]]:
    """Cut off parts of these lengths. The rest is one more part."""
    ends = np.cumsum([0, *counts]).tolist()
    return [list(values[a:b]) for a, b in zip(ends, [*ends[1:], None], strict=True)]
