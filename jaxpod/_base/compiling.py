"""The `jit` that the library uses, and ways to wait less for it."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.extend.core

from .devices import MESH, on_cpu

F = TypeVar("F", bound=Callable[..., Any])
Test: TypeAlias = bool | Callable[..., bool]

# On a CPU these nearly halve the compilation, and slow only long elementwise loops.
HASTE = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
# XLA 0.12 takes a long loop of gathers for a small one, and would run it on one thread.
_PARALLEL = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}

_core: Any = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
_trace_state = _core.get_opaque_trace_state  # It moved in JAX 0.10.


def precisely(function: F) -> F:
    """With full-precision matrix products. A GPU's default, TF32, keeps only three digits."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(F, call)


def compiled(
    *static_names: str, is_hot: Test = False, is_parallel: Test = False
) -> Callable[[F], F]:
    """`jax.jit`, `precisely`, and compiled once for each mesh.

    Args:
        static_names: Of the arguments that are not traced.
        is_hot: Whether it runs for longer than it compiles; or a test of the arguments for that.
        is_parallel: Likewise, whether its loops are long enough to share among a CPU's threads.
    """

    def decorate(function: F) -> F:
        def precise(*args: Any, _mesh: Any, **kwargs: Any) -> Any:
            return precisely(function)(*args, **kwargs)

        precise.__name__ = function.__name__
        positions = [function.__code__.co_varnames.index(name) for name in static_names]

        @functools.cache
        def jitted(is_outermost: bool, is_hot: bool, is_parallel: bool) -> Any:
            wanted = ({} if is_hot else HASTE) | (_PARALLEL if is_parallel else {})
            # Only the outermost transformation may give the compiler options.
            options = _known(*wanted.items()) if is_outermost and on_cpu() else None
            names = ["_mesh", *static_names]
            return jax.jit(
                precise, static_argnums=positions, static_argnames=names, compiler_options=options
            )

        def chosen(*args: Any) -> Any:
            tests = (each(*args) if callable(each) else each for each in (is_hot, is_parallel))
            return jitted(_is_outermost(), *tests)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            return chosen(*args)(*args, _mesh=MESH.get(), **kwargs)

        vars(call)["lower"] = lambda *args: chosen(*args).lower(*args, _mesh=MESH.get())
        return cast(F, call)

    return decorate


def _is_outermost() -> bool:
    state = _trace_state()
    with jax.core.eval_context():
        return state == _trace_state()


@functools.cache
def _known(*options: tuple[str, Any]) -> dict[str, Any]:
    """Those that this version of XLA has."""
    with contextlib.suppress(jax.errors.JaxRuntimeError, ValueError):
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
        return dict(options)
    return {} if len(options) == 1 else dict(each for each in options if _known(each))
