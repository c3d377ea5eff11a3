"""The report on a regional law, measured on the full model from starts that had no part in it."""

from typing import Any, NamedTuple

import numpy as np

from ..._base.tree import Array, updated
from ..._baselines.constrained import KEPT
from ..._baselines.descent import Stop
from ..._objective.controls import relaxed
from ..._objective.limits import worst_by_limit
from ..._operators import matrices
from ..._problem import Problem
from ..._simulation.ensemble import Ensemble
from ..law import Solution
from ..report import NOTICEABLE, summarise
from .closed_loop import CHECKED, from_initial, run_law, stability
from .design import Design, trials, with_error
from .doubts import Findings, Passed, doubts
from .hard import begun_again
from .law import RegionLaw
from .limits import worst_shares
from .nominal import turned
from .schedule import is_estimate_noisy
from .snapshots import RUNAWAY

_NEAREST, _THOROUGH = Stop(tolerance=3e-5, iterations=10), Stop(tolerance=1e-4, iterations=40)
_HASTY = Stop(tolerance=1e-4, iterations=6)  # where a step of the model is slow
_PROBED = 2  # of the dearest starts, from which the optimiser always tries its other guesses
_SLIGHT = 1e-3  # a gap, or an error of one, that no user would act on


class Comparison(NamedTuple):
    """The law's runs beside the optimal ones, an entry for each start."""

    costs: np.ndarray
    optima: np.ndarray
    is_lost: np.ndarray
    is_forced: np.ndarray  # the optimum passes a limit too


def tested(design: Design, bar: Any) -> Design:
    """Compare the law with the optimiser, and begin again if that finds far better routes.

    The rounds cannot tell, since they only ever see the optimum nearest to each run.
    """
    training, problem = design.training, design.optimiser.problem
    is_hopeful = training.has_settled and not training.is_hard and design.error < NOTICEABLE
    is_hopeful &= not is_estimate_noisy(design.reduced) and problem.model._f is not None
    is_hopeful &= not design.spec.sequel.is_brief
    compared = _comparison(design, NOTICEABLE if is_hopeful else np.inf)
    is_given_up = compared.is_lost & (compared.costs > RUNAWAY * abs(compared.optima))
    if is_hopeful and (_surely(_gaps(design, compared)) > NOTICEABLE or is_given_up.any()):
        design = with_error(begun_again(design, bar))
        compared = _comparison(design, np.inf)
    return design._replace(compared=compared)


def audited(design: Design) -> Solution:
    """Measure a law, and say whether to trust it."""
    problem, law, tests = design.spec.variants.problem, design.law, design.spec.tests
    measures: dict[str, Any] = _gaps(design, design.compared) | _excess(design)
    measures |= from_initial(problem, law)
    measures |= stability(design.optimiser.problem, law, tests[:CHECKED])
    findings = _losses(design)._replace(is_from_runs=design.spec.sequel.is_brief)
    if (witness := design.witness) is not None:  # A large model has the last word.
        measures |= _worse(measures, witness.measures)
        findings = findings._replace(lost=max(findings.lost, witness.lost))
    if design.units is not None:
        findings = findings._replace(passed=_passed(measures["excess"], design.units))
        measures["excess"] = float(measures["excess"].max())
    report = summarise(
        np.array(design.windows.ends) * float(problem.horizon) / problem.steps,
        design.windows.bases,
        "singular",
        costs=np.array([each.progress.costs.mean() for each in design.training.history], float),
        converged=design.training.has_settled,
        reduction_error=design.error,
        lost=findings.lost,
        **measures,
    )
    return Solution(law, report, list(doubts(problem, report, findings)))


def _worse(reduced: dict[str, Any], full: dict[str, Any]) -> dict[str, Any]:
    """Take the full model's measures. Its few runs can only add to an excess that is not forced."""
    if "excess" not in full:
        return full
    added = 0.0 if reduced["forced"] else full["excess"]
    return full | {"excess": np.maximum(reduced["excess"], added)}


def _surely(gaps: dict[str, Any]) -> float:
    """Give the gap less its error, so that one poor start is not taken for the rule."""
    return gaps["gap"] - gaps["gap_error"]


