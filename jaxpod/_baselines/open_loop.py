"""The open-loop optimum on the full model."""

import jax
import numpy as np
from jaxtyping import Float

from .._base import checks
from .._base.progress import progress_bar
from .._base.tree import Array, Numbers
from .._models.starts import checked_start
from .._objective.controls import bounds, idle
from .._optimiser.constrained import KEPT
from .._optimiser.descent import Stop
from .._optimiser.field import accurate_fields, optimise_fields
from .._optimiser.optimise import Optimiser
from .._optimiser.paths import hold
from .._problem import Problem, check_solvable
from .._simulation.excess import worst_excess
from .._simulation.feedback import for_each_step
from .._simulation.simulate import BlowUp, Run, completed, simulate


def open_loop(
    problem: Problem,
    initial: Float[Array, " n"] | Numbers | None = None,
    *,
    guess: Float[Array, "steps m"] | Numbers | None = None,
    tolerance: float = 1e-6,
    iterations: int = 3000,
    progress: bool | None = None,
) -> Run:
    """The run under the best controls within the bounds and any limits, on the full model.

    It takes Gauss-Newton steps with feedback, which hold an unstable model, from several first
    guesses. For a nonlinear model or a non-convex cost the optimum is still a local one. A `Finite`
    set is relaxed to the box around it, which makes the cost a lower bound. If no run can
    keep the limits, it gives the one that passes them least, and warns. A field of controls takes
    projected gradient steps from one guess.

    Args:
        problem: The problem.
        initial: Shape (n,). `problem.initial` by default.
        guess: The controls to start from, shape (steps, m), in place of the several guesses.
        tolerance: Stop once a step promises to lower the cost by less than this fraction.
        iterations: The most to take. Running out raises a `TrustWarning`.
        progress: As in `solve`.
    """
    check_solvable("open_loop", problem)
    checks.concrete("open_loop", initial, guess)
    stop = Stop(checks.non_negative("tolerance", tolerance), checks.count("iterations", iterations))
    steps, inputs = problem.steps, problem.model.inputs
    start = checked_start(problem.initial if initial is None else initial, problem.model)
    first = (
        idle(problem._controls) if guess is None else for_each_step("guess", guess, steps, inputs)
    )
    first = np.clip(first, *bounds(problem._controls))
    if problem.model._has_field:
        field = optimise_fields(problem, start[None], first, stop)
        runs, excess = (
            accurate_fields(problem, start[None], field.controls),
            np.ravel(field.excess)[0],
        )
        doubt = "" if field.has_converged[0] else f"had not converged after {iterations} iterations"
    else:
        known = hold(problem, start[None], first)
        if guess is not None and np.isinf(known.totals[0]):
            _explain_blow_up(problem, start, first)
        optimiser = Optimiser.around(problem, start[None], known)
        with progress_bar("open loop", None, progress) as bar:
            optima, _ = optimiser.optimise(known, stop, explore=guess is None, display=bar)
        runs = optimiser.accurate(problem, known, optima)
        doubt, excess = optima[0].doubt, optima[0].excess
    if np.isinf(runs.totals[0]):
        _explain_blow_up(problem, start, first)
        raise BlowUp("Every first guess blew up. Give open_loop a `guess` that holds the model.")
    if doubt:
        checks.warn(
            f"open_loop {doubt}, so its cost may be above the optimum. Raise `iterations`, or "
            "smooth the cost."
        )
    times = float(problem.horizon) * np.arange(steps + 1) / steps
    parts = times, runs.states[0], runs.controls[0], runs.totals[0], np.zeros(())
    if problem._limits is not None and excess > KEPT:
        checks.warn(
            "No control was found that keeps the limits from this start: the run passes one by "
            f"{worst_excess(problem, *runs[:2])[0]:.3g}. Widen the limits, the bounds or "
            "the rate."
        )
    return completed(problem, Run(*jax.device_put(parts)))


def _explain_blow_up(problem: Problem, start: Array, controls: np.ndarray) -> None:
    try:
        simulate(problem, controls, start)
    except BlowUp as error:
        raise BlowUp(f"{error} If control can prevent it, give open_loop such a `guess`.") from None
