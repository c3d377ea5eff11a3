"""The controlled system E y' = A y + f(y, u, t) + B u, or its like in discrete time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base import checks
from .._base.compiling import compiled
from .._base.layout import Layout, flattened
from .._base.tree import Array, Numbers, Scalar, pytree, static
from .._operators import matrices
from .._operators.cyclic import Band
from .._operators.matrices import Matrix, Sparse
from .algebra import Algebra
from .field import Field
from .history import History

# Up to this size, dense products beat a sparse solver.
LARGEST_DENSIFIED = 512
HEAVY = 4096  # unknowns, from which a run takes longer than its compilation
MOST_UNKNOWNS = 10**7


class NotANorm(ValueError):
    """The mass matrix cannot serve as the state norm."""


@pytree
class Model:
    """E y' = A y + f(y, u, t) + B u, with n unknowns and m inputs.

    Build one with `linear_model`, `semilinear_model`, `general_model`, `sampled_model`,
    `as_model`, `fit_model` or a ready-made PDE.

    Attributes:
        dt: The sampling time of a model in discrete time, y⁺ = A y + f(y, u) + B u. Else None.
        fit_error: Of a model from `fit_model`: its r.m.s. error in predicting the end of its
            log, before that joined the fit, as a share of the states' spread. Else None.
        state_names: Of a model from CasADi or do-mpc. Else empty.
        input_names: Likewise.
    """

    _A: Matrix
    _B: Any  # an array, or a `Field`
    _mass: Matrix  # stored like `_A`, on the same pattern
    _weight: Matrix  # of the cost: may be singular
    _inner: Matrix  # of the POD: positive definite
    _f: Callable[[Array, Array, Array], Array] | None
    _band: Band | None  # for the sparse solver of a GPU
    _axes: tuple[Array, ...]  # the node coordinates along each axis, for a built-in PDE
    _name: str = static()
    _drift: Array | None = None  # a constant on the right, left by a change of origin
    dt: Float[Array, ""] | None = None
    _algebra: Algebra | None = None  # of a singular mass matrix, or of a constraint
    fit_error: Float[Array, ""] | np.floating | None = None
    _like: Layout | None = static(default=None)  # of a state that is no flat real vector
    _history: History | None = static(default=None)  # of a model from a log
    state_names: tuple[str, ...] = static(default=())
    input_names: tuple[str, ...] = static(default=())

    @property
    def _has_field(self) -> bool:
        return isinstance(self._B, Field)

    @property
    def _is_sparse(self) -> bool:
        return isinstance(self._A, Sparse)

    @property
    def size(self) -> int:
        """n, the number of unknowns."""
        return self._B.shape[-2]

    @property
    def inputs(self) -> int:
        """m, the number of inputs."""
        return self._B.shape[-1]

    @property
    def nodes(self) -> Float[Array, " n"] | Float[Array, "2 n"] | Any:
        """Where a built-in PDE's unknowns are: shape (n,) in 1-D, (2, n) in 2-D. Else None."""
        return node_coordinates(self._axes) if self._axes else None

    @property
    def input_nodes(self) -> Float[Array, " m"] | Float[Array, "2 m"] | Any:
        """Where a built-in PDE's field of controls has its inputs, shaped as `nodes`. Else None."""
        nodes = self._B.nodes if self._has_field else None
        return nodes[0] if nodes is not None and len(nodes) == 1 else nodes

    def flatten(self, states: Any) -> Float[Array, "*batch n"]:
        """States that are shaped as the model's `like`, with any leading axes, as flat vectors.

        The arrays follow each other in the order of `jax.tree.leaves`, each by rows. A complex one
        gives its real parts, then its imaginary parts. Matrices act on this vector.
        """
        return self._states(states)

    def unflatten(self, states: Float[Array, "*batch n"] | Numbers) -> Any:
        """Flat vectors in the shape of the model's `like`. Any leading axes stay."""
        states = self._states(states)
        return states if self._like is None else self._like.shaped(states)

    def _flat(self, name: str, states: Any) -> Any:
        return flattened(self._like, name, states)

    def matrices(self) -> dict[str, Any]:
        """`A`, `B`, `mass`, `weight`, and any `constraint` or `input_weight`, by those names."""
        parts = {"A": self._A, "B": self._B, "mass": self._mass, "weight": self._weight}
        if self._has_field:
            parts["input_weight"] = self._B.weight
        found = {
            name: part.on_host() if isinstance(part, Field) else matrices.to_host(part)
            for name, part in parts.items()
        }
        if self._algebra is not None and self._algebra.constraint is not None:
            found["constraint"] = matrices.to_host(self._algebra.constraint, self.size)
        if self._algebra is not None and self._algebra.pins is not None:
            found["A"] = found["A"] - matrices.to_host(self._algebra.pins)
        return found

    def consistent(self, states: Float[Array, "*batch n"] | Numbers) -> Float[Array, "*batch n"]:
        """The states made to meet the constraint and the algebraic equations, with u = 0 at t = 0.

        Algebraic unknowns are solved for. Velocities change as by an impulse of the pressure, which
        is the least change in the norm of the mass matrix.
        """
        states = self._states(states)
        return states if self._algebra is None else _consistent(self, states)

    def start(self, states: Any, controls: Any, disturbances: Any = None) -> Float[Array, " n"]:
        """The state at the end of one run, which is given as to `fit_model`.

        Of a model with no history, that is the run's last row.
        """
        history = self._history or History(self.size, self.inputs)
        return history.state(states, controls, disturbances)

    def norm(self, states: Float[Array, "*batch n"] | Numbers) -> Float[Array, " *batch"]:
        """√(yᵀ weight y) along the last axis: shape (..., n) to (...)."""
        return _norm(self._weight, self._states(states))

    def _states(self, states: Any) -> Array:
        states = checks.real("states", self._flat("states", states))
        states = states[:, 0] if states.shape == (self.size, 1) and self.size > 1 else states
        if states.shape[-1:] != (self.size,):
            raise ValueError(f"states has shape {states.shape}, but needs (..., {self.size}).")
        return states

    def __repr__(self) -> str:
        sampling = "" if self.dt is None else f", dt={self.dt}"
        error = "" if self.fit_error is None else f", fit_error={self.fit_error:.3g}"
        error += f", lags={self._history.lags}" if self._history and self._history.lags else ""
        return f"Model({self._name}, size={self.size}, inputs={self.inputs}{sampling}{error})"