def _passed(excess: np.ndarray, units: np.ndarray) -> Passed | None:
    """Find the limit that is passed furthest, each in its own unit, unless all are kept."""
    side, output = np.unravel_index(np.argmax(excess / units), excess.shape)
    passed = Passed(("lower", "upper")[side], int(output), float(excess[side, output]))
    return passed if passed.excess > KEPT * units[side, output] else None


def _comparison(design: Design, enough: float) -> Comparison:
    """Compare batches of test starts until the mean gap is known well, or is large `enough`."""
    found, is_rough = [], design.training.is_hard
    for stream, starts in enumerate(design.spec.tests.reshape(-1, CHECKED, design.law.size)):
        for problem, law, batch, _ in trials(design, design.law, starts, 2 + stream, False):
            compared, is_rough = _compared(design, problem, law, batch, is_rough)
            found.append(compared)
        whole = Comparison(*map(np.concatenate, zip(*found, strict=True)))
        gaps = _gaps(design, whole)
        # With several optima, a rare start may hold most of the gap: two batches at least. With
        # parameters a batch meets only a few of their values, so then four.
        is_known = not gaps["gap_error"] > max(gaps["gap"] / 5, _SLIGHT / 2)
        is_known |= _surely(gaps) > NOTICEABLE  # It will be warned of, whatever its digits.
        is_known |= design.units is not None and gaps["gap"] + 3 * gaps["gap_error"] < NOTICEABLE
        is_known &= stream >= (3 if design.spec.variants.parameters else is_rough)
        if is_known or _surely(gaps) > enough or design.spec.sequel.is_slow:
            break
    return whole


def _compared(
    design: Design, problem: Problem, law: RegionLaw, starts: Array, is_rough: bool
) -> tuple[Comparison, bool]:
    """Optimise from the law's own runs, and from other guesses too if the costs are rough.

    They count as rough if the law is 0.5% above even the nearest optima, or if another guess finds
    a better one. A finite set is relaxed for the law as for the optimiser.
    """
    optimiser, law = turned(design.optimiser, problem), updated(law, controls=relaxed(law.controls))
    runs = run_law(optimiser.problem, law, starts)
    is_lost = _is_lost(design, law, runs)
    if design.spec.sequel.is_brief:  # A model from runs knows nothing of routes far from them.
        (optima, optimiser), is_rough = optimiser.optimise(runs, _NEAREST, explore=False), False
    elif not is_rough:
        stop = _HASTY if design.spec.sequel.is_slow else _NEAREST
        optima, optimiser = optimiser.optimise(runs, stop, explore=False)
        least = np.array([each.cost for each in optima])
        dearest = np.argsort(np.where(is_lost, 0, -abs(least)))
        rows = dearest[: _PROBED if len(starts) == CHECKED and stop is _NEAREST else 1]
        states = np.array([optima[row].plan.states for row in rows])
        controls = np.array([optima[row].plan.controls for row in rows])
        others, _ = optimiser.optimise(Ensemble(states, controls, least[rows, None]), stop)
        with np.errstate(invalid="ignore"):
            gains = least[rows] - [each.cost for each in others]
            is_rough = bool(np.any(gains > _SLIGHT * abs(least[rows])))
            gap = np.sum((runs.totals - least)[~is_lost]) / abs(least[~is_lost]).sum()
            is_rough |= gap > 5 * _SLIGHT and design.units is None  # Margins have their price.
    if is_rough:
        optima, optimiser = optimiser.hastened(runs).optimise(runs, _THOROUGH)
    is_forced = np.zeros(len(starts), bool)
    if problem._limits is not None:
        states = np.array([each.plan.states for each in optima])
        is_forced = worst_shares(problem._limits, design.units, states).max(axis=1) > KEPT
    # Again, since the optimiser may have refined its partition.
    costs = run_law(optimiser.problem, law, starts).totals
    return Comparison(costs, np.array([each.cost for each in optima]), is_lost, is_forced), is_rough


