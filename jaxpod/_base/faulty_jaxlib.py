"""A way round jaxlib 0.10.2, the last release for Python 3.11.

On a CPU it fuses a sum with the sum or product before it, and at some sizes the result is silently
wrong: https://github.com/jax-ml/jax/issues/39103. Only the outermost `jit` can turn that off.
"""

import math
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jaxlib

from .checks import TrustWarning
from .devices import on_cpu

_OPTION = "xla_cpu_experimental_ynn_fusion_type"
IS_INSTALLED = jaxlib.__version__ == "0.10.2" and _OPTION not in os.environ.get("XLA_FLAGS", "")
# The largest sweep that it has been seen to compile correctly with no help.
_SOUND_MODES, _SOUND_NODES = 12, 9**3


class SafeJit:
    """`jax.jit`, with that fusion off wherever it is the outermost transformation."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        from jax.extend.core import get_opaque_trace_state

        self._state, self._untraced = get_opaque_trace_state, get_opaque_trace_state()
        unfused = {_OPTION: "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
        self._outermost = jax.jit(function, compiler_options=unfused, **options)
        self._nested = jax.jit(function, **options)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        jitted = self._outermost if self._state() == self._untraced else self._nested
        return jitted(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._outermost, name)


def warn_if_exposed(modes: int, shape: tuple[int, ...]) -> None:
    """For a sweep under a user's own transformation, which `SafeJit` cannot reach."""
    is_large = modes > _SOUND_MODES or math.prod(shape) > _SOUND_NODES
    if IS_INSTALLED and is_large and on_cpu():
        warnings.warn(
            "Under jit, vmap or grad, jaxlib 0.10.2 may miscompile a sweep this large. Use another "
            f"version, or start Python with XLA_FLAGS=--{_OPTION}=-reduce.",
            TrustWarning,
            stacklevel=3,
        )