@compiled()
def _norm(weight: Matrix, states: Array) -> Array:
    return jnp.sqrt(jnp.maximum(jnp.sum(states * matrices.apply(weight, states), axis=-1), 0))


@compiled()
def _consistent(model: Model, states: Array) -> Array:
    rows = states.reshape(-1, model.size)
    rows = jax.vmap(lambda y: settled(model, y, jnp.zeros(model.inputs)))(rows)
    return rows.reshape(states.shape)


def settled(model: Model, y: Array, u: Array, t: Scalar = 0.0, load: Array | None = None) -> Array:
    """The state that a descriptor system jumps to from y, once u acts. `load` is B u by default."""
    if model._algebra is None:
        return y
    load, f = model._B @ u if load is None else load, model._f
    return model._algebra.settled(model._mass, y, load, lambda y: f and f(y, u, jnp.asarray(t)))


def node_coordinates(axes: tuple[Array, ...]) -> np.ndarray:
    points = np.stack(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)
    return points[0] if len(axes) == 1 else points


def of_state(f: Callable[[Array], Array], y: Array, u: Array, t: Array) -> Array:
    return jnp.asarray(f(y))


def timeless(step: Callable[[Array, Array], Array], y: Array, u: Array, t: Array) -> Array:
    return jnp.asarray(step(y, u))


def is_heavy(model: Model) -> bool:
    """Whether f runs for far longer than it compiles. Sparse products then gain most, threefold."""
    return model._f is not None and model.size > HEAVY


def is_autonomous(model: Model) -> bool:
    """Whether the model is known not to depend on time."""
    return model._f is None or getattr(model._f, "func", None) in (of_state, timeless)
