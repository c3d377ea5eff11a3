"""The feedback law that users hold."""

import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from .._base import checks
from .._base.binding import bound
from .._base.compiling import compiled
from .._base.layout import flattened
from .._base.tree import Array, Numbers, Scalar, is_traced, pytree
from .._simulation.feedback import Feedback
from .law import Law
from .report import Report

R = TypeVar("R", bound="Reported")


class Reported:
    """A result of `solve`."""

    _law: Law

    @property
    def report(self) -> Report | None:
        """What `solve` found. None after `jit`, `vmap`, `aim`, `at`, or a grid law's `retune`."""
        return vars(self).get("_report")

    def _single(self) -> Law:
        """Give the law, unless it is a batch of them."""
        if np.ndim(self._law.dt):
            raise ValueError(
                "This is a batch of laws, as vmap returns. Use it under jax.vmap, or take law i "
                "out of it with jax.tree.map(lambda x: x[i], laws)."
            )
        return self._law

    def __getstate__(self) -> dict[str, object]:
        """Leave compiled code out of a pickle or a copy."""
        return {name: part for name, part in vars(self).items() if name != "_decide"}

    def __repr__(self) -> str:
        law, name = self._law, type(self).__name__
        if is_traced(self) or np.ndim(law.dt):
            return f"{name}(traced or batched)"
        head = f"{name}(size={law.size}, inputs={law.actuators}, {law.describe()})"
        return head if self.report is None else f"{head}\n{self.report}"


@pytree
class Controller(Reported, Feedback):
    """A feedback law, from `solve`, `retune` or `load`. It is a pytree."""

    _law: Law

    def __call__(
        self,
        y: Float[Array, " n"] | Numbers,
        t: Scalar,
        previous: Float[Array, " m"] | Numbers | None = None,
    ) -> Float[Array, " m"]:
        """The control at state `y`, shape (n,) or as the model's `like`, and time `t`: shape (m,).

        Times outside the horizon get the first or the last step's law. A stationary law ignores t.
        A law with a `rate` or a `move_weight` needs the `previous` control, and one with a `delay`
        the latest ones, shape (longest delay, m). Others ignore it.
        """
        law = self._law
        previous = checks.previous(previous, law.actuators, law.delay) if law.remembers else None
        y = flattened(law.like, "The state", y)
        return self._decide(*checks.state_and_time(y, t, law.size), previous)

    def value(self, y: Float[Array, " n"] | Numbers, t: Scalar) -> Float[Array, ""]:
        """The predicted cost from state `y` at time `t` to the end, discounted to time zero.

        Any previous control is taken to be the nominal run's, which at time zero is `before`. With
        an infinite horizon it is the steady state's control.
        """
        y = flattened(self._law.like, "The state", y)
        return _value(self._single(), *checks.state_and_time(y, t, self._law.size))

    def aim(self, target: Float[Array, "*window p"] | Numbers) -> "Controller":
        """The law for another set-point, if it was solved with `Region(starts, targets=...)`.

        It solves and compiles nothing, and works under `jit`, `vmap` and `grad`. A target beyond
        the samples raises a `TrustWarning`. With `ahead`, a window of shape (ahead + 1, p) gives
        the present target and the coming ones. A single one is taken to stay.
        """
        return Controller(self._law.aimed(target))

    def at(self, parameters: Float[Array, "*window q"] | Numbers) -> "Controller":
        """The law for these parameters, if it was solved with `Region(starts, parameters=...)`.

        Like `aim`, it solves and compiles nothing, works under `jit`, `vmap` and `grad`, and warns
        beyond the samples' range. It takes a window likewise.
        """
        return Controller(self._law.at(parameters))

    @functools.cached_property
    def _decide(self) -> Callable[..., Array]:
        return bound(type(self._law).__call__, self._single())

    def _following(self, targets: Array | None, parameters: Array | None) -> "Controller":
        return Controller(self._single().following(targets, parameters))

    def _bare(self) -> Law:
        return self._single()


def check_controller(controller: Controller) -> None:
    remedy = "a Controller, as solve returns, or a Loop's `.controller`"
    checks.instance("controller", controller, Controller, remedy)


def with_report(controller: R, report: Report | None) -> R:
    """The report rides outside the pytree, so that a new one never recompiles anything."""
    vars(controller)["_report"] = report
    return controller


@compiled()
def _value(law: Law, y: Array, t: Array) -> Array:
    return law.value(y, t)
