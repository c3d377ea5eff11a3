"""How far any law is from the optimum, start by start."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base import checks
from .._base.memory import available
from .._base.progress import progress_bar
from .._base.tree import Array, Numbers, concatenated
from .._models.starts import checked_rows
from .._objective.controls import bounds, idle
from .._optimiser.descent import Stop
from .._optimiser.field import accurate_fields, optimise_fields
from .._optimiser.optimise import Optimiser
from .._problem import Problem, check_solvable
from .._simulation.closed_loop import run_law
from .._simulation.ensemble import Ensemble
from .._simulation.excess import worst_excess
from .._simulation.feedback import Feedback, as_argument
from .._simulation.signals import Varying
from .._simulation.simulate import BlowUp, OutputFeedback, alone, simulate

_STOP = Stop(tolerance=1e-6, iterations=300)
_LARGEST_BATCH = 16
_UNEARNED = 0.01  # a gap this far below zero would make a law that passes its limits look best


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """What `assess` returns. Each array has shape (count,), with an entry for each start.

    Attributes:
        costs: Under the law, on the full model. Infinite where the model blew up.
        optima: The least costs found. Infinite where no control was found that holds the model.
        gaps: Cost ÷ optimum − 1, as a fraction. Infinite where the law's run blew up.
        excess: With `Limits`, the most by which the law's run passed one. A run that passes them
            may cost less than the optimum that keeps them. Else None.
        inadmissible: How many of the law's runs broke a bound or a rate. Its controls are applied
            as they are, so those too may cost less than the optimum.
    """

    costs: Float[np.ndarray, " count"]
    optima: Float[np.ndarray, " count"]
    excess: Float[np.ndarray, " count"] | None = None
    inadmissible: int = 0

    @property
    def gaps(self) -> Float[np.ndarray, " count"]:
        return _gap(self.costs, self.optima)

    @property
    def gap(self) -> float:
        """The gap of the summed cost."""
        return float(_gap(self.costs.sum(), self.optima.sum()))

    @property
    def loss(self) -> float:
        """The mean cost above the optimum, in the cost's units. No constant in it changes that."""
        with np.errstate(invalid="ignore"):
            return float(np.where(np.isinf(self.costs), np.inf, self.costs - self.optima).mean())

    def __repr__(self) -> str:
        lost = np.isinf(self.costs).sum()
        excess = "" if self.excess is None else f"; worst excess {self.excess.max():.3g}"
        return (
            f"Verdict({len(self.costs)} starts: the summed cost is {self.gap:z.3%} above the "
            f"optimum, the worst {self.gaps.max():z.3%}; a loss of {self.loss:z.3g} a start{excess}"
            + (f"; {self.inadmissible} broke a bound or a rate" if self.inadmissible else "")
            + (f"; {lost} blew up)" if lost else ")")
        )


def _gap(costs: Any, optima: Any) -> np.ndarray:
    with np.errstate(all="ignore"):
        gaps = np.where(costs == optima, 0, (costs - optima) / abs(optima))
    return np.where(np.isinf(costs), np.inf, np.nan_to_num(gaps, nan=-1, posinf=np.inf))


def assess(
    problem: Problem | Callable[[Any], Problem],
    controller: Any,
    starts: Float[Array, "count n"] | Numbers,
    *,
    progress: bool | None = None,
    targets: Float[Array, "*count length p"] | Numbers | None = None,
    parameters: Float[Array, "*count length q"] | Numbers | None = None,
) -> Verdict:
    """Run a law from each start on the full model, and compare with the optimum from there.

    The optima are `open_loop`'s, with the law's own run as one more first guess. They are local,
    so a gap is a lower bound; for a `Finite` set, which is relaxed to its box, an upper one.

    Args:
        problem: The problem.
        controller: Anything that `simulate` takes.
        starts: Shape (count, n).
        progress: As in `solve`.
        targets: A signal as in `simulate`, or one for each start, shape (count, length, p). The
            optimum knows all of it. With no end, it stays from the horizon on.
        parameters: Likewise.
    """
    if targets is None and parameters is None and isinstance(problem, Problem):
        return _warned(_assessed(problem, controller, starts, progress))
    varying, verdicts = Varying.of(problem), []
    signals = [None if x is None else checks.real("A signal", x) for x in (targets, parameters)]
    rows: Any = [starts]
    if counts := {len(each) for each in signals if each is not None and each.ndim == 3}:
        model = varying.under(*(x if x is None or x.ndim < 3 else x[0] for x in signals))[0].model
        rows = checked_rows(starts, model)[:, None]
        if counts != {len(rows)}:
            raise ValueError(
                f"There are {len(rows)} starts, and {counts.pop()} signals. Give one signal, or "
                "one for each."
            )
    for index, own in enumerate(rows):
        each, whole = varying.under(*(x if x is None or x.ndim < 3 else x[index] for x in signals))
        read = [x if x is None or not each.infinite else x[: each.steps + 1] for x in whole]
        law = controller._following(*read) if isinstance(controller, Feedback) else controller
        verdicts.append(_assessed(each, law, own, progress))
    costs, optima, excess = concatenated([(v.costs, v.optima, v.excess) for v in verdicts])
    return _warned(Verdict(costs, optima, excess, sum(v.inadmissible for v in verdicts)))


