"""`margins`, and what it returns."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._base import checks
from .._base.blas import serial_blas
from .._laws.loop import Loop
from .._laws.report import NOTICEABLE
from .._objective.controls import Finite
from .._problem import Problem, check_solvable
from .._simulation.feedback import Feedback
from .._steady.equilibrium import is_on_a_bound
from .._steady.tangent import round_off
from .linearising import opened
from .realising import Opened
from .response import Response, Sensitivity


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Margins:
    """What `margins` returns: how much the inputs may change before the loop becomes unstable.

    Attributes:
        is_stable: Whether it is stable as it is. If not, every margin is nil.
        gain: The least and the greatest factor on all the inputs together. They are zero and
            infinity where there is no limit.
        phase: The least turn of all the inputs together, in degrees.
        delay: The least further delay of all the inputs together, in the problem's unit of time.
        disk: The balanced disk margin α. Each input may have its own factor (2 + δ) / (2 − δ), for
            any complex δ with |δ| < α. That holds the gains from (2 − α) / (2 + α) to its inverse.
        by_input: With several inputs, the `Margins` of each one alone. Else empty.
    """

    is_stable: bool
    gain: tuple[float, float]
    phase: float
    delay: float
    disk: float
    by_input: tuple["Margins", ...]
    _loop: Opened
    _dt: float
    _response: Response | None

    @property
    def system(self) -> Any:
        """The loop gain L, as python-control's `StateSpace` in discrete time.

        It runs from the plant's inputs to minus the law's, so `control.feedback(L, I)` closes it.
        Of a loop with over 1024 states, it is a balanced reduction.
        """
        try:
            import control
        except ImportError as error:
            raise ImportError("system needs python-control: pip install control.") from error
        A, B, C = self._loop
        return control.ss(A, B, -C, np.zeros((len(C), len(C))), self._dt)

    def __repr__(self) -> str:
        if not self.is_stable:
            return "Margins(the loop is unstable)"
        return (
            f"Margins(gain from {self.gain[0]:.3g} to {self.gain[1]:.3g}, phase {self.phase:.3g}°, "
            f"delay {self.delay:.3g}, disk {self.disk:.3g})"
        )


def margins(problem: Problem, controller: Any) -> Margins:
    """The gain, phase, delay and disk margins of a law or a loop, at the plant's inputs.

    The full model and the law are linearised at their common equilibrium, with a `Loop`'s
    filter converged. The margins hold for small departures, at which no bound or rate binds.

    Args:
        problem: The plant, with `infinite=True`. It may differ from the one that was solved.
        controller: A stationary `Controller` or `Loop`, `lqr`'s law, or any callable `(y, t)`
            that JAX can differentiate.
    """
    check_solvable("margins", problem)
    _check_has_an_equilibrium(problem, controller)
    if problem.model._has_field:
        raise ValueError(
            "A field of controls has a loop through every node, and margins are for a few "
            "actuators. Simulate the law on plants that differ from its model instead."
        )
    dt = float(str(np.asarray(problem.horizon / problem.steps)[()]))
    try:
        loop, *rougher = opened(problem, controller)
    except checks.NOT_TRACEABLE as error:
        raise ValueError("margins differentiates the law. Write it with jax.numpy.") from error
    # With short steps every pole is near the circle, so only one that is expected may be far off.
    expected = _neutral_modes(problem, controller)
    slack = round_off() / (1 if expected else 10)
    with serial_blas():
        T, neutral = Sensitivity.of(loop, slack)
        found = _measured(loop, T, dt)
        others = [_measured(each, Sensitivity.of(each, slack)[0], dt).disk for each in rougher]
    if not found.is_stable:
        rate = np.log(abs(T.poles).max()) / dt
        checks.warn(f"The loop's equilibrium is unstable, with the growth rate {rate:.3g}.")
    elif not np.allclose(others, found.disk, NOTICEABLE):
        checks.warn(
            "The margins of this large model are from its responses to pulses, which die away too "
            f"slowly: their first half gives the disk margin {others[0]:.3g}, not {found.disk:.3g}."
            " Take longer steps."
        )
    if neutral > expected:
        remedy = "Check that the law acts on all that should settle."
        if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            remedy += f" A rate below {slack / dt:.2g} is lost in float32: set JAX_ENABLE_X64=1."
        checks.warn(
            f"The loop has {neutral} mode(s) that neither grow nor decay, and the margins leave "
            f"them out. {remedy}"
        )
    assert problem._equilibrium is not None
    if len(held := np.flatnonzero(is_on_a_bound(problem._controls, problem._equilibrium.control))):
        checks.warn(
            f"Input {', '.join(map(str, held))} rests on a bound, where a clipped law has no one "
            "slope, so these margins may be wrong. For the side within the bounds, take them on a "
            "problem with wider ones."
        )
    return found


def _check_has_an_equilibrium(problem: Problem, controller: Any) -> None:
    if not problem.infinite:
        raise ValueError("Margins are those of an equilibrium. Give a Problem with infinite=True.")
    if isinstance(controller, Feedback):
        law = controller._bare()
        checks.concrete("margins", law)
        if law.steps:
            raise ValueError("This law ends at its horizon. Solve with infinite=True.")
        if isinstance(law.controls, Finite):
            raise ValueError("A law that switches among a Finite set has no slope, or margins.")
    elif not callable(controller):
        raise ValueError(f"controller must be a feedback law, not {type(controller).__name__}.")
    if isinstance(controller, Loop):
        controller._check_step(problem.horizon / problem.steps)


def _neutral_modes(problem: Problem, controller: Any) -> int:
    """Count the modes that a sound loop may leave where they are."""
    own = (
        0
        if problem._equilibrium is None or problem._equilibrium.neutral is None
        else len(problem._equilibrium.neutral)
    )
    return 2 * own + len(controller._law.parameters) if isinstance(controller, Loop) else own


def _measured(loop: Opened, T: Sensitivity, dt: float) -> Margins:
    if (abs(T.poles) > 1).any():
        return Margins(False, (1.0, 1.0), 0.0, 0.0, 0.0, (), loop, dt, None)

    def of(response: Response, loop: Opened, each: tuple[Margins, ...] = ()) -> Margins:
        phase, delay = response.phase_and_delay()
        parts = response.gain(), phase, delay * dt, response.disk(), each
        return Margins(True, *parts, loop, dt, response)

    def alone(index: int) -> Opened:
        return Opened.of_closed(loop.closed, loop.B[:, [index]], loop.C[[index]])

    response, inputs = Response.of(T), range(len(loop.C) * (len(loop.C) > 1))
    return of(response, loop, tuple(of(response.of_input(i), alone(i)) for i in inputs))
