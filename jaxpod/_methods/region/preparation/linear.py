"""The linear design that the rounds begin from: nominal runs, and LQR about them."""

from typing import Any, NamedTuple

import numpy as np

from ...._base.tree import updated
from ...._optimiser.optimise import Optimiser
from ...._optimiser.paths import LANES
from ...._policies.formulas import Schedule
from ...._problem import repartitioned
from ...._simulation.accuracy import stabilised
from ...._simulation.ensemble import Ensemble
from ...._systems.spline import Spline, through
from ..specification.specification import Specification
from ..specification.variants import target_sizes
from .nominal import Nominal, destination, find_nominal
from .penalty import limits_units, optimal_path, penalised, usual_price
from .snapshots import Excitation, first_runs


class LinearDesign(NamedTuple):
    """The Riccati laws of the problem itself, and its runs under them."""

    optimiser: Optimiser
    nominals: list[Nominal]  # of the problems with their penalty, if they have limits
    spline: Spline | None
    runs: Ensemble
    units: Any  # of the limits, if there are any
    may_coarsen: bool = True  # Until that has misled it, the reduced model takes fewer panels.

    @property
    def has_limits(self) -> bool:
        return self.units is not None


def linear_design(spec: Specification) -> LinearDesign:
    """Find the nominal run of each node, and run the full model under their Riccati laws."""
    (problem, nodes, *_), family, seed = spec.variants, spec.family, spec.seed
    problems = [problem, *map(spec.variants.at, () if nodes is None else nodes[1:])]
    finest = max((each._partition for each in problems), key=lambda each: len(each.rungs))
    problems = [repartitioned(each, finest) for each in problems]
    starts = family.drawn(
        max(Excitation().runs, 2 * len(problems)), destination(problem, family.samples), [seed, 2]
    )
    changes = starts - starts.mean(axis=0)
    if (pushes := family.pushes(len(starts) // 2, 1, [seed, 5])) is not None:
        changes[1::2] = pushes[:, 0]
    for row, each in enumerate(problems[1 : 1 + 8 * bool(spec.variants.make)]):
        changes[4 * row] = np.sum(each.model._B, axis=1)
    # For many starts it sheds the panels that it can. Near a limit their error would be a margin.
    some = starts[: LANES if problem._limits else 2 * LANES]
    optimiser = Optimiser.around(problems[0], some, None, changes, not problem.infinite)
    if spec.effort.directions and not problem.infinite:
        optimiser = optimiser.narrowed(spec.effort.directions + problem.model.inputs)

    units = like = None
    if problem._limits is not None:
        units = limits_units(optimiser, starts)
        optimiser = optimiser._replace(units=units)
        like = optimal_path(optimiser, family.samples.mean(axis=0), spec.monitor)
        usual = usual_price(optimiser, starts, like, spec.monitor)
        problems = [penalised(each, units, usual) for each in problems]
    first, optimiser = find_nominal(problems[0], family.samples, optimiser, spec.monitor, like)
    others = (
        find_nominal(each, family.samples, optimiser, spec.monitor, first.law(optimiser))
        for each in problems[1:]
    )
    nominals = [first, *(nominal for nominal, _ in others)]
    while True:  # Other starts may take the model to where it is stiffer.
        runs = first_runs(nominals, starts, family, optimiser, seed)
        if (stable := stabilised(optimiser.problem, runs)) is optimiser.problem:
            break
        optimiser = optimiser._replace(problem=stable)
    optimiser = optimiser._replace(problem=updated(optimiser.problem, _penalty=None))
    if nodes is None:
        return LinearDesign(optimiser, nominals, None, runs, units)
    nodes = np.array(list(map(spec.variants.actual, nodes, problems)))
    spline = through(nodes, target_sizes(problem), spec.variants.parameters)
    boxes = spec.variants.boxes(spline, [each.problem for each in nominals])
    return LinearDesign(
        optimiser, nominals, updated(spline, values=Schedule(None, boxes)), runs, units
    )
