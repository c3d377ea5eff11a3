"""Starting again from optimised runs, if the optimiser shows that the law is far from optimal.

The rounds cannot tell, since they only ever see the optimum nearest to each run.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...._base.tree import Array, concatenated, updated
from ...._iteration.draws import Demonstrations
from ...._iteration.exploration import Exploration
from ...._iteration.sampling import NOMINAL
from ...._iteration.trust_region import PolicyIteration
from ...._laws.family import BATCH
from ...._laws.region import RegionLaw
from ...._objective.controls import Finite
from ...._operators import matrices
from ...._optimiser.optimise import Optimiser, is_convex
from ...._optimiser.paths import LANES, Path
from ...._policies.policy import Corrected
from ...._reduction.subspace import encoded_by_step, with_memory
from ...._reduction.windows import window_of_each_time
from ..preparation.nominal import turned
from ..preparation.projection import Prepared, on_pod_modes, with_blank_networks
from ..specification.specification import Specification
from ..testing.optima import NEAREST, ROUGH, Comparison, compare, least_cost
from ..testing.runs import run_in_batches
from .trainee import Trainee, can_go_on, faded, or_faded, trained, validated_first


class Routes(NamedTuple):
    """What the search for other optima has shown."""

    stake: float = 0.0  # the largest share by which one optimum was dearer than another
    has_restarted: bool = False

    @property
    def has_several_optima(self) -> bool:
        return self.stake > 0

    def after(self, found: Comparison) -> "Routes":
        return self._replace(stake=max(self.stake, float(found.stakes.max())))


class Restart(NamedTuple):
    after: int = 48  # rounds, in which LQR has led to a good law if it will
    attempts: int = 2  # Which routes a network comes to take is partly chance.
    patience: float = 3.0  # A better route is met only now and then, so the rate falls slowly.
    most_damping: float = 8.0  # For the same reason, a stall says little of a step's length.
    width: int = 96  # of the network, which must tell the routes apart
    steepness: float = 8.0  # of feedback that a network with the usual first weights soon learns

    def exploring(self, iteration: PolicyIteration) -> PolicyIteration:
        """Let the rounds look for better routes too."""
        return iteration._replace(
            exploration=Exploration(), patience=self.patience, most_damping=self.most_damping
        )

    def if_stalled(self, prepared: Prepared, old: Trainee) -> Trainee:
        """Where no optimiser will tell, try a poor law again with LQR faded."""
        spec = prepared.spec
        is_far = old.training.best.gap > spec.tolerated_gap and _can_be_optimal(old.law)
        if may_optimise(prepared) or not (is_far and _can_restart(spec, old)):
            return old
        return or_faded(prepared, old, self.after)

    def if_needed(self, prepared: Prepared, old: Trainee) -> tuple[Prepared, Trainee, Routes]:
        """Keep the law, or the better of it and one that has learnt from optimised runs."""
        spec, routes = prepared.spec, Routes()
        if not (_can_restart(spec, old) and may_optimise(prepared)):
            return prepared, old, routes
        spec.monitor.enter("comparing with the optimiser")
        may_restart, floor = _can_be_optimal(old.law), least_cost(prepared, old.law)
        # The rounds' estimate may be far too large, so it only calls for a longer look.
        is_doubtful = may_restart and old.training.best.gap > spec.tolerated_gap
        count = LANES if is_doubtful else spec.effort.probes
        for start in _costliest(prepared, old.law)[:count, None]:
            found = compare(prepared, prepared.optimiser, old.law, start, ROUGH)
            routes = routes.after(found)
            if may_restart and found.gap(floor).worst > spec.tolerated_gap:
                return self._if_poor(prepared, old, routes, floor)
        return prepared, old, routes

    def if_misled(self, prepared: Prepared, old: Trainee) -> tuple[Prepared, Trainee, Routes]:
        """Likewise for a law that is yet to converge, so that only a better route counts."""
        spec = prepared.spec
        if not (may_optimise(prepared) and spec.monitor.has_time()):
            return prepared, old, Routes()
        spec.monitor.enter("comparing with the optimiser")
        # The way round a limit that suits the mean start is likeliest to be wrong at an edge.
        starts = _far_apart(prepared, _costliest(prepared, old.law), spec.effort.probes)
        routes = Routes().after(compare(prepared, prepared.optimiser, old.law, starts, ROUGH))
        if not (routes.has_several_optima and _can_be_optimal(old.law)):
            return prepared, old, routes
        return self._if_poor(prepared, old, routes, least_cost(prepared, old.law))

    def _if_poor(
        self, prepared: Prepared, old: Trainee, routes: Routes, floor: float
    ) -> tuple[Prepared, Trainee, Routes]:
        spec, found = prepared.spec, _optimised_runs(prepared, old.law)
        routes = routes.after(found)
        gap, error, *_ = found.gap(floor)
        is_beaten = (found.stakes > 0) | (found.is_lost & found.can_be_held)
        if not ((gap - error > spec.tolerated_gap or is_beaten.any()) and spec.monitor.has_time()):
            return prepared, old, routes
        kept, best, explores = prepared, old, routes.has_several_optima
        for left in reversed(range(self.attempts)):
            renewed, new = self._from_optimised_runs(prepared, old, found, explores)
            if best.training.best.gains_of(new.training.best).mean() > 0:
                kept, best = renewed, new
            old = old._replace(training=old.training._replace(rounds=new.training.rounds))
            # Rounds that settle well short of optimised runs have met a choice of routes after all.
            enough, explores = spec.wide_gap if explores else spec.tolerated_gap, True
            may_retry = left and _can_restart(spec, old)
            if not (may_retry and _gap_beside(found, prepared, best.law, floor) > enough):
                break
        best = best._replace(training=best.training._replace(rounds=old.training.rounds))
        return kept, best, routes._replace(has_restarted=True)

    def _from_optimised_runs(
        self, before: Prepared, old: Trainee, found: Comparison, explores: bool
    ) -> tuple[Prepared, Trainee]:
        # The Riccati law has gone astray, so its runs gave the wrong scales too.
        linear, iteration = before.linear._replace(runs=found.runs), old.iteration
        prepared, law, system, sampler = on_pod_modes(before.spec, linear, before.windows, None)
        prepared, law = prepared._replace(linear=before.linear), faded(law)
        if explores:
            shown = _demonstrations(prepared, found.paths)
            law = self._sharpened(law, shown.paths, prepared.spec.seed)
            sampler, iteration = updated(sampler, demonstrations=shown), self.exploring(iteration)
        new = Trainee.of(law, system, sampler, iteration, prepared.spec.runs)
        new = new._replace(training=new.training._replace(rounds=old.training.rounds))
        return prepared, trained(prepared, validated_first(prepared, new))

    def _sharpened(self, law: RegionLaw, paths: Path, seed: int) -> RegionLaw:
        """Give it a network whose first layer bends about as sharply as these runs' feedback."""
        scales, (first, *rest) = law.scales, with_blank_networks(law, seed, self.width).network
        gains = paths.gains @ np.linalg.pinv(scales.state[0]).T / scales.control[:, None]
        factor = max(float(np.median(np.linalg.norm(gains, axis=-1))) / self.steepness, 1)
        factors = np.where(np.arange(len(first)) < gains.shape[-1], factor, 1)
        factors[-1] = factor**0.7  # The biases spread those bends over the family.
        return law.changed(Corrected, network=[factors[:, None] * first, *rest])


