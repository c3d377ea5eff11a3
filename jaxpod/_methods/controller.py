"""The feedback law that users hold."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .._base.tree import Array, compiled, is_traced, pytree
from .._problem.plant import step_at
from .._problem.simulate import GridFeedback
from .law import Law
from .report import Report


@pytree
class Controller(GridFeedback):
    """A feedback law, from `solve`, `retune` or `load`. It is a pytree."""

    _law: Law

    def __call__(self, y: Array, t: Array) -> Array:
        """The control at state `y`, shape (n,), and time `t`: shape (m,).

        Times outside the horizon get the first or the last step's law.
        """
        return _control(self._law, *self._checked(y, t))

    def value(self, y: Array, t: Array) -> Array:
        """The predicted cost from state `y` at time `t` to the end, discounted to time zero."""
        return _value(self._law, *self._checked(y, t))

    @property
    def report(self) -> Report | None:
        """What `solve` found. None after `retune`, and after passing through a transformation."""
        return vars(self).get("_report")

    def _bare(self) -> Law:
        return self._law

    def _checked(self, y: Any, t: Any) -> tuple[Array, Array]:
        size = self._law.size
        # A jitted loop calls this once; a Python loop calls it every step, so the usual case is cheap.
        usual = isinstance(y, np.ndarray | jax.Array) and y.shape == (size,) and y.dtype.kind == "f"
        if usual and isinstance(t, float) and not is_traced(y) and np.isfinite(np.asarray(y).sum() + t):
            return y, t
        if np.shape(y) != (size,):
            raise ValueError(
                f"The state has shape {np.shape(y)}, but needs shape ({size},). "
                "For several states, use jax.vmap."
            )
        return checks.real("The state", y), checks.scalar("The time", t)

    def __repr__(self) -> str:
        law = self._law
        if is_traced(law) or np.ndim(law.dt):
            return "Controller(traced or batched)"
        grid = " × ".join(map(str, law.layout.shape))
        head = (
            f"Controller(size={law.size}, inputs={law.inputs}, {law.steps} steps, "
            f"{law.layout.size} modes, grid {grid})"
        )
        return head if self.report is None else f"{head}\n{self.report}"


def check_controller(controller: Controller) -> None:
    checks.instance("controller", controller, Controller, "a Controller, as solve returns")


def with_report(law: Law, report: Report | None) -> Controller:
    """The report rides outside the pytree, so that a new one never recompiles anything."""
    controller = Controller(law)
    vars(controller)["_report"] = report
    return controller


@compiled()
def _control(law: Law, y: Array, t: Array) -> Array:
    return law(y, t)


@compiled()
def _value(law: Law, y: Array, t: Array) -> Array:
    """Linear in time between the steps."""
    k = step_at(t, law.dt, law.steps)
    is_last, following = k == law.steps - 1, jnp.minimum(k + 1, law.steps - 1)
    final = jax.tree.map(lambda part: part[-1], law.ahead)(law.frames.encode(law.steps, y))
    now, later = jax.lax.map(lambda j: law.decide(j, y)[0], jnp.stack([k, following]))
    share = jnp.clip(t / law.dt - k.astype(float), 0, 1)
    return now + share * (jnp.where(is_last, final, later) - now)
