"""The `jit` that the library uses, and a way to wait less for it."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from . import faulty_jaxlib

F = TypeVar("F", bound=Callable[..., Any])


def compiled(*static_names: str) -> Callable[[F], F]:
    """`jax.jit` with full-precision matrix products: a GPU's default, TF32, keeps three digits."""

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def precise(*args: Any, **kwargs: Any) -> Any:
            with jax.default_matmul_precision("highest"):
                return function(*args, **kwargs)

        jit = faulty_jaxlib.SafeJit if faulty_jaxlib.IS_INSTALLED else jax.jit
        return cast(F, jit(precise, static_argnames=static_names))

    return decorate


def compile_ahead(function: Any, *arguments: Any) -> Any:
    """Compile a jitted function on another core meanwhile. Returns the shapes of its results."""
    lowered = function.lower(*arguments)

    def compile_quietly() -> None:
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # The call itself will raise it.
            lowered.compile()

    threading.Thread(target=compile_quietly).start()
    return lowered.out_info
