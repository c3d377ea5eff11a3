"""What a run costs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .._base.tree import Array, as_pytree, assign, is_traced, pytree
from . import matrices
from .matrices import Diagonal, Matrix
from .model import Model


@pytree
class Quadratic:
    """∫ (‖y − ŷ‖² + uᵀ R u) e^(−λt) dt + terminal_weight ‖y(T) − ŷ(T)‖², in the model's norm.

    Attributes:
        control_weight: R, as one number, a diagonal (m,) or a symmetric matrix (m, m).
        terminal_weight: Zero or more.
        target: ŷ. One state (n,); states (steps + 1, n), joined by straight lines; or a function
            of time. Zero by default.
        output: C, shape (p, n). The cost then has |C y − ŷ|² in place of ‖y − ŷ‖², and the
            target holds p outputs in place of n states.
    """

    control_weight: Array = 0.01
    terminal_weight: Array = 0.0
    target: Any = None
    output: Array = None

    def __post_init__(self) -> None:
        target, output = self.target, self.output
        if target is not None:
            target = as_pytree(target) if callable(target) else checks.real("target", target)
        assign(
            self,
            control_weight=_control_weight(self.control_weight),
            terminal_weight=checks.non_negative("terminal_weight", self.terminal_weight),
            target=target,
            output=None if output is None else checks.real("output", output),
        )

    def __repr__(self) -> str:
        weight = "matrix" if self.control_weight.ndim == 2 else self.control_weight
        extras = [name for name in ("target", "output") if getattr(self, name) is not None]
        shown = "".join(f", {name}=..." for name in extras)
        return f"Quadratic(control_weight={weight}, terminal_weight={self.terminal_weight}{shown})"


@pytree
class Cost:
    """∫ running(y, u, t) e^(−λt) dt + terminal(y(T)), from your own pure JAX functions.

    `y` has shape (n,) and `u` shape (m,). Both functions return a scalar.
    """

    running: Callable[[Array, Array, Array], Array]
    terminal: Callable[[Array], Array] | None = None

    def __post_init__(self) -> None:
        checks.instance("running", self.running, Callable, "a function of (y, u, t)")
        assign(self, running=as_pytree(self.running))
        if self.terminal is not None:
            checks.instance("terminal", self.terminal, Callable, "a function of y")
            assign(self, terminal=as_pytree(self.terminal))

    def __repr__(self) -> str:
        return f"Cost(running=..., terminal={'None' if self.terminal is None else '...'})"


@pytree
class Tracking:
    """A `Quadratic` with explicit shapes, and its target as evenly spaced samples."""

    weight: Matrix
    control_weight: Array  # (m, m)
    terminal_weight: Array
    output: Array  # (p, n) or None
    targets: Array  # (samples, p)
    horizon: Array

    def error(self, y: Array, t: Array) -> Array:
        last = len(self.targets) - 1
        position = t / self.horizon * last
        before = jnp.clip(jnp.floor(position), 0, max(last - 1, 0))
        index = before.astype(jnp.int32)
        low, high = self.targets[index], self.targets[jnp.minimum(index + 1, last)]
        return self.observe(y) - (low + (position - before) * (high - low))

    def observe(self, y: Array) -> Array:
        return y if self.output is None else self.output @ y

    def running(self, y: Array, u: Array, t: Array) -> Array:
        error = self.error(y, t)
        return error @ (self.weight @ error) + u @ self.control_weight @ u

    def terminal(self, y: Array) -> Array:
        error = self.error(y, self.horizon)
        return self.terminal_weight * (error @ (self.weight @ error))


def for_model(
    cost: Quadratic | Cost, model: Model, horizon: Array, steps: int, substeps: int
) -> Tracking | Cost:
    """Check `cost` against the model's shapes, and fill in what it leaves out."""
    checks.instance("cost", cost, Quadratic | Cost, "a Quadratic or a Cost")
    size, inputs = model.size, model.inputs
    if isinstance(cost, Cost):
        return checked_functions(cost, size, inputs)

    weight, output, R = model._weight, cost.output, cost.control_weight
    if output is not None:
        output = output[None] if output.ndim == 1 else output
        if output.ndim != 2 or output.shape[1] != size:
            raise ValueError(f"output has shape {output.shape}, but needs shape (p, {size}).")
        size = len(output)
        weight = Diagonal(np.ones(size))
    if R.shape not in [(), (inputs,), (inputs, inputs)]:
        raise ValueError(f"control_weight has shape {R.shape}, but there are {inputs} input(s).")
    if R.ndim < 2:
        R = R.reshape(1, -1) * np.eye(inputs)
    name = "target" if output is None else "The outputs' target"
    targets = _target_samples(name, cost.target, size, horizon, steps, substeps)
    return Tracking(weight, R, cost.terminal_weight, output, targets, horizon)


def checked_functions(cost: Cost, size: int, inputs: int) -> Cost:
    checks.returns("The running cost", cost.running, (size,), (inputs,), (), shape=())
    terminal = cost.terminal or _free
    checks.returns("The terminal cost", terminal, (size,), shape=())
    return Cost(cost.running, terminal)


def _free(y: Array) -> Array:
    return jnp.zeros((), y.dtype)


def _control_weight(value: Any) -> Array:
    weight = checks.real("control_weight", value)
    if weight.ndim >= 2:
        weight = matrices.symmetrised("control_weight", matrices.square("control_weight", weight))
    if not is_traced(weight) and weight.size:
        spectrum = np.linalg.eigvalsh(weight) if weight.ndim == 2 else weight
        if spectrum.min() < (-1e-6 * spectrum.max() if weight.ndim == 2 else 0):
            raise ValueError(
                f"control_weight must not be negative, but has the (eigen)value {spectrum.min():g}."
            )
    return weight


def _target_samples(
    name: str, target: Any, size: int, horizon: Array, steps: int, substeps: int
) -> Array:
    if target is None:
        return np.zeros((1, size))
    if callable(target):
        return sample(name, target, horizon * np.linspace(0, 1, steps * substeps + 1), size)
    if target.shape == (steps + 1, size):
        return target
    if target.ndim == 0 or target.size == size:
        return checks.vector(name, target, size)[None]
    raise ValueError(
        f"{name} has shape {target.shape}, but needs shape ({size},) or ({steps + 1}, {size}): "
        "one row for each of steps + 1 times."
    )


def sample(name: str, function: Callable[[Array], Array], times: Array, size: int) -> Array:
    """A function of time at each of `times`, shape (times, size). It need not be written in JAX."""

    def checked(t: Array) -> Array:
        return checks.vector(f"{name}(t)", function(t), size)

    if not is_traced(times):
        first = checked(times[0])
        if not is_traced(first):
            return np.stack([first, *map(checked, times[1:])])
    return jax.vmap(checked)(times)
