"""Checks of user input. Shapes are always checked; values only when they are not traced."""

import inspect
import math
import numbers
import warnings
from collections.abc import Collection
from typing import Any, cast

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .memory import fits_on_host
from .tree import Array, is_traced

# What JAX raises when a function needs concrete numbers, as NumPy calls and `if` do.
NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class TrustWarning(UserWarning):
    """A result that should not be trusted. The message says why, and what to change."""


def warn(doubt: str) -> None:
    """A `TrustWarning` that points at the user's own line, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxpod":
        frame, level = frame.f_back, level + 1
    warnings.warn(doubt, TrustWarning, stacklevel=level)


def concrete(name: str, *trees: Any) -> None:
    if is_traced(*trees):
        raise ValueError(
            f"{name} decides as it goes, so it cannot run under jit, vmap or grad. "
            "Call it outside, and use retune and simulate inside."
        )


def unmasked(name: str, value: Any) -> Any:
    """`value` with no mask, if that hides nothing. NumPy would use the numbers under it."""
    value, is_missing = with_nan_for_missing(value)
    if is_missing:
        raise ValueError(f"{name} has masked or missing entries. Fill them in, or leave them out.")
    return value


def reading(value: Any, size: int, name: str = "The reading") -> Array:
    """What `size` sensors read, with NaN for each entry that is masked or missing."""
    value = with_nan_for_missing(value)[0]
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        if array.dtype.kind == "c":
            raise TypeError("it is complex")
        array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    if array.size != size:
        raise ValueError(f"{name} has shape {array.shape}, but needs ({size},).")
    return array.reshape(size)


def with_nan_for_missing(value: Any) -> tuple[Any, bool]:
    """Masked arrays and pandas' tables as plain arrays, in lists too; and whether any had a gap."""
    if isinstance(value, np.ma.MaskedArray):
        if not np.ma.is_masked(value):
            return value.data, False
        return np.where(value.mask, np.nan, value.data), True
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {int, float}:
        parts, gaps = zip(*map(with_nan_for_missing, value), strict=True)
        return list(parts), any(gaps)
    if type(value).__module__.partition(".")[0] != "pandas":
        return value, False
    if type(value).__name__ == "NAType":
        return np.nan, True
    if not hasattr(value, "isna"):
        return value, False
    # Its own types of number, which can be missing, reach NumPy as objects.
    gaps = np.asarray(value.isna())
    return np.where(gaps, np.nan, np.asarray(value, object)).tolist(), bool(gaps.any())


def fits_densely(name: str, value: Any) -> None:
    """Refuse an array that is sparse, mapped or broadcast if its copies would not fit."""
    if isinstance(value, np.ndarray) or scipy.sparse.issparse(value):
        floats = 4.0 * math.prod(value.shape)
        fits_on_host(f"{name}, of shape {value.shape},", floats, "Give a smaller one.")


def real(name: str, value: Any, may_be_infinite: bool = False) -> Array:
    """`value` as an array of real numbers."""
    fits_densely(name, value)
    value = value.toarray() if scipy.sparse.issparse(value) else unmasked(name, value)
    traced = not isinstance(value, np.ndarray) and is_traced(value)
    try:
        array = jnp.asarray(value) if traced else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind == "c":
        raise ValueError(
            f"{name} is complex. Split it into real and imaginary parts: a matrix M becomes "
            "np.block([[M.real, -M.imag], [M.imag, M.real]]), and a state q, or the columns of B "
            "for real inputs, np.concatenate([q.real, q.imag]). Or write the model as a function "
            "of complex states, with general_model(None, f, inputs, like=state)."
        )
    if traced:
        return array.astype(float)
    if array.dtype.kind not in "biuf":
        remedy = " Call it, and give its values." if callable(value) else ""
        if isinstance(value, dict):
            remedy = " List them in order; or, for a state of that shape, give the model `like`."
        raise ValueError(f"{name} must be made of numbers, not {type(value).__name__}.{remedy}")
    array = array.astype(np.float64)
    sizes, largest = np.abs(array), float(np.finfo(jax.dtypes.canonicalize_dtype(float)).max)
    if sizes.max(initial=0) <= largest:
        return array
    if may_be_infinite and np.isnan(array).any():
        raise ValueError(f"{name} contains NaN. Give numbers, or infinity for none.")
    if not (may_be_infinite or np.isfinite(array).all()):
        raise ValueError(f"{name} contains NaN or infinity. Give finite numbers.")
    if sizes.max(initial=0, where=sizes < np.inf) > largest:
        raise ValueError(f"{name} overflows float32. Rescale it, or set JAX_ENABLE_X64=1.")
    return array