def is_poor(prepared: Prepared, law: RegionLaw) -> bool:
    """Tell whether the optimiser, from the law's own runs, saves enough for a warning."""
    if not (prepared.spec.effort.probes and _can_be_optimal(law)):
        return False
    starts = prepared.spec.family.held_back[:LANES]
    found = compare(prepared, prepared.optimiser, law, starts, NEAREST)
    return found.gap(least_cost(prepared, law)).summed > prepared.spec.tolerated_gap


def _can_restart(spec: Specification, old: Trainee) -> bool:
    """A restart needs as much time again as the first attempt."""
    return can_go_on(spec, old, share=0.5)


def may_optimise(prepared: Prepared) -> bool:
    """Tell whether there may be another optimum, and the model can be trusted to show it."""
    return prepared.spec.effort.probes > 0 and not is_convex(prepared.optimiser.problem)


def _costliest(prepared: Prepared, law: RegionLaw) -> np.ndarray:
    """Rank some validation starts by their cost. A better route is likeliest from the first.

    Only one that is lost comes early, since it may be that no control holds those.
    """
    runs = run_in_batches(prepared.optimiser.problem, law, prepared.spec.family.held_back[:BATCH])
    sizes = np.nan_to_num(abs(runs.totals), posinf=0)
    sizes[np.flatnonzero(~np.isfinite(runs.totals))[:1]] = np.inf
    return np.asarray(runs.states[np.argsort(-sizes), 0])


