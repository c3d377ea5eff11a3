"""Starting again from optimised runs, if the optimiser shows that the law is far from optimal.

The rounds cannot tell, since they only ever see the optimum nearest to each run.
"""

from typing import NamedTuple

import numpy as np

from ...._base.tree import concatenated, updated
from ...._iteration.draws import Demonstrations
from ...._iteration.exploration import Exploration
from ...._iteration.sampling import NOMINAL
from ...._iteration.trust_region import PolicyIteration
from ...._laws.family import BATCH
from ...._laws.region import RegionLaw
from ...._objective.controls import Finite
from ...._optimiser.optimise import is_convex
from ...._optimiser.paths import LANES, Path
from ...._reduction.subspace import encoded_by_step, with_memory
from ...._reduction.windows import window_of_each_time
from ..preparation.nominal import turned
from ..preparation.projection import Prepared, on_pod_modes, with_blank_networks
from ..testing.optima import ROUGH, Comparison, compare
from ..testing.runs import run_in_batches
from .trainee import Trainee, faded, trained, validated_first


class Routes(NamedTuple):
    """What the search for other optima has shown."""

    has_several_optima: bool = False  # The optimiser has found two from one start.
    has_restarted: bool = False


class Restart(NamedTuple):
    after: int = 48  # rounds, in which LQR has led to a good law if it will
    patience: float = 3.0  # A better route is met only now and then, so the rate falls slowly.
    most_damping: float = 8.0  # For the same reason, a stall says little of a step's length.
    width: int = 96  # of the network, which must tell the routes apart
    steepness: float = 8.0  # of feedback that a network with the usual first weights soon learns

    def exploring(self, iteration: PolicyIteration) -> PolicyIteration:
        """Let the rounds look for better routes too."""
        return iteration._replace(
            exploration=Exploration(), patience=self.patience, most_damping=self.most_damping
        )

    def if_needed(self, prepared: Prepared, old: Trainee) -> tuple[Prepared, Trainee, Routes]:
        """Keep the law, or the better of it and one that has learnt from optimised runs."""
        spec, routes = prepared.spec, Routes()
        # A restart needs as much time again as the first attempt.
        can_go_on = old.training.rounds < spec.rounds and spec.monitor.has_time(share=0.5)
        if not (can_go_on and spec.effort.probes) or is_convex(prepared.optimiser.problem):
            return prepared, old, routes
        spec.monitor.enter("comparing with the optimiser")
        may_restart = _can_be_optimal(old.law)
        if not (may_restart and old.training.best.gap > spec.tolerated_gap):
            found = _probe(prepared, old.law, spec.effort.probes)
            routes = Routes(any(found.has_other))
            if not (may_restart and found.gap(old.least_cost).worst > spec.tolerated_gap):
                return prepared, old, routes

        found = _optimised_runs(prepared, old.law)
        routes = Routes(routes.has_several_optima or any(found.has_other))
        gap, error, *_ = found.gap(old.least_cost)
        is_poor = gap - error > spec.tolerated_gap or np.any(found.is_lost & found.can_be_held)
        if not (is_poor and spec.monitor.has_time()):
            return prepared, old, routes
        renewed, new = self._from_optimised_runs(prepared, old, found, routes)
        routes = routes._replace(has_restarted=True)
        if old.training.best.gains_of(new.training.best).mean() > 0:
            return renewed, new, routes
        training = old.training._replace(rounds=new.training.rounds)
        return prepared, old._replace(training=training), routes

    def _from_optimised_runs(
        self, before: Prepared, old: Trainee, found: Comparison, routes: Routes
    ) -> tuple[Prepared, Trainee]:
        # The Riccati law has gone astray, so its runs gave the wrong scales too.
        linear, iteration = before.linear._replace(runs=found.runs), old.iteration
        prepared, law, system, sampler = on_pod_modes(before.spec, linear, before.windows, None)
        prepared, law = prepared._replace(linear=before.linear), faded(law)
        if routes.has_several_optima:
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
        return updated(law, network=[factors[:, None] * first, *rest])


def routes_near(prepared: Prepared, law: RegionLaw) -> Routes:
    """Only look for other optima, so that the report does not rest on the law's own runs."""
    spec = prepared.spec
    if is_convex(prepared.optimiser.problem) or not (
        spec.effort.probes and spec.monitor.has_time()
    ):
        return Routes()
    spec.monitor.enter("comparing with the optimiser")
    return Routes(any(_probe(prepared, law, 1).has_other))


def _probe(prepared: Prepared, law: RegionLaw, count: int) -> Comparison:
    """Optimise from the held-back starts that cost most, where a better route is likeliest."""
    spec, optimiser = prepared.spec, prepared.optimiser
    runs = run_in_batches(optimiser.problem, law, spec.family.held_back[:BATCH])
    rows = np.argsort(-np.nan_to_num(abs(runs.totals), posinf=0))[:count]
    return compare(prepared, optimiser, law, runs.states[rows, 0], ROUGH)


def _can_be_optimal(law: RegionLaw) -> bool:
    """Tell whether a law could match the optimiser. Caution and rounding have a price."""
    is_uncertain = law.family.disturbance is not None or law.preview is not None
    return not (is_uncertain or isinstance(law.controls, Finite))


def _optimised_runs(prepared: Prepared, law: RegionLaw) -> Comparison:
    """Optimise from a batch of starts, for the nominal problems in turn."""
    (spec, linear, *_), spline, found = prepared, law.spline, []
    optimiser = linear.optimiser.hastened(linear.runs)
    count = int(np.clip(spec.family.count, LANES, BATCH))  # Few samples need few.
    for index, start in enumerate(linear.runs.states[:count, :1]):
        node = index % len(linear.nominals)
        there = law if spline is None else law.scheduled(spline, spline.nodes[node])
        own = turned(optimiser, linear.nominals[node].problem)
        found.append(compare(prepared, own, there, start, ROUGH))
        if len(found) > 1 and not spec.monitor.has_time():
            break
    return concatenated(found)


def _demonstrations(prepared: Prepared, paths: Path) -> Demonstrations:
    """Rewrite the paths of `_optimised_runs` in the modes of each step's window."""
    spaces, window = prepared.windows.spaces, window_of_each_time(prepared.windows.ends)
    states = encoded_by_step(spaces, window, paths.states)
    change = prepared.optimiser.space.duals @ spaces.modes.swapaxes(1, 2)
    gains = paths.gains @ with_memory(change, states.shape[2] - spaces.size)[window[:-1]]
    nodes = np.arange(len(states), dtype=np.int32) % len(prepared.linear.nominals)
    return Demonstrations(paths._replace(states=states, gains=gains), NOMINAL + nodes)