def _assessed(problem: Problem, controller: Any, starts: Any, progress: bool | None) -> Verdict:
    check_solvable("assess", problem)
    starts = checked_rows(starts, problem.model)
    as_argument(controller, problem)  # Refuses a wrong one at once.
    fitting = available() / (1e3 * problem.steps * problem.model.size)
    size = int(np.clip(min(len(starts), fitting), 1, _LARGEST_BATCH))
    costs, optima, excess, unsure, inadmissible, optimiser = [], [], [], 0, 0, None
    with progress_bar("optima", len(starts), progress) as bar:
        for first in range(0, len(starts), size):
            # The last batch is filled up, so that it compiles nothing.
            batch = np.resize(starts[first : first + size], (size, starts.shape[1]))
            count = min(size, len(starts) - first)
            runs = _runs(problem, controller, batch)
            if problem.model._has_field:
                runs = runs.members(slice(count))
                least, doubts = _least_by_a_field(problem, runs)
            else:
                optimiser = optimiser or Optimiser.around(problem, batch, runs)
                runs = runs.members(slice(count))
                found, optimiser = optimiser.optimise(runs, _STOP)
                least = optimiser.accurate(problem, runs, found).totals
                doubts = sum(bool(each.doubt) for each in found)
            is_broken = np.array([_is_inadmissible(problem, u) for u in runs.controls])
            inadmissible += int(is_broken.sum())
            if problem._limits is not None:
                worst = worst_excess(problem, runs.states, runs.controls)
                excess.append(np.nan_to_num(worst, nan=np.inf, posinf=np.inf))
                is_broken |= excess[-1] > 0
            # An unstable run may stray when it is replayed. The law's own still bounds the optimum.
            optima.append(np.where(is_broken, least, np.minimum(least, runs.totals)))
            costs.append(runs.totals)
            unsure += doubts
            bar.update(count)
    if unsure:
        checks.warn(
            f"The optimiser had not converged from {unsure} of the {len(starts)} starts, so their "
            "gaps may be too small. Try open_loop on them, with more iterations."
        )
    excesses = np.concatenate(excess) if excess else None
    return Verdict(np.concatenate(costs), np.concatenate(optima), excesses, inadmissible)


def _least_by_a_field(problem: Problem, runs: Ensemble) -> tuple[np.ndarray, int]:
    """Give the optima's costs, and how many of them had not converged."""
    is_held, starts = np.isfinite(runs.totals)[:, None, None], runs.states[:, 0]
    guesses = np.where(is_held, runs.controls, idle(problem._controls))
    found = optimise_fields(problem, starts, guesses, _STOP)
    return accurate_fields(problem, starts, found.controls).totals, int(
        (~found.has_converged).sum()
    )


def _warned(verdict: Verdict) -> Verdict:
    excesses = verdict.excess
    if excesses is not None and excesses.max() > 0 and verdict.gap < -_UNEARNED:
        checks.warn(
            f"The law costs {-verdict.gap:.0%} less than the optimum only because it passes a "
            f"limit, by up to {excesses.max():.3g}. Compare laws by their `excess` first."
        )
    return verdict


def _is_inadmissible(problem: Problem, controls: Array) -> bool:
    """Tell whether a run's controls pass a bound or a rate by more than round-off."""
    if not np.isfinite(controls).all():  # It blew up, which is counted apart.
        return False
    lower, upper = bounds(problem._controls)
    beyond = np.maximum(lower - controls, controls - upper)
    if (moves := problem._moves) is not None:
        changes = np.diff(np.vstack([moves.before, controls]), axis=0)
        beyond = np.maximum(beyond, abs(changes) - moves.reach)
    return bool((beyond > 1e-5 * np.abs(controls).max(axis=0)).any())


def _runs(problem: Problem, controller: Any, starts: np.ndarray) -> Ensemble:
    if not isinstance(controller, OutputFeedback):
        with contextlib.suppress(*checks.NOT_TRACEABLE):
            return run_law(problem, as_argument(controller, problem), starts)
    return _one_by_one(problem, controller, starts)


def _one_by_one(problem: Problem, controller: Any, starts: np.ndarray) -> Ensemble:
    runs = []
    for seed, start in enumerate(starts):
        try:
            runs.append(alone(simulate(problem, controller, start, seed=seed)))
        except BlowUp:
            shapes = (problem.steps + 1, len(start)), (problem.steps, problem.model.inputs), (1,)
            states, controls, costs = (np.full((1, *shape), np.inf) for shape in shapes)
            states[0, 0] = start  # The optimiser begins from it.
            runs.append(Ensemble(states, controls, costs))
    return concatenated(runs)
