"""What a run costs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Float

from .._base import checks
from .._base.functions import checked_function
from .._base.layout import Layout, flattened, is_shaped, of_flat
from .._base.tree import (
    Array,
    Given,
    Numbers,
    as_pytree,
    assign,
    given,
    is_traced,
    pytree,
    small_product,
)
from .._models.model import Model
from .._operators import matrices
from .._operators.matrices import Diagonal, Matrix
from .weights import checked_weight, weight_for_a_field, weight_for_inputs

_NOT_Q = "Quadratic takes R first, and no Q: that is the model's `weight`, or CᵀC for `output=C`."


@pytree
class Quadratic:
    """∫ (‖y − ŷ‖² + uᵀ R u) e^(−λt) dt + terminal_weight ‖y(T) − ŷ(T)‖², in the model's norm.

    Attributes:
        control_weight: R, as one number, a diagonal (m,) or a symmetric matrix (m, m), which
            may be sparse. For a field of controls, the first two multiply the field's quadrature.
        terminal_weight: Zero or more.
        target: ŷ. One state (n,); states (steps + 1, n), joined by straight lines; or a function
            of time. Zero by default.
        output: C, shape (p, n). The cost then has |C y − ŷ|² in place of ‖y − ŷ‖², and the
            target holds p outputs in place of n states.
        feedthrough: D, shape (p, m), for the outputs C y + D u. The terminal cost leaves it out.
        cross: N, shape (n, m), or (p, m) with outputs. It adds 2 eᵀ N u to the running cost,
            where e is the error from the target.
        move_weight: S, shaped like R. It adds (u − previous)ᵀ S (u − previous) once a step.
    """

    control_weight: Given[Float[Array, " #m"] | Float[Array, "m m"]] = given(default=0.01)
    terminal_weight: Given[Float[Array, ""]] = given(default=0.0)
    target: Given[Float[Array, "*times p"] | Callable[[jax.Array], Array | Numbers] | None] = given(
        default=None
    )
    output: Given[Float[Array, "p n"] | None] = given(default=None)
    feedthrough: Given[Float[Array, "p m"] | None] = given(default=None)
    cross: Given[Float[Array, "p m"] | None] = given(default=None)
    move_weight: Given[Float[Array, " #m"] | Float[Array, "m m"]] = given(default=0)

    def __post_init__(self) -> None:
        target = self.target
        if np.ndim(checks.real("terminal_weight", self.terminal_weight)):
            raise ValueError(f"terminal_weight must be one number. {_NOT_Q}")
        if callable(target):
            target = as_pytree(target)
        elif target is not None and not is_shaped(target):
            target = checks.real("target", target)
        assign(
            self,
            control_weight=checked_weight("control_weight", self.control_weight),
            move_weight=checked_weight("move_weight", self.move_weight),
            terminal_weight=checks.non_negative("terminal_weight", self.terminal_weight),
            target=target,
        )
        for name in "output", "feedthrough", "cross":
            if (matrix := getattr(self, name)) is not None:
                assign(self, **{name: checks.real(name, matrix)})
        if self.feedthrough is not None and self.output is None:
            raise ValueError("feedthrough is the D of the outputs C y + D u. Give output=C too.")

    def __repr__(self) -> str:
        weight = self.control_weight if getattr(self.control_weight, "ndim", 2) < 2 else "matrix"
        extras = [
            name
            for name in ("target", "output", "feedthrough", "cross")
            if getattr(self, name) is not None
        ]
        extras += ["move_weight"] * bool(is_traced(self.move_weight) or np.any(self.move_weight))
        shown = "".join(f", {name}=..." for name in extras)
        return f"Quadratic(control_weight={weight}, terminal_weight={self.terminal_weight}{shown})"


@pytree
class Cost:
    """∫ running(y, u, t) e^(−λt) dt + terminal(y(T)), from your own pure JAX functions.

    `y` has shape (n,), or that of the model's `like`, and `u` shape (m,). Each gives a scalar.
    `move_weight` is as in `Quadratic`.
    """

    # `Any` admits a function that is annotated with either library's arrays, or returns a number.
    running: Callable[[Float[Any, " n"], Float[Any, " m"], Float[Any, ""]], Float[Any, ""]]
    terminal: Callable[[Float[Any, " n"]], Float[Any, ""]] | None = None
    move_weight: Given[Float[Array, " #m"] | Float[Array, "m m"] | None] = given(default=None)

    def __post_init__(self) -> None:
        checks.instance("running", self.running, Callable, "a function of (y, u, t)")
        assign(self, running=as_pytree(self.running))
        if self.terminal is not None:
            checks.instance("terminal", self.terminal, Callable, "a function of y")
            assign(self, terminal=as_pytree(self.terminal))
        if self.move_weight is not None:
            assign(self, move_weight=checked_weight("move_weight", self.move_weight))

    def __repr__(self) -> str:
        return f"Cost(running=..., terminal={'None' if self.terminal is None else '...'})"


@pytree
class Tracking:
    """A `Quadratic` with explicit shapes, and its target as samples."""

    weight: Matrix
    control_weight: Any  # (m, m): an array, or for a field any `Matrix`
    terminal_weight: Array
    output: Array | None  # (p, n)
    feedthrough: Array | None  # (p, m)
    cross: Array | None  # (p, m)
    hold: Array  # (m,): the control that is free of charge
    targets: Array  # (samples, p): one, or one at each knot of each step
    knots: Array  # the times of a step's samples, as shares of it, from 0 to 1
    horizon: Array

    def target(self, t: Array) -> Array:
        if len(self.targets) == 1:
            return self.targets[0]
        parts = len(self.knots) - 1
        steps = (len(self.targets) - 1) // parts
        position = t / self.horizon * steps
        k = jnp.clip(jnp.floor(position), 0, steps - 1)
        part = jnp.sum(position - k >= self.knots[1:-1])
        index = k.astype(part.dtype) * parts + part
        start, stop = self.knots[part + np.arange(2)]
        low, high = self.targets[index], self.targets[index + 1]
        return low + (position - k - start) / (stop - start) * (high - low)

    def observe(self, y: Array, u: Array | None) -> Array:
        """The outputs, along the last axis."""
        seen = y if self.output is None else y @ self.output.T
        return seen if self.feedthrough is None or u is None else seen + u @ self.feedthrough.T

    def running(self, y: Array, u: Array, t: Array) -> Array:
        error, effort = self.observe(y, u) - self.target(t), u - self.hold
        priced = small_product(self.control_weight, effort)
        if self.cross is not None:
            priced += 2 * error @ self.cross
        return jnp.sum(error * (self.weight @ error)) + jnp.sum(effort * priced)

    def form(self, errors: Array, efforts: Array) -> Array:
        """The running cost of combinations of these rows, as a symmetric matrix."""
        form = errors @ matrices.apply(self.weight, errors).T
        if self.cross is not None:
            mixed = errors @ self.cross @ efforts.T
            form += mixed + mixed.T
        return form + efforts @ matrices.apply(self.control_weight, efforts).T

    def terminal(self, y: Array) -> Array:
        error = self.observe(y, None) - self.targets[-1]
        return self.terminal_weight * (error @ (self.weight @ error))


def for_model(
    cost: Quadratic | Cost, model: Model, horizon: Array, steps: int, nodes: np.ndarray
) -> Tracking | Cost:
    """Check `cost` against the model's shapes. A moving target is read at each step's `nodes`."""
    checks.instance("cost", cost, Quadratic | Cost, "a Quadratic or a Cost")
    size, inputs = model.size, model.inputs
    if isinstance(cost, Cost):
        return checked_functions(cost, size, inputs, model._like)

    weight = matrices.simplest(model._weight)
    output = cost.output
    R = _weight_on_controls("control_weight", cost.control_weight, model, f" {_NOT_Q}")
    if output is not None:
        output = output.reshape(1, -1) if output.shape in [(size,), (size, 1)] else output
        if output.ndim != 2 or output.shape[1] != size:
            raise ValueError(f"output has shape {output.shape}, but needs shape (p, {size}).")
        size = len(output)
        weight = Diagonal(np.ones(size))
    D, N = (_coupling(name, getattr(cost, name), size, inputs) for name in ("feedthrough", "cross"))
    if N is not None and not is_traced(weight, N, R):
        _check_cross(weight, N, R)
    name = "target" if output is None else "The outputs' target"
    knots = nodes if callable(cost.target) else np.array([0.0, 1.0])
    flat = functools.partial(flattened, model._like if output is None else None, name)
    given: Any = cost.target
    target = (lambda t: flat(given(t))) if callable(given) else flat(given)
    targets = _target_samples(name, target, size, horizon, steps, knots)
    hold = np.zeros(inputs)
    return Tracking(weight, R, cost.terminal_weight, output, D, N, hold, targets, knots, horizon)


def move_weight_of(cost: Quadratic | Cost, model: Model) -> Any:
    """Give S with shape (m, m), or None if moves are free of charge."""
    weight = getattr(cost, "move_weight", None)
    if weight is None or not (is_traced(weight) or np.any(weight)):
        return None
    return _weight_on_controls("move_weight", weight, model)


def _weight_on_controls(name: str, weight: Any, model: Model, hint: str = "") -> Any:
    if model._has_field:
        return weight_for_a_field(name, weight, model._B.weight, model.inputs)
    return weight_for_inputs(name, weight, model.inputs, hint)


def _coupling(name: str, matrix: Array | None, rows: int, inputs: int) -> Array | None:
    if matrix is None:
        return None
    is_vector = matrix.ndim < 2 and matrix.size == rows * inputs and 1 in (rows, inputs)
    if not is_vector and matrix.shape != (rows, inputs):
        raise ValueError(f"{name} has shape {matrix.shape}, but needs shape ({rows}, {inputs}).")
    return matrix.reshape(rows, inputs)


def _check_cross(weight: Matrix, N: Array, R: Matrix) -> None:
    whole = scipy.sparse.block_array(
        [[scipy.sparse.csr_array(matrices.to_host(weight)), N], [N.T, matrices.to_host(R)]]
    )
    if not matrices.is_positive_definite(whole, 1e-6):
        raise ValueError(
            "With this cross term the cost can be negative: [[W, N], [Nᵀ, R]] must be positive "
            "semidefinite. Lower cross, or raise control_weight."
        )


def checked_functions(cost: Cost, size: int, inputs: int, like: Layout | None = None) -> Cost:
    running, terminal = (of_flat(like, each) for each in (cost.running, cost.terminal))
    return Cost(
        checked_function("The running cost", running, (size,), (inputs,), (), shape=()),
        checked_function("The terminal cost", terminal or _free, (size,), shape=()),
    )


def _free(y: Array) -> Array:
    return jnp.zeros((), y.dtype)


def _target_samples(
    name: str, target: Any, size: int, horizon: Array, steps: int, knots: np.ndarray
) -> Array:
    if target is None:
        return np.zeros((1, size))
    if callable(target):
        shares = np.append(np.arange(steps)[:, None] + knots[:-1], steps) / steps
        return sample(name, target, horizon * shares, size)
    if (target := checks.real(name, target)).shape == (steps + 1, size):
        return target
    if target.ndim == 0 or target.size == size:
        return checks.vector(name, target, size)[None]
    raise ValueError(
        f"{name} has shape {target.shape}, but needs shape ({size},) or ({steps + 1}, {size}): "
        "one row for each of steps + 1 times."
    )


def sample(name: str, function: Callable[..., Any], times: Array, size: int) -> Array:
    """A function of time at each of `times`, shape (times, size). It need not be written in JAX."""

    def checked(t: Array) -> Array:
        return checks.vector(f"{name}(t)", function(t), size)

    if not is_traced(times):
        first = checked(times[0])
        if not is_traced(first):
            return np.stack([first, *map(checked, times[1:])])
    return jax.vmap(checked)(times)
