"""The report on a regional law, measured on the full model from starts that it never saw."""

import numpy as np

from ..._base.tree import Array, updated
from ..._baselines.descent import Stop
from ..._objective.controls import relaxed
from ..._operators import matrices
from ..._problem import Problem
from ..law import Solution
from ..report import summarise
from .closed_loop import CHECKED, from_initial, run_law, stability
from .design import Design
from .doubts import doubts
from .law import RegionLaw
from .nominal import aimed, retargeted
from .snapshots import RUNAWAY
from .spline import between

_NEAREST, _THOROUGH = Stop(tolerance=3e-5, iterations=10), Stop(tolerance=1e-4, iterations=40)
_ROUGH = 0.005  # Where a law is this far from even the nearest optimum, others may lie much lower.


def audited(design: Design) -> Solution:
    """Measure a law, and say whether to trust it."""
    problem, law, family = design.nominals[0].problem, design.law, design.spec.family
    starts, (lost, count) = family.held_back[:CHECKED], _lost(design)
    report = summarise(
        np.array(design.windows.ends) * float(problem.horizon) / problem.steps,
        design.windows.bases,
        "singular",
        costs=np.array([each.progress.costs.mean() for each in design.training.history], float),
        converged=design.training.has_settled,
        reduction_error=design.error,
        lost=lost,
        **_gaps(design, starts),
        **stability(design.optimiser.problem, law, starts),
        **from_initial(problem, law),
    )
    return Solution(
        law, report, list(doubts(problem, report, count, family.disturbance is not None))
    )


def _is_lost(design: Design, starts: Array) -> np.ndarray:
    """Tell which runs of the full model go far beyond the family's usual reach."""
    problem, nominal = design.optimiser.problem, design.nominals[0].states[None]
    batches = np.split(starts, range(CHECKED, len(starts), CHECKED))
    runs = (run_law(problem, design.law, batch).states - nominal for batch in batches)
    peaks = np.concatenate(
        [matrices.norms(problem.model._inner, each).max(axis=1) for each in runs]
    )
    return ~(peaks <= RUNAWAY * design.reach)


def _lost(design: Design) -> tuple[int, int]:
    """Count the samples that are lost, and all. If the furthest are held, the rest are not run."""
    family, inner = design.spec.family, design.optimiser.problem.model._inner
    starts = np.concatenate([family.samples, family.held_back[: int(family.held)]])
    furthest = np.argsort(-matrices.norms(inner, starts - design.nominals[0].states[0]))
    if design.training.best.progress.is_lost.any() or _is_lost(design, starts[furthest[:32]]).any():
        return int(_is_lost(design, starts).sum()), len(starts)
    return 0, len(starts)


def _gaps(design: Design, starts: Array) -> dict[str, float]:
    """Compare with the optima from the starts that it holds; with targets, half at another."""
    problem, law, training = design.nominals[0].problem, design.law, design.training
    pairs = [(problem, law)]
    if law.spline is not None:
        uniforms = np.random.default_rng(design.spec.seed).random((3, 1))
        other = aimed(problem, np.asarray(between(law.spline.nodes, uniforms))[0])
        pairs.append((other, law.aimed(other._tracking.targets[0])))
    is_held = ~_is_lost(design, starts)
    batches = np.array_split(starts[is_held] if is_held.sum() > 1 else starts, len(pairs))
    found = [_compared(design, *pair, batch) for pair, batch in zip(pairs, batches, strict=True)]
    costs, optima = np.hstack(found)
    if np.isinf(costs).any():
        return {"gap": np.inf, "worst_gap": np.inf}
    # Beside what disturbances cost, an undisturbed run may cost next to nothing.
    is_disturbed = design.spec.family.disturbance is not None
    floor = abs(training.best.progress.costs.mean()) if is_disturbed else training.unit / 10
    excess, scales = np.maximum(costs - optima, 0), np.maximum(abs(optima), floor)
    return {"gap": float(excess.sum() / scales.sum()), "worst_gap": float(max(excess / scales))}


def _compared(design: Design, problem: Problem, law: RegionLaw, starts: Array) -> np.ndarray:
    """Give the law's costs, and the optima. A finite set is relaxed for both."""
    optimiser = retargeted(design.optimiser, problem)
    law = updated(law, controls=relaxed(law.controls))
    runs, is_rough = run_law(optimiser.problem, law, starts), design.training.is_hard
    if not is_rough:
        optima, optimiser = optimiser.optimise(runs, _NEAREST, explore=False)
        excess = runs.totals.sum() - sum(each.cost for each in optima)
        is_rough = excess > _ROUGH * abs(runs.totals).sum()
    if is_rough:
        optima, optimiser = optimiser.optimise(runs, _THOROUGH)
    # Again, since the optimiser may have refined its partition.
    return np.array(
        [run_law(optimiser.problem, law, starts).totals, [each.cost for each in optima]]
    )
