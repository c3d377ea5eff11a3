"""From a family of starts to a law: the steps of the regional method, in order."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._base.randomness import key_for
from ..._base.tree import Array, unstacked, updated
from ..._baselines.optimise import Optimiser
from ..._problem import Problem, repartitioned
from ..._reduction.subspace import SIZES
from ..._simulation.ensemble import Ensemble
from . import limits
from .basis import Windows
from .closed_loop import CHECKED, renewed, run_law
from .family import HELD_BACK
from .law import RegionLaw
from .motion import fit_motion
from .nominal import Nominal, find_nominal
from .preparation import Specification, Survey, carried_over, reduce, riccati_law, survey
from .reduced import Reduced
from .rounds import CALM, begin
from .scaling import radii
from .schedule import DEAR_GOAL, Trainer, Training, adjusted, afresh, briefly, polished, train
from .snapshots import Snapshots
from .value import fit_value

_ERROR = 0.005  # of the reduced model's cost: beyond it the gap, about its square, begins to show
_AT_A_POINT = 4  # held-back starts that are tried at one point of the spline


class Witness(NamedTuple):
    """A few runs of a large model itself, under the law that was designed on its reduction."""

    measures: dict[str, Any]  # fields of the report
    lost: int
    runs: Ensemble  # the others, in the reduction's coordinates
    missed: np.ndarray  # (runs, steps + 1, n): what those leave out
    loses: Callable[[Array], np.ndarray] | None  # tells which reduced starts it blows up from


class Design(NamedTuple):
    """A law, and all that went into it."""

    law: RegionLaw
    spec: Specification
    optimiser: Optimiser
    nominals: list[Nominal]  # one for each node of the spline, the problem's own first
    runs: Ensemble  # of the full model, from which the snapshots were taken
    units: Any  # of the limits, if there are any
    snapshots: Snapshots
    windows: Windows
    reduced: Reduced
    training: Training
    error: float = np.inf  # of the reduced model's costs
    witness: Witness | None = None
    compared: Any = None  # with the optimiser, from the test starts


def design(spec: Specification, bar: Any, old: RegionLaw | None = None) -> Design:
    """Design a law, but for its value. Given an `old` one, keep its modes and its network."""
    found = survey(spec)
    if (previous := spec.sequel.previous) is not None:
        found = found._replace(runs=renewed(found.runs, found.optimiser.problem, previous))
    design = _trained(spec, found, bar, old or previous, old and old.spaces, 0)
    before, most = np.inf, 0 if old or spec.modes else min(SIZES[-1], design.law.size)
    # If the last doubling of the modes did not halve the error, that has another cause.
    while design.law.modes < most and _ERROR < design.error <= before / 2:
        found = found._replace(runs=renewed(found.runs, found.optimiser.problem, design.law))
        before = design.error
        design = _trained(spec, found, bar, design.law, None, 2 * design.law.modes)
    return design if design.units is None else _within_limits(design, bar)


def begun_again(design: Design, bar: Any) -> Design:
    """Train the law of a design afresh, as for a hard family."""
    design = _after(design, afresh(_trainer(design.reduced, design.spec, bar), design.training))
    return design._replace(error=_reduction_error(design))


def _trained(
    spec: Specification,
    found: Survey,
    bar: Any,
    previous: RegionLaw | None,
    spaces: Any,
    least: int,
) -> Design:
    """Take the POD, project the problem, and iterate from the Riccati law or a `previous` one."""
    spec, snapshots, windows, reduced = reduce(spec, found, previous, spaces, least)
    law = riccati_law(found.nominals, windows, reduced, spec.seed)
    law = updated(law, policy=carried_over(previous, law)) if previous else law
    state = begin(reduced, law.policy, spec.runs)
    if spec.variants.may_change_route:
        state = state._replace(mentor=law.policy)
    schedule = briefly if spec.sequel.is_brief else train
    training = schedule(_trainer(reduced, spec, bar), Training(state))
    parts = found.optimiser, found.nominals, found.runs, found.units, snapshots, windows
    design = _after(Design(law, spec, *parts, reduced, training), training)
    return design._replace(error=_reduction_error(design))


def _trainer(reduced: Reduced, spec: Specification, bar: Any) -> Trainer:
    trainer = Trainer(jax.device_put(reduced), spec.runs, spec.rounds, spec.seed, bar)
    return trainer._replace(goal=DEAR_GOAL) if spec.sequel.is_dear else trainer


def _after(design: Design, training: Training) -> Design:
    """Give the design the best law of a training."""
    best = training.best
    scales = updated(design.law.scales, fade=best.fade)
    law = updated(design.law, policy=best.progress.policy, scales=scales)
    return design._replace(
        law=law, reduced=updated(design.reduced, scales=scales), training=training
    )


def _reduction_error(design: Design) -> float:
    """Compare the two models' costs from held-back starts, by a median, which chaos cannot sway."""
    problem, progress = design.nominals[0].problem, design.training.best.progress
    problem = repartitioned(problem, design.optimiser.problem._partition)
    full = run_law(problem, design.law, design.spec.family.held_back[:CALM]).totals
    costs, is_lost = np.asarray(progress.costs[:CALM], float), progress.is_lost[:CALM]
    # Runs that both models lose say nothing. One that only the reduced model loses is all error.
    errors = np.where(is_lost, 1, abs(full - costs) / np.hypot(costs, design.training.unit))
    errors = errors[~(is_lost & ~(full < abs(costs)))]
    return float(np.median(errors)) if len(errors) else 0.0


