"""The last steps for a problem with limits: its guard, and margins that the full model sets."""

from typing import Any

import numpy as np

from ..._base.tree import unstacked, updated
from . import limits
from .closed_loop import CHECKED, run_law
from .design import Design, after, run_trials, trainer_for, trials
from .family import HELD_BACK
from .motion import fit_motion
from .nominal import find_nominal
from .preparation import Survey, reduce, riccati_law
from .schedule import adjusted, polished


def within_limits(design: Design, bar: Any) -> Design:
    """Add the guard, then widen the margins until the full model keeps the limits."""
    # Any noise that is left in the law would have to be paid for by a wider margin.
    design = after(design, polished(trainer_for(design.reduced, design.spec, bar), design.training))
    law, spec, problem, reduced = design.law, design.spec, design.optimiser.problem, design.reduced
    motion = fit_motion(law, reduced, design.training.state, spec.seed)
    penalty, given = unstacked(reduced.plants)[0].penalty, problem._limits
    assert penalty is not None and given is not None
    guard = limits.guard_for(motion, penalty)
    fresh = spec.family.drawn(2 * HELD_BACK, design.snapshots.centre, [spec.seed, 10])
    starts = np.vstack([spec.family.held_back, fresh])

    def measure(design: Design) -> np.ndarray:
        runs = run_trials(design, design.law, starts, 0)
        return limits.worst_shares(given, design.units, runs.states)

    def tighten(design: Design, by: np.ndarray) -> Design:
        optimiser, family = design.optimiser, spec.family
        nominals = [
            find_nominal(limits.tightened(each.problem, by), family.samples, optimiser, each)[0]
            for each in design.nominals
        ]
        found = Survey(optimiser, nominals, design.law.spline, design.runs, design.units)
        _, _, windows, reduced = reduce(spec, found, design.windows, design.law)
        reduced = updated(reduced, scales=design.law.scales)
        first = riccati_law(found, windows, reduced, spec.seed)
        law = updated(design.law, riccati=first.riccati, spline=first.spline)
        training = adjusted(trainer_for(reduced, spec, bar), design.training)
        return after(design._replace(law=law, nominals=nominals, reduced=reduced), training)

    law, errors = updated(law, guard=guard), []
    for variant, there, batch, pushes in trials(design, law, starts[: 4 * CHECKED], 0):
        runs = run_law(variant, there, batch, pushes)
        shares = limits.worst_shares(given, design.units, runs.states)
        errors.append(limits.unforeseen(there, runs, shares))
    guard = updated(guard, margin=limits.margin_for(np.concatenate(errors)))
    design = design._replace(law=updated(law, guard=guard))
    return limits.widen(design, measure, tighten, spec.family.disturbance is not None, 4)
