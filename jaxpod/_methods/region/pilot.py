"""The nominal runs, their Riccati laws, and a first ensemble under those on the full model."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._base.tree import Array, updated
from ..._baselines.descent import Stop
from ..._baselines.optimise import Optimiser
from ..._baselines.paths import LANES, Path, hold
from ..._objective.controls import bounds, idle, widths
from ..._objective.costs import Tracking
from ..._problem import Problem, check_problem, discretise, with_target
from ..._reduction.subspace import Subspace
from ..._simulation.ensemble import Ensemble
from ..._simulation.simulate import BlowUp
from ..._steady.rest import riccati_at
from .family import Family
from .targets import Atlas, chart

MEMBERS = 64  # runs of the full model
_STOP = Stop(tolerance=1e-5, iterations=40)
_NOISE = 0.3  # on their controls, as a share of those in use


class Nominal(NamedTuple):
    """An optimal run, or the rest, and the optimum near it: as `Anchor`, but in `space`."""

    problem: Problem
    states: Array  # (steps + 1, n). With no end every stack has one entry.
    gains: np.ndarray
    values: Array
    curvatures: np.ndarray
    space: Subspace


class Pilot(NamedTuple):
    optimiser: Optimiser
    nominals: list[Nominal]  # one for each target, the problem's own first
    atlas: Atlas | None
    runs: Ensemble  # run i is under nominal i, counted round. Only the second half is disturbed.

    @property
    def problem(self) -> Problem:
        return self.nominals[0].problem


def run_pilot(
    problem: Problem, family: Family, nodes: np.ndarray | None, random: np.random.Generator
) -> Pilot:
    starts = family.draw(MEMBERS, goal(problem, family.samples), random)
    seeds = starts - starts.mean(axis=0)
    if (pushes := family.mixtures(MEMBERS // 2, 1, random)) is not None:
        seeds[1::2] = pushes[:, 0]
    optimiser = Optimiser.around(
        problem, starts[:LANES], seeds=seeds, with_values=not problem.infinite
    )
    problems = [problem, *(aimed(problem, node) for node in ([] if nodes is None else nodes[1:]))]
    nominals = [
        _at_rest(each) if each.infinite else _optimal(each, family, optimiser) for each in problems
    ]
    atlas = (
        None if nodes is None else chart(np.array([each._tracking.targets[0] for each in problems]))
    )
    return Pilot(
        optimiser, nominals, atlas, _first_runs(nominals, starts, family, optimiser, random)
    )


def goal(problem: Problem, starts: Array) -> Array:
    """A state that runs tend to, from which starts may be stretched."""
    cost = problem._cost
    if problem._rest is not None:
        return np.asarray(problem._rest.state)
    is_plain = isinstance(cost, Tracking) and cost.output is None
    return np.asarray(problem._tracking.targets)[0] if is_plain else starts.mean(axis=0)


def aimed(problem: Problem, target: np.ndarray) -> Problem:
    other = with_target(problem, target)
    check_problem(other)
    return other


def retargeted(optimiser: Optimiser, problem: Problem) -> Optimiser:
    """For a problem that differs only in its fixed target."""
    if not isinstance(problem._cost, Tracking) or len(problem._cost.targets) > 1:
        return optimiser
    other = updated(optimiser.problem, _cost=problem._cost, _rest=problem._rest)
    return dataclasses.replace(optimiser, problem=other)


def _at_rest(problem: Problem) -> Nominal:
    rest, size = problem._rest, problem.model.size
    assert rest is not None
    optimum = rest.optimum or riccati_at(discretise(problem), rest.state, rest.control)
    gain = np.array(optimum.gain)
    gain[:, 0] -= rest.control
    states, gains, values, curvatures = (
        np.asarray(part)[None] for part in (rest.state, gain, optimum.value, optimum.curvature)
    )
    return Nominal(
        problem,
        states,
        gains,
        values,
        curvatures,
        Subspace(np.zeros(size), np.eye(size), np.eye(size)),
    )


def _optimal(problem: Problem, family: Family, optimiser: Optimiser) -> Nominal:
    """From the mean start. If no control holds that, from the samples nearest the goal."""
    samples, optimiser = np.asarray(family.samples), retargeted(optimiser, problem)
    nearest = np.argsort(np.linalg.norm(samples - goal(problem, samples), axis=1))
    for start in samples.mean(axis=0), *samples[nearest[:3]]:
        (optimum,) = optimiser.optimise(
            hold(optimiser.problem, start[None], idle(problem._controls)), _STOP
        )
        if not np.isfinite(optimum.cost):
            continue
        plan = optimum.plan
        assert plan.values is not None
        if np.isfinite(plan.values).all():
            gains = np.concatenate([-(plan.controls + plan.steps)[..., None], plan.gains], axis=2)
            gains, curvatures = (
                np.concatenate([each, each[-1:]]) for each in (gains, plan.curvatures)
            )
            return Nominal(problem, plan.states, gains, plan.values, curvatures, optimiser.space)
    raise BlowUp(
        "No control was found that keeps the model finite, from the mean start or the mildest "
        "ones. Widen the bounds, shorten the horizon, or check the model."
    )


def _first_runs(
    nominals: list[Nominal],
    starts: np.ndarray,
    family: Family,
    optimiser: Optimiser,
    random: np.random.Generator,
) -> Ensemble:
    """Under each nominal's law in turn, with noise that shows what other controls would do."""
    problem, space = optimiser.problem, optimiser.space
    steps, controls, paths = problem.steps, problem._controls, []
    for each in nominals:
        gains = each.gains[:steps, :, 1:] @ (each.space.duals @ space.modes.T)
        parts = (each.states, steps + 1), (-each.gains[:steps, :, 0], steps), (gains, steps)
        paths.append([np.broadcast_to(part, (length, *part.shape[1:])) for part, length in parts])
    chosen = [paths[row % len(paths)] for row in range(len(starts))]
    first = [
        u[0] - K[0] @ (space.duals @ (y - x[0]))
        for y, (x, u, K) in zip(starts, chosen, strict=True)
    ]
    used = np.sqrt(np.mean((np.clip(first, *bounds(controls)) - idle(controls)) ** 2, axis=0))
    if not used.any():
        used = np.where(np.isfinite(widths(controls)), widths(controls) / 10, 1.0)
    noise = _NOISE * used * random.standard_normal((len(starts), steps, len(used)))
    if (pushes := family.mixtures(len(starts), steps, random)) is None:
        return optimiser.follow(
            starts, [Path(x, u, K, n) for (x, u, K), n in zip(chosen, noise, strict=True)]
        )
    pushes[: len(starts) // 2] = 0
    return optimiser.follow(
        starts, [Path(*path, *rest) for path, *rest in zip(chosen, noise, pushes, strict=True)]
    )
