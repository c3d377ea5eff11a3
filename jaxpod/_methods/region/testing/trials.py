"""Starts that are shared among the set-points, parameters and signals which a law must serve."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...._base.tree import Array, concatenated, updated
from ...._laws.family import BATCH
from ...._laws.region import RegionLaw
from ...._optimiser.paths import LANES
from ...._problem import Problem, repartitioned
from ...._simulation.ensemble import Ensemble
from ..preparation.projection import Prepared
from .runs import run_in_batches


class Trial(NamedTuple):
    """Some starts at one set-point and one value of the parameters."""

    problem: Problem
    law: RegionLaw
    starts: Array
    pushes: Array | None  # any disturbances for them


def trials(prepared: Prepared, law: RegionLaw, starts: Array, stream: int) -> Iterator[Trial]:
    """Share some starts among random points of the spline, or signals, if there are any."""
    problem, spline, seed = prepared.optimiser.problem, law.spline, [prepared.spec.seed, 9, stream]
    pushes = prepared.spec.family.pushes(len(starts), problem.steps, seed)
    if spline is None:
        yield Trial(problem, law, starts, pushes)
        return
    size = int(np.clip(len(starts) // BATCH, LANES, 2 * LANES))
    variants, firsts = prepared.spec.variants, range(0, len(starts), size)
    points = variants.drawn(np.asarray(spline.nodes), len(starts), seed)
    for first in firsts:
        rows = slice(first, first + size)
        if variants.signals is None:
            variant = variants.at(points[first])
            there = law.scheduled(variants.actual(points[first], variant))
        else:
            signal = variants.signals.picked(stream, first // size)
            variant = variants.under(signal)
            there = updated(law.scheduled(signal[problem.steps - 1]), signal=signal)
        own = None if pushes is None else pushes[rows]
        yield Trial(repartitioned(variant, problem._partition), there, starts[rows], own)


def run_trials(prepared: Prepared, law: RegionLaw, starts: Array, stream: int) -> Ensemble:
    return concatenated([run_in_batches(*each) for each in trials(prepared, law, starts, stream)])