def _gaps(design: Design, compared: Comparison) -> dict[str, Any]:
    """Estimate the gap of the summed cost and its standard error, over the starts that are held."""
    is_fair = ~compared.is_lost & ~compared.is_forced
    costs, optima = (each[is_fair] if is_fair.sum() > 1 else each for each in compared[:2])
    if np.isinf(costs).any():
        return {"gap": np.inf, "gap_error": 0.0, "worst_gap": np.inf}
    # Beside what disturbances cost, an undisturbed run may cost next to nothing.
    training, is_disturbed = design.training, design.spec.family.disturbance is not None
    floor = abs(training.best.progress.costs.mean()) if is_disturbed else training.unit / 10
    excess, scales = np.maximum(costs - optima, 0), np.maximum(abs(optima), floor)
    gap = excess.sum() / scales.sum()
    error = np.std(excess - gap * scales, ddof=1) * len(scales) ** 0.5 / scales.sum()
    return {"gap": float(gap), "gap_error": float(error), "worst_gap": float(max(excess / scales))}


def _excess(design: Design) -> dict[str, Any]:
    """Find the worst excess over each limit, from the test starts that need not pass them."""
    if (limits := design.optimiser.problem._limits) is None:
        return {}
    worst, forced = np.zeros((2, len(limits.lower))), 0
    for problem, law, starts, _ in trials(design, design.law, design.spec.tests, 1, False):
        runs = run_law(problem, law, starts)
        is_passing = worst_shares(limits, design.units, runs.states).max(axis=1) > KEPT
        is_forced = np.zeros(len(starts), bool)
        if is_passing.any():
            optima, _ = turned(design.optimiser, problem).optimise(
                runs.members(is_passing), _NEAREST, False
            )
            states = np.array([each.plan.states for each in optima])
            is_forced[is_passing] = worst_shares(limits, design.units, states).max(axis=1) > KEPT
        is_counted = ~is_forced & np.isfinite(runs.totals)
        worst = np.maximum(worst, worst_by_limit(limits, runs.states[is_counted]))
        forced += int(is_forced.sum())
    return {"excess": worst, "forced": forced}


def _is_lost(design: Design, law: RegionLaw, runs: Ensemble) -> np.ndarray:
    """Tell which runs of the full model go far beyond the family's usual reach."""
    inner, paths = design.optimiser.problem.model._inner, design.snapshots.paths
    apart = matrices.norms(inner, paths - paths[:1])[: len(design.nominals)].max()
    peaks = matrices.norms(inner, runs.states - design.nominals[0].path[None]).max(axis=1)
    return ~(peaks <= RUNAWAY * (design.snapshots.reach + apart)) | np.isinf(runs.totals)


def _losses(design: Design) -> Findings:
    """Count the samples that the full model loses, and see whether the optimiser holds some.

    If the furthest are held, and the reduced model lost none, the rest are not run.
    """
    family, problem, law = design.spec.family, design.optimiser.problem, design.law
    chosen = 3 * int(family.held) // 8
    starts = np.vstack(
        [family.samples, family.held_back[:chosen], design.spec.tests[: int(family.held) - chosen]]
    )
    found = Findings(len(starts), family.disturbance is not None, design.training.is_hard)
    furthest = np.argsort(
        -matrices.norms(problem.model._inner, starts - design.nominals[0].path[0])
    )

    def lost(starts: Array) -> np.ndarray:
        parts = np.split(starts, range(8 * CHECKED, len(starts), 8 * CHECKED))  # to spare memory
        return np.concatenate([_is_lost(design, law, run_law(problem, law, y)) for y in parts])

    is_any_lost = design.training.best.progress.is_lost.any()
    starts, is_lost = starts[furthest], np.zeros(len(starts), bool)
    if is_any_lost or lost(starts[: 2 * CHECKED]).any():
        is_lost = lost(starts)
    # A large model may blow up where its reduction does not.
    if (loses := design.witness and design.witness.loses) and (
        is_lost.any() or loses(starts[:_PROBED]).any()
    ):
        is_lost[: 2 * CHECKED] |= loses(starts[: 2 * CHECKED])
    if not len(starts := starts[is_lost]):
        return found
    count, stop = (1, _HASTY) if design.spec.sequel.is_slow else (8, _THOROUGH)
    tried = starts[np.unique(np.linspace(0, len(starts) - 1, count).astype(int))]
    optima, _ = design.optimiser.optimise(run_law(problem, law, tried), stop)
    optimal = Ensemble(
        np.array([each.plan.states for each in optima]),
        np.zeros(0),
        np.array([[each.cost] for each in optima]),
    )
    return found._replace(
        lost=len(starts), tried=len(tried), holdable=int(np.sum(~_is_lost(design, law, optimal)))
    )
