"""A law with all that went into it, and what each step of the method does with one."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._base.devices import on_device
from ..._base.randomness import key_for
from ..._base.tree import Array, updated
from ..._baselines.optimise import Optimiser
from ..._problem import Problem, repartitioned
from ..._simulation.ensemble import Ensemble
from .basis import Windows
from .closed_loop import run_law
from .law import RegionLaw
from .nominal import Nominal
from .preparation import Specification
from .reduced import Reduced
from .rounds import CALM
from .scaling import radii
from .schedule import SLOW_GOAL, Trainer, Training
from .snapshots import Snapshots
from .value import fit_value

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


def trainer_for(reduced: Reduced, spec: Specification, bar: Any) -> Trainer:
    """Put the reduced problem on the device, with the settings of its rounds."""
    trainer = Trainer(on_device(reduced), spec.runs, spec.rounds, spec.seed, bar)
    return trainer._replace(goal=SLOW_GOAL) if spec.sequel.is_slow else trainer


def after(design: Design, training: Training) -> Design:
    """Give the design the best law of a training."""
    best = training.best
    scales = updated(design.law.scales, fade=best.fade)
    law = updated(design.law, policy=best.progress.policy, scales=scales)
    return design._replace(
        law=law, reduced=updated(design.reduced, scales=scales), training=training
    )


def with_error(design: Design) -> Design:
    """Compare the two models' costs from held-back starts, by a median, which chaos cannot sway."""
    problem, progress = design.nominals[0].problem, design.training.best.progress
    problem = repartitioned(problem, design.optimiser.problem._partition)
    full = run_law(problem, design.law, design.spec.family.held_back[:CALM]).totals
    costs, is_lost = np.asarray(progress.costs[:CALM], float), progress.is_lost[:CALM]
    # Runs that both models lose say nothing. One that only the reduced model loses is all error.
    errors = np.where(is_lost, 1, abs(full - costs) / np.hypot(costs, design.training.unit))
    errors = errors[~(is_lost & ~(full < abs(costs)))]
    return design._replace(error=float(np.median(errors)) if len(errors) else 0.0)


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
        there = law.scheduled(spline, design.spec.variants.actual(points[first], variant))
        yield (
            repartitioned(variant, problem._partition),
            there,
            starts[rows],
            None if pushes is None else pushes[rows],
        )


def run_trials(design: Design, law: RegionLaw, starts: Array, stream: int) -> Ensemble:
    runs = [run_law(*each) for each in trials(design, law, starts, stream)]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *runs)
