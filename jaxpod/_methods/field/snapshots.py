"""Optimised runs of the full model, each for its own set-point, parameters or signal."""

from typing import NamedTuple

import numpy as np

from ..._base.memory import fits_on_host
from ..._base.padding import with_rows
from ..._base.tree import Array, concatenated
from ..._laws.family import Family
from ..._laws.report import NOTICEABLE
from ..._objective.controls import idle
from ..._optimiser.descent import Stop
from ..._optimiser.field import FieldOptimum, optimise_fields
from ..._problem import Problem, repartitioned
from ..._reduction.field_modes import FieldSnapshots
from ..._reduction.pod import leading_modes
from ..._simulation.simulate import BlowUp
from ..._systems.spline import AXES
from ..region.specification.variants import Variants


class Sampling(NamedTuple):
    """How many runs of the full model to optimise, and how well."""

    runs: int = 2  # for each direction that the starts fill
    fewest: int = 8
    most: int = 48
    for_modes: Stop = Stop(tolerance=2e-2, iterations=100)  # They need span, not precision.
    for_gap: Stop = Stop(tolerance=5e-5, iterations=200)
    renewals: int = 2
    caution: float = 10.0  # A law for disturbances may have so many times the gap without them.


class Scenario(NamedTuple):
    """Some starts, and the problem that holds for them."""

    problem: Problem
    signal: Array | None  # of the points that a law is to read
    starts: Array


def scenarios(
    variants: Variants, starts: Array, most: int, seed: int, stream: int
) -> list[Scenario]:
    """Share starts among so many points or signals, if any. Those of stream 0 may shape the law."""
    if variants.nodes is None:
        return [Scenario(variants.problem, None, starts)]
    count = min(len(starts), most)
    if (signals := variants.signals) is not None:
        rows = signals.samples[np.arange(count) % len(signals.samples)]
        chosen = [signals.picked(stream, i) if stream else row for i, row in enumerate(rows)]
        problems = list(map(variants.under, chosen))
    else:
        points = variants.drawn(variants.nodes, count, [seed, 12, stream])
        if not stream:  # The first nodes are the most extreme.
            points[: count // 2] = np.resize(variants.nodes, points[: count // 2].shape)
        problems = list(map(variants.at, points))
        chosen = list(with_rows(points[:, None], variants.problem.steps + 1, 1))
    return list(map(Scenario, problems, chosen, np.array_split(starts, count)))


def first_snapshots(variants: Variants, family: Family, goal: Array, seed: int) -> FieldSnapshots:
    """Optimise roughly from starts like the samples, on the coarsest panels."""
    sampling, problem = Sampling(), variants.problem
    changes = family.samples[: 4 * sampling.most] - family.samples.mean(axis=0)
    squares = leading_modes(changes, problem.model._inner, sampling.most).singular_values ** 2
    directions = np.sum(np.cumsum(squares) < (1 - NOTICEABLE) * squares.sum()) + 1
    if variants.nodes is not None:
        directions += min(np.linalg.matrix_rank(variants.nodes), AXES) * (
            2 + bool(variants.signals)
        )
    count = int(np.clip(sampling.runs * directions, sampling.fewest, sampling.most))
    sizes = problem.model.size + problem.model.inputs
    fits_on_host(
        f"The POD of {count} runs with {problem.model.inputs} inputs over {problem.steps} steps",
        10.0 * count * problem.steps * sizes,
        "Use fewer steps, or a coarser field.",
    )
    starts = family.drawn(count, goal, [seed, 10])
    if (pushes := family.pushes(count, 1, [seed, 11])) is not None:
        starts += pushes[:, 0] * float(problem.horizon) / problem.steps**0.5
    found = []
    for each, _, own in scenarios(variants, starts, count, seed, 0):
        coarse = repartitioned(each, each._partition._replace(levels=0))
        found.append(optimise_fields(coarse, own, idle(each._controls), sampling.for_modes))
    return snapshots_of(concatenated(found))


def snapshots_of(optima: FieldOptimum) -> FieldSnapshots:
    if not (is_held := np.isfinite(optima.cost + optima.slopes.sum(axis=(1, 2)))).any():
        raise BlowUp(
            "With no control the model blows up from every start, so a field's optimiser has "
            "nowhere to begin. Shorten the horizon, or check the model."
        )
    # At an optimum, any step down the slopes clips back to it. A whole one is the smoothest, but
    # for a cheap control it lies so far beyond the bounds that nothing could call it back.
    controls, slopes = optima.controls[is_held], optima.slopes[is_held]
    share = min(1, np.std(controls) / (np.sqrt(np.mean(slopes**2)) + 1e-300))
    return FieldSnapshots(
        optima.states[is_held], controls - share * slopes, controls, optima.prices[is_held]
    )
