"""The `jit` that the library uses, and a way to wait less for it."""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from .devices import MESH

F = TypeVar("F", bound=Callable[..., Any])


def compiled(*static_names: str) -> Callable[[F], F]:
    """`jax.jit`, compiled once for each mesh, and with full-precision matrix products.

    A GPU's default precision, TF32, keeps only three digits.
    """

    def decorate(function: F) -> F:
        def precise(*args: Any, _mesh: Any, **kwargs: Any) -> Any:
            with jax.default_matmul_precision("highest"):
                return function(*args, **kwargs)

        precise.__name__ = function.__name__
        names = function.__code__.co_varnames
        positions = [names.index(name) for name in static_names]
        jitted = jax.jit(
            precise, static_argnums=positions, static_argnames=["_mesh", *static_names]
        )

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            return jitted(*args, _mesh=MESH.get(), **kwargs)

        vars(call)["lower"] = lambda *args: jitted.lower(*args, _mesh=MESH.get())
        return cast(F, call)

    return decorate


def compile_ahead(function: Any, *arguments: Any) -> None:
    """Compile a `compiled` function on another core, so that its first call waits less."""

    def compile_quietly() -> None:
        with contextlib.suppress(Exception):  # The call itself will raise it.
            function.lower(*arguments).compile()

    threading.Thread(target=contextvars.copy_context().run, args=[compile_quietly]).start()
