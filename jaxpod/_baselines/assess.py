"""How far any law is from the optimum, start by start."""

import contextlib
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
from .._objective.limits import units_of
from .._optimiser.constrained import KEPT
from .._optimiser.descent import Stop
from .._optimiser.field import accurate_fields, optimise_fields
from .._optimiser.optimise import Optimiser
from .._problem import Problem, check_solvable
from .._simulation.closed_loop import run_law
from .._simulation.ensemble import Ensemble
from .._simulation.excess import excesses, worst_excess
from .._simulation.feedback import Feedback, as_argument
from .._simulation.settling import distances_from_equilibrium
from .._simulation.signals import Varying
from .._simulation.simulate import BlowUp, OutputFeedback, alone, simulate
from .verdict import Verdict

_STOP = Stop(tolerance=1e-6, iterations=300)
_LARGEST_BATCH = 16
_NEAR = 0.1  # of the furthest start: it leaves room for noise, and for a plant's steady error
_UNEARNED = 0.01  # a gap this far below zero would make a law that passes its limits look best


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
            optimum knows all of it. With an infinite horizon, it stays from the horizon on.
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
    parts = [(each.costs, each.optima, each.excess, each.held) for each in verdicts]
    (costs, optima, excess, held), broken = concatenated(parts), [v.inadmissible for v in verdicts]
    return _warned(Verdict(costs, optima, excess, sum(broken), held))


def _assessed(problem: Problem, controller: Any, starts: Any, progress: bool | None) -> Verdict:
    check_solvable("assess", problem)
    starts = checked_rows(starts, problem.model)
    law = as_argument(controller, problem)
    fitting = available() / (1e3 * problem.steps * problem.model.size)
    size = int(np.clip(min(len(starts), fitting), 1, _LARGEST_BATCH))
    costs, optima, excess, unsure, inadmissible, optimiser = [], [], [], 0, 0, None
    ends, held = [], []
    with progress_bar("optima", len(starts), progress) as bar:
        for first in range(0, len(starts), size):
            # The last batch is filled up, so that it compiles nothing.
            batch = np.resize(starts[first : first + size], (size, starts.shape[1]))
            count = min(size, len(starts) - first)
            runs = _runs(problem, controller, law, batch)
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
            held.append(np.isfinite(runs.totals) & ~is_broken & _keep_limits(problem, runs))
            ends.append(runs.states[:, -1])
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
    is_held = np.concatenate(held) & _have_settled(problem, starts, np.concatenate(ends))
    worsts = np.concatenate(excess) if excess else None
    return Verdict(np.concatenate(costs), np.concatenate(optima), worsts, inadmissible, is_held)


def _least_by_a_field(problem: Problem, runs: Ensemble) -> tuple[np.ndarray, int]:
    """Give the optima's costs, and how many of them had not converged."""
    is_held, starts = np.isfinite(runs.totals)[:, None, None], runs.states[:, 0]
    guesses = np.where(is_held, runs.controls, idle(problem._controls))
    found = optimise_fields(problem, starts, guesses, _STOP)
    return accurate_fields(problem, starts, found.controls).totals, int(
        (~found.has_converged).sum()
    )


def _keep_limits(problem: Problem, runs: Ensemble) -> np.ndarray:
    if (limits := problem._limits) is None:
        return np.ones(len(runs.states), bool)
    each_run = (excesses(problem, *run) for run in zip(runs.states, runs.controls, strict=True))
    return np.array([(each <= KEPT * units_of(limits, each)[None]).all() for each in each_run])


def _have_settled(problem: Problem, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    if problem._equilibrium is None:
        return np.ones(len(ends), bool)
    with np.errstate(all="ignore"):
        before, after = (distances_from_equilibrium(problem, each) for each in (starts, ends))
    return after <= _NEAR * before.max()


def _warned(verdict: Verdict) -> Verdict:
    worsts = verdict.excess
    if worsts is not None and worsts.max() > 0 and verdict.gap < -_UNEARNED:
        checks.warn(
            f"The law costs {-verdict.gap:.0%} less than the optimum only because it passes a "
            f"limit, by up to {worsts.max():.3g}. Compare laws by their `excess` first."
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


def _runs(problem: Problem, controller: Any, law: Any, starts: np.ndarray) -> Ensemble:
    if not isinstance(controller, OutputFeedback):
        with contextlib.suppress(*checks.NOT_TRACEABLE):
            return run_law(problem, law, starts)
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