def _far_apart(prepared: Prepared, starts: np.ndarray, count: int) -> np.ndarray:
    """Take the first start, and then each time the one that is furthest from those taken."""
    inner, rows = prepared.optimiser.problem.model._inner, [0]
    while len(rows) < count:
        distances = matrices.norms(inner, starts[None] - starts[rows, None])
        rows.append(int(distances.min(axis=0).argmax()))
    return starts[rows]


def _can_be_optimal(law: RegionLaw) -> bool:
    """Tell whether a law could match the optimiser. Caution and rounding have a price."""
    is_uncertain = law.family.disturbance is not None or law.preview is not None
    return not (is_uncertain or isinstance(law.controls, Finite))


def _trials(prepared: Prepared, law: RegionLaw) -> Iterator[tuple[Optimiser, RegionLaw, Array]]:
    """Give a batch of starts, each with its optimiser and law, for the nominal problems in turn."""
    (spec, linear, *_), spline = prepared, law.spline
    optimiser = linear.optimiser.hastened(linear.runs)
    count = int(np.clip(spec.family.count, LANES, BATCH))  # Few samples need few.
    for index, start in enumerate(linear.runs.states[:count, :1]):
        node = index % len(linear.nominals)
        there = law if spline is None else law.scheduled(spline.nodes[node])
        yield turned(optimiser, linear.nominals[node].problem), there, start


def _optimised_runs(prepared: Prepared, law: RegionLaw) -> Comparison:
    """Optimise from as many of the `_trials` as the time allows."""
    found = []
    for trial in _trials(prepared, law):
        found.append(compare(prepared, *trial, ROUGH))
        if len(found) > 1 and not prepared.spec.monitor.has_time():
            break
    return concatenated(found)


def _gap_beside(found: Comparison, prepared: Prepared, law: RegionLaw, floor: float) -> float:
    """Measure another law by the optimised runs that were `found`, where those were held."""
    trials = itertools.islice(_trials(prepared, law), len(found.costs))
    costs = [run_in_batches(own.problem, there, start).totals for own, there, start in trials]
    return found._replace(costs=np.concatenate(costs), is_lost=~found.can_be_held).gap(floor).summed


def _demonstrations(prepared: Prepared, paths: Path) -> Demonstrations:
    """Rewrite the paths of `_optimised_runs` in the modes of each step's window."""
    spaces, window = prepared.windows.spaces, window_of_each_time(prepared.windows.ends)
    states = encoded_by_step(spaces, window, paths.states)
    change = prepared.optimiser.space.duals @ spaces.modes.swapaxes(1, 2)
    gains = paths.gains @ with_memory(change, states.shape[2] - spaces.size)[window[:-1]]
    nodes = np.arange(len(states), dtype=np.int32) % len(prepared.linear.nominals)
    return Demonstrations(paths._replace(states=states, gains=gains), NOMINAL + nodes)
