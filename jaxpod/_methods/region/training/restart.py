"""Starting again from optimised runs, if the optimiser shows that the law is far from optimal.

The rounds cannot tell, since they only ever see the optimum nearest to each run.
"""

from typing import NamedTuple

import numpy as np

from ...._base.tree import concatenated, updated
from ...._laws.family import BATCH
from ...._objective.controls import Finite
from ...._optimiser.optimise import is_convex
from ...._optimiser.paths import LANES
from ...._simulation.ensemble import Ensemble
from ..draft import Draft, trained, validated_first
from ..optima import ROUGH, Comparison, compare
from ..preparation.demonstrations import Demonstrations
from ..preparation.nominal import turned
from ..preparation.projection import on_pod_modes, riccati_law
from ..runs import run_in_batches
from .exploration import Exploration
from .iteration import PolicyIteration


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

    def if_needed(self, draft: Draft) -> Draft:
        """Keep the draft, or the better of it and one that has learnt from optimised runs."""
        spec = draft.spec
        # A restart needs as much time again as the first attempt.
        can_go_on = draft.training.rounds < spec.rounds and spec.monitor.has_time(share=0.5)
        if not (can_go_on and spec.effort.probes) or is_convex(draft.optimiser.problem):
            return draft
        spec.monitor.enter("comparing with the optimiser")
        may_restart = _can_be_optimal(draft)
        if not (may_restart and draft.training.best.gap > spec.tolerated_gap):
            found = _probe(draft)
            draft = draft._replace(has_several_optima=any(found.has_other))
            if not (may_restart and found.gap(draft).worst > spec.tolerated_gap):
                return draft

        found, shown = _demonstrations(draft)
        draft = draft._replace(has_several_optima=draft.has_several_optima or any(found.has_other))
        gap, error, *_ = found.gap(draft)
        is_poor = gap - error > spec.tolerated_gap or np.any(found.is_lost & found.can_be_held)
        if not (is_poor and spec.monitor.has_time()):
            return draft
        new = self._from_optimised_runs(draft, found.runs, shown)
        is_better = draft.training.best.gains_of(new.training.best).mean() > 0
        training = draft.training._replace(rounds=new.training.rounds)
        return new if is_better else draft._replace(training=training, has_restarted=True)

    def _from_optimised_runs(self, old: Draft, runs: Ensemble, shown: Demonstrations) -> Draft:
        # The Riccati law has gone astray, so its runs gave the wrong scales too.
        linear = old.linear._replace(runs=runs)
        spec, snapshots, windows, reduced = on_pod_modes(old.spec, linear, old.windows, None)
        reduced = updated(reduced, scales=updated(reduced.scales, fade=np.float64(1)))
        law = riccati_law(linear, windows, reduced, spec.seed)
        new = old._replace(spec=spec, snapshots=snapshots, reduced=reduced, law=law)
        new = self._for_several_routes(new, shown) if old.has_several_optima else new
        training = new.iteration.begin(new.reduced, new.law.policy, spec.runs)
        training = training._replace(rounds=old.training.rounds)
        return trained(validated_first(new._replace(training=training, has_restarted=True)))

    def _for_several_routes(self, draft: Draft, shown: Demonstrations) -> Draft:
        """Let the rounds explore, with a network that can tell the routes apart."""
        windows, reduced = draft.windows, draft.reduced
        shown = shown.projected(draft.optimiser.space, windows.spaces, reduced.window)
        law = riccati_law(draft.linear, windows, reduced, draft.spec.seed, self.width)
        # The first layer bends about as sharply as the optimised runs' feedback asks.
        (first, *rest), factor = law.policy, max(shown.steepness(law.scales) / self.steepness, 1)
        factors = np.where(np.arange(len(first)) < len(reduced.jitter), factor, 1)
        factors[-1] = factor**0.7  # The biases spread those bends over the family.
        return draft._replace(
            law=updated(law, policy=[factors[:, None] * first, *rest]),
            reduced=updated(reduced, demonstrations=shown),
            iteration=self.exploring(draft.iteration),
        )


def _probe(draft: Draft) -> Comparison:
    """Optimise from the held-back starts that cost most, where a better route is likeliest."""
    runs = run_in_batches(draft.optimiser.problem, draft.law, draft.spec.family.held_back[:BATCH])
    rows = np.argsort(-np.nan_to_num(abs(runs.totals), posinf=0))[: draft.spec.effort.probes]
    return compare(draft, draft.optimiser, draft.law, runs.states[rows, 0], ROUGH)


def _can_be_optimal(draft: Draft) -> bool:
    """Tell whether a law could match the optimiser. Caution and rounding have a price."""
    is_rounded = isinstance(draft.law.controls, Finite)
    is_uncertain = draft.spec.family.disturbance is not None or draft.law.preview is not None
    return not (is_uncertain or is_rounded)


def _demonstrations(draft: Draft) -> tuple[Comparison, Demonstrations]:
    """Optimise from a batch of starts, for the nominal problems in turn."""
    optimiser, spline, found = draft.optimiser.hastened(draft.runs), draft.law.spline, []
    count = int(np.clip(draft.spec.family.count, LANES, BATCH))  # Few samples need few.
    nodes = np.arange(count, dtype=np.int32) % len(draft.nominals)
    for start, node in zip(draft.runs.states[:, :1], nodes, strict=False):
        law = draft.law if spline is None else draft.law.scheduled(spline, spline.nodes[node])
        found.append(
            compare(draft, turned(optimiser, draft.nominals[node].problem), law, start, ROUGH)
        )
        if len(found) > 1 and not draft.spec.monitor.has_time():
            break
    whole = concatenated(found)
    return whole, Demonstrations(whole.paths, nodes[: len(found)])
