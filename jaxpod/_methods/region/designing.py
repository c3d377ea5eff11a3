"""From a family of starts to a law: the steps of the regional method, in order."""

from typing import Any

import numpy as np

from ..._base.tree import updated
from ..._reduction.subspace import SIZES
from .basis import Windows, windows_of
from .closed_loop import renewed
from .design import Design, after, trainer_for, with_error
from .hard import begun_again
from .law import RegionLaw
from .margins import within_limits
from .preparation import Specification, Survey, carried_over, reduce, riccati_law, survey
from .rounds import begin
from .schedule import Training, briefly, train

_ERROR = 0.005  # of the reduced model's cost: beyond it the gap, about its square, begins to show


def design(spec: Specification, bar: Any, old: RegionLaw | None = None) -> Design:
    """Design a law, but for its value. Given an `old` one, keep its modes and its network."""
    found = survey(spec)
    if (previous := spec.sequel.previous) is not None:
        found = found._replace(runs=renewed(found.runs, found.optimiser.problem, previous))
    kept = None if old is None else windows_of(old, found.optimiser.problem)
    design = _trained(spec, found, bar, old or previous, kept)
    before, most = np.inf, 0 if old or spec.modes else min(SIZES[-1], design.law.size)
    # If the last doubling of the modes did not halve the error, that has another cause.
    while design.law.modes < most and _ERROR < design.error <= before / 2:
        found = found._replace(runs=renewed(found.runs, found.optimiser.problem, design.law))
        before = design.error
        design = _trained(spec, found, bar, design.law, None, 2 * design.law.modes)
    return design if design.units is None else within_limits(design, bar)


def _trained(
    spec: Specification,
    found: Survey,
    bar: Any,
    previous: RegionLaw | None,
    windows: Windows | None,
    least: int = 0,
) -> Design:
    """Take the POD, project the problem, and iterate from the Riccati law or a `previous` one."""
    spec, snapshots, windows, reduced = reduce(spec, found, windows, previous, least)
    law = riccati_law(found, windows, reduced, spec.seed)
    law = updated(law, policy=carried_over(previous, law)) if previous else law
    state = begin(reduced, law.policy, spec.runs)
    if spec.variants.may_change_route:
        state = state._replace(mentor=law.policy)
    schedule = briefly if spec.sequel.is_brief else train
    training = schedule(trainer_for(reduced, spec, bar), Training(state))
    parts = found.optimiser, found.nominals, found.runs, found.units, snapshots, windows
    design = after(Design(law, spec, *parts, reduced, training), training)
    return with_error(begun_again(design, bar) if training.is_hard else design)
