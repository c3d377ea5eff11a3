"""The report on a learnt law, from runs of the simulator that nothing has learnt from."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._laws.controller import Controller
from .._laws.family import BATCH
from .._laws.loop import Loop
from .._laws.report import NOTICEABLE, Report
from .._methods.method import Solved
from .._objective.limits import units_of
from .._optimiser.constrained import KEPT
from .._simulation.excess import excesses
from .campaign import Campaign
from .episode import Episode
from .fit import replay_error
from .surrogate import Surrogate

_MORE = "Raise the budget, or let the state hold all that the future depends on."


class FitTolerances(NamedTuple):
    """What is no cause for a warning, as shares of the cost."""

    prediction: float = 0.1  # beyond twice its standard error
    gap: float = 0.1  # on the fit, however noisy that is
    fit: float = 0.5  # of the states' spread, over whole runs


def tested(campaign: Campaign, surrogate: Surrogate, on_fit: Solved) -> Solved:
    """Put the simulator's own figures in place of the fit's, but for the gap and the stability."""
    assert on_fit.report is not None
    small = on_fit.loop or Controller(on_fit.law)
    law = surrogate.lifted(small)
    runs, unaided = campaign.tests(law, "test"), campaign.tests(None, "idle")
    costs, expected = np.array(list(map(surrogate.cost, runs))), surrogate.expected(small, runs)
    excess, share = _excess(surrogate, runs)
    with np.errstate(all="ignore"):
        error = np.nan_to_num(abs(expected.mean() / costs.mean() - 1), nan=np.inf, posinf=np.inf)
        luck = np.nan_to_num(
            np.std(costs - expected, ddof=1) / abs(costs.mean()) / len(runs) ** 0.5
        )
    report = dataclasses.replace(
        on_fit.report,
        achieved_cost=float(costs.mean()),
        predicted_cost=float(expected.mean()),
        uncontrolled_cost=float(np.mean(list(map(surrogate.cost, unaided)))),
        reduction=surrogate.described,
        reduction_error=float(error),
        fit_error=replay_error(
            surrogate.fit,
            list(map(surrogate.objective.as_felt, runs)),
            surrogate.objective.problem.model._inner,
        ),
        full_starts=len(runs),
        lost=int(np.isinf(costs).sum()),
        excess=excess,
        cost_with_sensors=None,
        cost_with_state=None,
    )
    doubts = list(_doubts(report, surrogate, runs, luck, share))
    return Solved(law._law, report, doubts, law if isinstance(law, Loop) else None)


def _excess(surrogate: Surrogate, runs: list[Episode]) -> tuple[float | None, float]:
    """Give the most by which a limit is passed, and the share of the steps at which one is."""
    problem, repeats = surrogate.objective.problem, surrogate.objective.repeats
    whole = [each.until(len(each.controls) // repeats * repeats) for each in runs]
    parts = [
        (each.states[::repeats], each.controls[::repeats]) for each in whole if each.controls.size
    ]
    if problem._limits is None or not parts:
        return None, 0.0
    excess = np.vstack([excesses(problem, *each) for each in parts])
    is_passed = (excess > KEPT * units_of(problem._limits, excess)).any(axis=(1, 2))
    return float(excess.max(initial=0)), float(is_passed.mean())


def _doubts(
    report: Report, surrogate: Surrogate, runs: list[Episode], luck: float, share: float
) -> Iterator[str]:
    achieved, unaided = report.achieved_cost, report.uncontrolled_cost
    if report.lost:
        lengths = [len(each.controls) for each in runs]
        yield (
            f"{report.lost} of {len(runs)} test runs blew up or ended early, the first after "
            f"{min(lengths)} of {surrogate.objective.length} steps. If the simulator has a time "
            f"limit, keep the horizon within it. If not, raise the budget."
        )
    elif achieved - unaided > NOTICEABLE * abs(unaided) and report.excess is None:
        yield f"The law costs {achieved:.4g}, more than no control at {unaided:.4g}. {_MORE}"
    if not report.lost and (report.reduction_error or 0) > FitTolerances().prediction + 2 * luck:
        yield (
            f"The fit predicts a cost of {report.predicted_cost:.4g}, but the simulator gives "
            f"{achieved:.4g}, so the gap on the fit says little of the simulator's. {_MORE}"
        )
    elif (report.fit_error or 0) > FitTolerances().fit:
        yield (
            f"Over whole runs the fit is off by {report.fit_error:.0%} of the states' spread. "
            f"Unless the plant is unstable or noisy, the law may be far from optimal. {_MORE}"
        )
    # A law is rightly cautious, but only as far as the fit is uncertain.
    caution = min((report.reduction_error or 0) + 2 * luck, FitTolerances().gap - NOTICEABLE)
    if (report.gap or 0) > NOTICEABLE + caution:
        yield (
            f"On the fit, undisturbed, the law costs {report.gap:.0%} more than optimised runs. "
            "Raise the budget, or try another `seed` or a narrower family of starts."
        )
    if share > NOTICEABLE:
        yield (
            f"The test runs pass a limit at {share:.1%} of their steps, by up to "
            f"{report.excess:.3g}. Tighten the limit by as much, or raise the budget."
        )
    if surrogate.small._doubt and _misses_the_target(surrogate):
        yield f"On the fit: {surrogate.small._doubt}"


def _misses_the_target(surrogate: Surrogate) -> bool:
    """Tell whether the fit settles further from the target than its own error explains."""
    small, cost = surrogate.small, surrogate.objective.problem._cost
    assert small._equilibrium is not None
    states = surrogate.fit.space.decode(
        np.array([small._equilibrium.state, *(x[0] for x in surrogate.fit.paths)])
    )
    levels = [
        cost.running(y, 0 * small._equilibrium.control, np.zeros(())) for y in states[: 1 + BATCH]
    ]
    return bool(levels[0] > NOTICEABLE * np.mean(levels[1:]))
