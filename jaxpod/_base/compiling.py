"""The `jit` that the library uses, and ways to wait less for it."""

import contextlib
import functools
import gc
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.extend.core

from .devices import MESH, on_cpu
from .tree import is_outermost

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

_MOST_PROGRAMS = 160  # Each keeps 5 MB and 100 memory maps, of which Linux allows 65,530.


class Programs:
    """The jitted functions, which are all let go once they hold too many compiled programs.

    JAX would keep a program for each of a user's functions, and a sweep makes a new one each time.
    """

    def __init__(self) -> None:
        self.jitted: dict[tuple, Any] = {}
        self.traced = 0

    def made_by(self, make: Callable[..., Any], *settings: Any) -> Any:
        if self.traced > _MOST_PROGRAMS:
            self.jitted, self.traced = {}, 0
            gc.collect()  # They lie in cycles, and the collector does not see their size.
        if (found := self.jitted.get(key := (make, *settings))) is None:
            found = self.jitted[key] = make(*settings)
        return found


PROGRAMS = Programs()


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
    """`jax.jit`, `precisely`, and compiled once for each mesh and each path.

    Args:
        static_names: Of the arguments that are not traced.
        is_hot: Whether it runs for longer than it compiles; or a test of the arguments for that.
        is_parallel: Likewise, whether its loops are long enough to share among a CPU's threads.
    """

    def decorate(function: F) -> F:
        positions = [function.__code__.co_varnames.index(name) for name in static_names]

        def jitted(has_options: bool, is_hot: bool, is_parallel: bool, *context: Any) -> Any:
            def precise(*args: Any, **kwargs: Any) -> Any:
                PROGRAMS.traced += has_options
                return precisely(function)(*args, **kwargs)

            precise.__name__ = function.__name__
            wanted = ({} if is_hot else HASTE) | (_PARALLEL if is_parallel else {})
            # Only the outermost transformation may give the compiler options.
            is_for_cpu = has_options and jax.default_backend() == "cpu"
            options = _known(*wanted.items()) if is_for_cpu else None
            return jax.jit(
                precise,
                static_argnums=positions,
                static_argnames=static_names,
                compiler_options=options,
            )

        def chosen(*args: Any) -> Any:
            tests = (each(*args) if callable(each) else each for each in (is_hot, is_parallel))
            return PROGRAMS.made_by(jitted, is_outermost(), *tests, MESH.get(), on_cpu())

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            return chosen(*args)(*args, **kwargs)

        vars(call)["lower"] = lambda *args: chosen(*args).lower(*args)
        return cast(F, call)

    return decorate


@functools.cache
def _known(*options: tuple[str, Any]) -> dict[str, Any]:
    """Those that this version of XLA has."""
    with contextlib.suppress(jax.errors.JaxRuntimeError, ValueError):
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
        return dict(options)
    return {} if len(options) == 1 else dict(each for each in options if _known(each))