def _within_limits(design: Design, bar: Any) -> Design:
    """Add the guard, then widen the margins until the full model keeps the limits."""
    # Any noise that is left in the law would have to be paid for by a wider margin.
    design = _after(design, polished(_trainer(design.reduced, design.spec, bar), design.training))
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
        _, _, windows, reduced = reduce(spec, found, design.law, design.law.spaces, 0)
        reduced = updated(reduced, scales=design.law.scales)
        first = riccati_law(nominals, windows, reduced, spec.seed)
        law = updated(design.law, riccati=first.riccati, spline=first.spline)
        training = adjusted(_trainer(reduced, spec, bar), design.training)
        return _after(design._replace(law=law, nominals=nominals, reduced=reduced), training)

    law, errors = updated(law, guard=guard), []
    for variant, there, batch, pushes in trials(design, law, starts[: 4 * CHECKED], 0):
        runs = run_law(variant, there, batch, pushes)
        shares = limits.worst_shares(given, design.units, runs.states)
        errors.append(limits.unforeseen(there, runs, shares))
    guard = updated(guard, margin=limits.margin_for(np.concatenate(errors)))
    design = design._replace(law=updated(law, guard=guard))
    return limits.widen(design, measure, tighten, spec.family.disturbance is not None, 4)


def with_value(design: Design) -> Design:
    """Fit the value, and measure how far the law's runs reach."""
    law, training = design.law, design.training
    known = training.state.visits, training.state.share, training.best.progress.typical
    critic, scales = fit_value(design.reduced, law.critic, *known, key_for(design.spec.seed, -1))
    scales = updated(law.scales, values=scales.values)
    extent = radii(law, training.reach, design.snapshots)
    return design._replace(law=updated(law, critic=critic, scales=scales, radii=extent))


def trials(
    design: Design, law: RegionLaw, starts: Array, stream: int, is_disturbed: bool = True
) -> Iterator[tuple[Problem, RegionLaw, Array, Array | None]]:
    """Share some starts among random points of the spline, if there is one.

    Yields each point's problem and law, its starts, and any disturbances for them.
    """
    problem, spline, seed = design.optimiser.problem, law.spline, [design.spec.seed, 9, stream]
    pushes = design.spec.family.pushes(len(starts), problem.steps, seed) if is_disturbed else None
    if spline is None:
        yield problem, law, starts, pushes
        return
    size = max(_AT_A_POINT, len(starts) // 16)
    points = design.spec.variants.drawn(np.asarray(spline.nodes), len(starts), seed)
    for first in range(0, len(starts), size):
        variant, rows = design.spec.variants.at(points[first]), slice(first, first + size)
        there = law.scheduled(spline, design.spec.variants.held(points[first], variant))
        yield (
            repartitioned(variant, problem._partition),
            there,
            starts[rows],
            None if pushes is None else pushes[rows],
        )


def run_trials(design: Design, law: RegionLaw, starts: Array, stream: int) -> Ensemble:
    runs = [run_law(*each) for each in trials(design, law, starts, stream)]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *runs)
