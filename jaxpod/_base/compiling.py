"""The `jit` that the library uses, and a way to wait less for it."""

import contextvars
import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar, cast

import jax

from .devices import MESH

T = TypeVar("T")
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


def meanwhile(work: Callable[..., T], *arguments: Any) -> Future[T]:
    """Start `work` on another core, in this thread's precision and on its mesh and device."""
    is_wide, device = jax.config.jax_enable_x64, jax.config.jax_default_device

    def run() -> T:
        with jax.enable_x64(is_wide), jax.default_device(device):
            return work(*arguments)

    pool = ThreadPoolExecutor(1)
    future = pool.submit(contextvars.copy_context().run, run)
    pool.shutdown(wait=False)
    return future


def compile_ahead(function: Any, *arguments: Any) -> None:
    """Compile a `compiled` function meanwhile. An error is left for the call itself to raise."""
    meanwhile(lambda: function.lower(*arguments).compile())
