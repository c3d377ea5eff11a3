"""The `jit` that the library uses: it compiles a program once, and keeps it for other processes."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import jax
import numpy as np

from . import environment, executables
from .devices import MESH, on_cpu
from .fingerprint import fingerprint
from .store import users_store
from .tree import is_outermost

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
Test: TypeAlias = bool | Callable[..., bool]

# On a CPU these nearly halve the compilation, and slow only long elementwise loops.
# `xla_cpu_opt_preset` adds nothing to them.
HASTE = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
# XLA 0.12 takes a long loop of gathers for a small one, and would run it on one thread.
_PARALLEL = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}

_MOST_PROGRAMS = 160  # Each keeps 5 MB and 100 memory maps, of which Linux allows 65,530.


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
    """`jax.jit` for positional arguments, `precisely`, and with its programs kept in the store.

    Args:
        static_names: Of the arguments that are not traced.
        is_hot: Whether it runs for longer than it compiles; or a test of the arguments for that.
        is_parallel: Likewise, whether its loops are long enough to share among a CPU's threads.
    """

    def decorate(function: F) -> F:
        places = [list(inspect.signature(function).parameters).index(x) for x in static_names]

        def flattened(args: tuple) -> tuple[_Call, list[Any]]:
            leaves, tree = jax.tree.flatten([x for i, x in enumerate(args) if i not in places])
            return _Call(function, tuple((i, args[i]) for i in sorted(places)), tree), leaves

        @precisely
        @functools.wraps(function)
        def call(*args: Any) -> Any:
            flat, leaves = flattened(args)
            if not is_outermost() or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
                return _jitted(flat, MESH.get(), on_cpu())(*leaves)
            tests = (each(*args) if callable(each) else each for each in (is_hot, is_parallel))
            # JAX remembers by identity how it converted an array, though that may have changed.
            leaves = [each.view() if type(each) is np.ndarray else each for each in leaves]
            types = tuple(map(_type_of, leaves))
            return _executable(flat, types, _options(*tests), environment.settings())(*leaves)

        return cast(F, call)

    return decorate


def repeated(count: Any, step: Callable[[Any, T], T], state: T) -> T:
    """`fori_loop` over compiled programs, which stay apart unless a transformation joins them."""
    if not is_outermost():
        return jax.lax.fori_loop(0, count, step, state)
    for index in range(count):
        state = step(index, state)
    return state


class _Call(NamedTuple):
    """A function and all that is static in its arguments."""

    function: Callable[..., Any]
    statics: tuple[tuple[int, Any], ...]  # with their places
    tree: Any  # of the other arguments

    def jit(self, **settings: Any) -> Any:
        def of_leaves(*leaves: Any) -> Any:
            args = self.tree.unflatten(leaves)
            for place, value in self.statics:
                args.insert(place, value)
            return self.function(*args)

        of_leaves.__name__ = self.function.__name__
        return jax.jit(of_leaves, **settings)


@functools.lru_cache(_MOST_PROGRAMS)
def _jitted(call: _Call, *context: Any) -> Any:
    """Give what a transformation is to see. Only the outermost may give the compiler options."""
    return call.jit()


@functools.lru_cache(_MOST_PROGRAMS)
def _executable(call: _Call, types: tuple, options: tuple, settings: tuple) -> Any:
    """Load the program, which spares tracing it too; or compile it, and store it."""
    named = [(shape, str(dtype), *rest) for shape, dtype, *rest in types]  # A random key's too.
    key, within = fingerprint(call, named, options, settings, environment.installation())
    # Processes that run one program together must also compile it together.
    store = None if key.objects or jax.process_count() > 1 else users_store()
    if (
        store
        and (data := store.get(key.digest))
        and (found := executables.from_bytes(data, within))
    ):
        return found
    shapes = (
        jax.ShapeDtypeStruct(shape, dtype, weak_type=is_weak, sharding=sharding)
        for shape, dtype, is_weak, sharding in types
    )
    program = call.jit(compiler_options=_known(*options)).lower(*shapes).compile()
    if store and (data := executables.to_bytes(program)):
        store.put(key.digest, data)
    return program


def _type_of(leaf: Any) -> tuple:
    aval, is_placed = jax.typeof(leaf), getattr(leaf, "committed", False)
    return aval.shape, aval.dtype, aval.weak_type, leaf.sharding if is_placed else None


def _options(is_hot: bool, is_parallel: bool) -> tuple[tuple[str, Any], ...]:
    wanted = ({} if is_hot else HASTE) | (_PARALLEL if is_parallel else {})
    return tuple(wanted.items()) if jax.default_backend() == "cpu" else ()


@functools.cache
def _known(*options: tuple[str, Any]) -> dict[str, Any]:
    """Those that this version of XLA has."""
    with contextlib.suppress(jax.errors.JaxRuntimeError, ValueError):
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
        return dict(options)
    return {} if len(options) == 1 else dict(each for each in options if _known(each))
