"""A law with all that went into it, and how it is trained and tried."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._base.tree import Array, Scalar, concatenated, updated
from ..._laws.family import BATCH
from ..._laws.loop import Loop
from ..._laws.region import RegionLaw
from ..._laws.report import NOTICEABLE
from ..._optimiser.optimise import Optimiser
from ..._optimiser.paths import LANES
from ..._problem import Problem, repartitioned
from ..._simulation.ensemble import Ensemble
from .preparation.basis import Windows
from .preparation.linear import LinearDesign
from .preparation.nominal import Nominal
from .preparation.reduced import Reduced
from .preparation.snapshots import Snapshots
from .runs import run_in_batches
from .specification import Specification
from .training.iteration import PolicyIteration, Training, iterate, validated
from .training.sampling import plain_runs


class Draft(NamedTuple):
    """A law, and all that went into it."""

    law: RegionLaw
    spec: Specification
    linear: LinearDesign
    snapshots: Snapshots
    windows: Windows
    reduced: Reduced
    iteration: PolicyIteration
    training: Training
    costs: tuple[float, ...] = ()  # of the held-back starts, before each stage and after the last
    error: float = np.inf  # of the reduced model's costs
    has_several_optima: bool = False  # The optimiser has found two from one start.
    has_restarted: bool = False
    loop: Loop | None = None

    @property
    def optimiser(self) -> Optimiser:
        return self.linear.optimiser

    @property
    def nominals(self) -> list[Nominal]:
        return self.linear.nominals

    @property
    def runs(self) -> Ensemble:
        return self.linear.runs

    @property
    def has_limits(self) -> bool:
        return self.units is not None

    @property
    def units(self) -> Any:
        """Of the excess over each limit."""
        return self.linear.units


def validated_first(draft: Draft) -> Draft:
    """Validate the law that the draft's training begins from, and choose its fade."""
    draft.spec.monitor.enter("training")
    reduced, training = draft.reduced, validated(draft.iteration, draft.reduced, draft.training)
    is_lqr = not (draft.law.policy[-1].any() or reduced.scales.fade)
    if is_lqr and draft.spec.rounds and training.best.gap > NOTICEABLE and not draft.has_limits:
        # Far from the nominal run, no feedback at all may be a better beginning than LQR's. A
        # penalty would sway that choice, though the first rounds soon remove it.
        training = validated(draft.iteration, _with_fade(reduced, 1), training)
        reduced = _with_fade(reduced, training.best.fade)
    return draft._replace(reduced=reduced, training=training, costs=())


def trained(draft: Draft, until: float = np.inf) -> Draft:
    """Carry on with the iteration, up to so many rounds in all, and take its best law."""
    spec, reduced = draft.spec, draft.reduced
    spec.monitor.enter("training")
    most = int(min(spec.rounds, until))
    # A guard that is yet to be fitted needs as much time again.
    share = 0.5 if draft.law.guard and draft.law.guard.margin < 0 else 1.0
    training, costs = iterate(draft.iteration, reduced, draft.training, most, spec.monitor, share)
    law = updated(draft.law, policy=training.best.policy, scales=reduced.scales)
    draft = draft._replace(law=law, training=training, costs=(*draft.costs[:-1], *costs))
    return draft._replace(error=_reduction_error(draft))


def _with_fade(reduced: Reduced, fade: Scalar) -> Reduced:
    return updated(reduced, scales=updated(reduced.scales, fade=np.float64(fade)))


def _reduction_error(draft: Draft) -> float:
    """Compare the two models' costs from held-back starts, by a median, which chaos cannot sway."""
    problem, best = draft.nominals[0].problem, draft.training.best
    problem = repartitioned(problem, draft.optimiser.problem._partition)
    count = plain_runs(len(best.costs))
    full = run_in_batches(problem, draft.law, draft.spec.family.held_back[:count]).totals
    costs, is_lost = np.asarray(best.costs[:count], float), best.is_lost[:count]
    # Runs that both models lose say nothing. One that only the reduced model loses is all error.
    errors = np.where(is_lost, 1, abs(full - costs) / np.hypot(costs, best.unit))
    errors = errors[~(is_lost & ~(full < abs(costs)))]
    return float(np.median(errors)) if len(errors) else 0.0


class Trial(NamedTuple):
    """Some starts at one set-point and one value of the parameters."""

    problem: Problem
    law: RegionLaw
    starts: Array
    pushes: Array | None  # any disturbances for them


def trials(draft: Draft, law: RegionLaw, starts: Array, stream: int) -> Iterator[Trial]:
    """Share some starts among `BATCH` random points of the spline, or signals, if there are any."""
    problem, spline, seed = draft.optimiser.problem, law.spline, [draft.spec.seed, 9, stream]
    pushes = draft.spec.family.pushes(len(starts), problem.steps, seed)
    if spline is None:
        yield Trial(problem, law, starts, pushes)
        return
    size = max(LANES, len(starts) // BATCH)
    variants, firsts = draft.spec.variants, range(0, len(starts), size)
    points = variants.drawn(np.asarray(spline.nodes), len(starts), seed)
    for first in firsts:
        rows = slice(first, first + size)
        if variants.signals is None:
            variant = variants.at(points[first])
            there = law.scheduled(spline, variants.actual(points[first], variant))
        else:
            signal = variants.signals.unseen(stream, first // size)
            variant = variants.under(signal)
            there = updated(law.scheduled(spline, signal[problem.steps - 1]), signal=signal)
        own = None if pushes is None else pushes[rows]
        yield Trial(repartitioned(variant, problem._partition), there, starts[rows], own)


def run_trials(draft: Draft, law: RegionLaw, starts: Array, stream: int) -> Ensemble:
    return concatenated([run_in_batches(*each) for each in trials(draft, law, starts, stream)])
