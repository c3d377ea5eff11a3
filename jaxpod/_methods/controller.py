"""The feedback law that users hold."""

import numpy as np

from .._base import checks
from .._base.compiling import compiled
from .._base.tree import Array, is_traced, pytree
from .._problem.simulate import GridFeedback
from ..hjb._sweep import value_at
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
        return _control(self._law, *checks.state_and_time(y, t, self._law.size))

    def value(self, y: Array, t: Array) -> Array:
        """The predicted cost from state `y` at time `t` to the end, discounted to time zero."""
        return _value(self._law, *checks.state_and_time(y, t, self._law.size))

    @property
    def report(self) -> Report | None:
        """What `solve` found. None after `retune`, and after passing through a transformation."""
        return vars(self).get("_report")

    def _bare(self) -> Law:
        return self._law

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
    final = law.frames.encode(law.steps, y)
    return value_at(t, law.dt, lambda k: law.decide(k, y)[0], law.ahead, final)
