"""The nominal runs, their Riccati laws, and a first ensemble under those on the full model."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._base.tree import updated
from ..._baselines.descent import Stop
from ..._baselines.optimise import Optimiser
from ..._baselines.paths import Path, hold
from ..._problem.controls import bounds, idle, widths
from ..._problem.ensemble import Ensemble
from ..._problem.problem import Problem
from ..._problem.simulate import BlowUp
from ..._reduction.subspace import Subspace
from .family import Family

_STOP = Stop(tolerance=1e-5, iterations=40)
_NOISE = 0.3  # on the first ensemble's controls, as a share of those in use


class Nominal(NamedTuple):
    """An optimal run, or the rest, and the optimum near it: as `Anchor`, but in `space`."""

    problem: Problem
    states: np.ndarray  # (steps + 1, n). With no end every stack has one entry.
    gains: np.ndarray
    values: np.ndarray
    curvatures: np.ndarray
    space: Subspace


def at_rest(problem: Problem) -> Nominal:
    rest, size = problem._rest, problem.model.size
    assert rest is not None and rest.optimum is not None
    gain = np.array(rest.optimum.gain)
    gain[:, 0] -= rest.control
    parts = rest.state, gain, rest.optimum.value, rest.optimum.curvature
    return Nominal(problem, *(np.asarray(part)[None] for part in parts), Subspace(np.zeros(size), np.eye(size), np.eye(size)))


def optimal(problem: Problem, family: Family, optimiser: Optimiser) -> Nominal:
    """From the mean start. If no control holds that, from the samples nearest the origin."""
    samples = np.asarray(family.samples)
    optimiser = retargeted(optimiser, problem)
    for start in samples.mean(axis=0), *samples[np.argsort(np.linalg.norm(samples, axis=1))[:3]]:
        (optimum,) = optimiser.optimise(hold(optimiser.problem, start[None], idle(problem._controls)), _STOP)
        if np.isfinite(optimum.cost) and np.isfinite(optimum.plan.values).all():
            plan = optimum.plan
            gains = np.concatenate([-(plan.controls + plan.steps)[..., None], plan.gains], axis=2)
            gains, curvatures = (np.concatenate([each, each[-1:]]) for each in (gains, plan.curvatures))
            return Nominal(problem, plan.states, gains, plan.values, curvatures, optimiser.space)
    raise BlowUp(
        "No control was found that keeps the model finite, from the mean start or the smallest "
        "ones. Widen the bounds, shorten the horizon, or check the model."
    )


def retargeted(optimiser: Optimiser, problem: Problem) -> Optimiser:
    """For a problem that differs only in its fixed target."""
    if problem.cost is optimiser.problem.cost:
        return optimiser
    other = updated(optimiser.problem, cost=problem.cost, _cost=problem._cost, _rest=problem._rest)
    return dataclasses.replace(optimiser, problem=other)


def first_runs(
    nominals: list[Nominal], starts: np.ndarray, family: Family, optimiser: Optimiser, random: np.random.Generator
) -> Ensemble:
    """Under each nominal's law in turn, with noise that shows what other controls would do."""
    problem, space = optimiser.problem, optimiser.space
    steps, (lower, upper) = problem.steps, bounds(problem._controls)
    paths = []
    for each in nominals:
        gains = each.gains[:steps, :, 1:] @ (each.space.duals @ space.modes.T)
        parts = (each.states, steps + 1), (-each.gains[:steps, :, 0], steps), (gains, steps)
        paths.append([np.broadcast_to(part, (length, *part.shape[1:])) for part, length in parts])
    chosen = [paths[row % len(paths)] for row in range(len(starts))]
    first = [u[0] - K[0] @ (space.duals @ (y - x[0])) for y, (x, u, K) in zip(starts, chosen, strict=True)]
    used = np.sqrt(np.mean((np.clip(first, lower, upper) - idle(problem._controls)) ** 2, axis=0))
    width = widths(problem._controls)
    used = used if used.any() else np.where(np.isfinite(width), width / 10, 1.0)
    noise = _NOISE * used * random.standard_normal((len(starts), steps, len(used)))
    pushes = family.mixtures(len(starts), steps, random)
    pushes = [None] * len(starts) if pushes is None else pushes
    members = [Path(*path, *rest) for path, *rest in zip(chosen, noise, pushes, strict=True)]
    return optimiser.follow(starts, members)