def scalar(name: str, value: Any) -> Array:
    array = real(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be one number, not an array of shape {array.shape}.")
    return array


def positive(name: str, value: Any) -> Array:
    array = scalar(name, value)
    if not is_traced(array) and array <= 0:
        raise ValueError(f"{name} must be positive, not {array:g}.")
    return array


def non_negative(name: str, value: Any) -> Array:
    array = scalar(name, value)
    if not is_traced(array) and array < 0:
        raise ValueError(f"{name} must not be negative, but is {array:g}.")
    return array


def fraction(name: str, value: Any) -> None:
    if not 0 <= scalar(name, value) <= 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {value}.")


def count(name: str, value: Any, least: int = 1, most: float = np.inf) -> int:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or not least <= value <= most:
        allowed = f"of at least {least}" if most == np.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number {allowed}, not {value!r}.")
    return int(value)


def option(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in list(choices):
        raise ValueError(f"Unknown {name} {value!r}. Choose from {', '.join(map(repr, choices))}.")


def instance(name: str, value: Any, kinds: Any, remedy: str) -> None:
    if not isinstance(value, kinds):
        given = (
            f"the class {value.__name__} itself"
            if isinstance(value, type)
            else type(value).__name__
        )
        raise ValueError(f"{name} must be {remedy}, not {given}.")


def halves_hint(array: Array, size: int) -> str:
    is_half = array.ndim > 0 and 2 * array.shape[-1] == size > 2
    return " A second-order system's state is all positions, then all velocities." * is_half


def vector(name: str, value: Any, size: int, may_be_infinite: bool = False) -> Array:
    """`value` with shape (size,), from one number, a vector, a row or a column."""
    array = real(name, value, may_be_infinite)
    if array.shape not in [(), (size,), (size, 1), (1, size)]:
        raise ValueError(
            f"{name} has shape {array.shape}, but needs shape ({size},).{halves_hint(array, size)}"
        )
    return array.reshape(-1) * np.ones(size)


def interval(name: str, lower: Any, upper: Any, each: str) -> tuple[Array, Array]:
    """Check the two sides of some bounds or limits, given as numbers or one for `each`."""
    lower = real(f"The lower {name}", lower, may_be_infinite=True)
    upper = real(f"The upper {name}", upper, may_be_infinite=True)
    shapes = {lower.shape, upper.shape} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 or 0 in shape for shape in shapes):
        raise ValueError(
            f"The {name}s have shapes {lower.shape} and {upper.shape}. "
            f"Give numbers, or one {name} for each {each}."
        )
    if (
        not is_traced(lower, upper)
        and ((lower > upper) | (lower == np.inf) | (upper == -np.inf)).any()
    ):
        raise ValueError(
            f"The {name}s are reversed: lower {lower} exceeds upper {upper}. "
            f"Give every {each}'s lower {name} first, then every upper one."
        )
    return lower, upper


def rows(name: str, value: Any, size: int) -> np.ndarray:
    """`value` with shape (count, size), from that or from one vector."""
    concrete(f"What takes {name}", value)
    array = np.asarray(real(name, value))
    if array.size == 0:
        raise ValueError(f"{name} is empty. Give at least one row of {size} numbers.")
    if array.shape in [(size,), (size, 1)] or (size == 1 and array.ndim < 2):
        return array.reshape(-1, size)
    if array.ndim != 2 or array.shape[1] != size:
        hint = " Transpose it." if array.ndim == 2 and len(array) == size else ""
        hint = hint or halves_hint(array, size)
        raise ValueError(f"{name} has shape {array.shape}, but needs shape (count, {size}).{hint}")
    return array


def previous(value: Any, inputs: int, delay: int) -> Array:
    """Check the third argument of a law that ties each control to those before, and flatten it."""
    if value is None:
        raise ValueError(
            "This law keeps a rate, weighs its moves or has a delay, so it needs the previous "
            "control. Call it as controller(y, t, previous)."
        )
    if not delay:
        return vector("The previous control", value, inputs)
    array = real("previous", value)
    if array.shape != (delay, inputs) and not (
        array.ndim < 2 and 1 in (delay, inputs) and array.size == delay * inputs
    ):
        raise ValueError(
            f"previous has shape {array.shape}, but needs ({delay}, {inputs}): the latest "
            "controls, of which some are on their way, oldest first."
        )
    return array.reshape(-1)


def state_and_time(y: Any, t: Any, size: int) -> tuple[Array, Array]:
    """The arguments of a feedback law. A control loop pays for this at every step."""
    if type(y) is np.ndarray or (isinstance(y, jax.Array) and not isinstance(y, jax.core.Tracer)):
        y = np.asarray(y)
        is_plain = y.shape == (size,) and y.dtype.kind == "f" and isinstance(t, float)
        if is_plain and math.isfinite(np.vdot(y, y) + t):
            return y.astype(np.float64, copy=False), cast(Array, np.float64(t))
    y = real("The state", y)
    if y.shape not in [(size,), (size, 1), (1, size)]:
        raise ValueError(
            f"The state has shape {y.shape}, but needs shape ({size},). "
            "For several states, use jax.vmap."
        )
    return y.reshape(size), scalar("The time", t)
