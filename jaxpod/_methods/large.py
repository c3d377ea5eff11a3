"""Large sparse models: reduce first, solve the small problem, and check on the full one."""

import dataclasses
from collections.abc import Callable

import numpy as np

from .._base.tree import Array, updated
from .._baselines.assess import run_law
from .._objective.costs import Cost, Tracking
from .._problem import Problem
from .._reduction.forms import form_of
from .._reduction.galerkin import galerkin
from .._reduction.hyper import Samples, hyper_reduced
from .._reduction.intermediate import MOST_VECTORS, Needs
from .._reduction.probes import Probes
from .._reduction.subspace import Subspace
from .._simulation.ensemble import Ensemble
from .law import Law, Solution
from .report import NOTICEABLE

_AGREED = 3e-3  # between the two models' costs. The full one's first steps may err by as much.
_EXTENSIONS = 2
_SAMPLES = 320  # of the probes' states, for hyper-reduction
_TIMES_A_STEP = 8  # at which a hyper-reduced function of time is checked


def reduce_first(
    problem: Problem, needs: Needs, solve: Callable[[Problem, Subspace], Solution]
) -> tuple[Solution, Subspace]:
    """`solve` takes the small problem, and the subspace that its states are coordinates in."""
    centre, targets = _centre(problem)
    directions = np.vstack([needs.directions, targets])
    intermediate = Intermediate(problem, centre, needs._replace(directions=directions))
    # A linear model that is right from one start is right from all that the space holds.
    samples = needs.starts[1 : 1 if problem.model._f is None else 2]
    seen = None
    for extension in range(_EXTENSIONS + 1):
        probes, space = intermediate.grow(), intermediate.space
        small = _hyper_reduced(galerkin(problem, space), probes, seen)
        solution = solve(small, space)
        expected = _expected(small, solution, space.encode(samples))
        law = solution.law.lifted(space, problem._cost)
        runs, error = _checked(problem, law, np.vstack([problem.initial, samples]), expected)
        if error <= _AGREED or extension == _EXTENSIONS or space.size >= MOST_VECTORS:
            break
        states = runs.states.reshape(-1, problem.model.size)
        intermediate.extend(states[np.isfinite(states).all(axis=1)])
        seen = runs._replace(states=intermediate.space.encode(runs.states))
    report, doubts = solution.report, solution.doubts
    assert report is not None
    if error > NOTICEABLE:
        doubts.append(
            f"The {space.size} vectors that the model was first reduced to misjudge the cost by "
            f"{error:.1%}, so the law may be far from optimal. Compare it with open_loop."
        )
    worst = max(error, report.reduction_error or 0.0)
    report = dataclasses.replace(
        report,
        achieved_cost=float(runs.totals[0]),
        reduction_error=worst,
        reduction=_named(small, problem),
    )
    return solution._replace(law=law, report=report), space


def _expected(small: Problem, solution: Solution, samples: Array) -> np.ndarray:
    """The small model's costs, from its initial state and from the samples."""
    assert solution.report is not None
    others = run_law(small, solution.law, samples).totals if len(samples) else np.zeros(0)
    return np.append(solution.report.achieved_cost, others)


def _checked(
    problem: Problem, law: Law, starts: Array, expected: np.ndarray
) -> tuple[Ensemble, float]:
    """The full model's runs, and how far their costs are from those `expected`."""
    runs = run_law(problem, law, starts, checked=False)
    if _error(runs.totals, expected) > _AGREED:  # The full model's own stepping may be at fault.
        runs = run_law(problem, law, starts)
    return runs, _error(runs.totals, expected)


def _centre(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The origin of the coordinates; and where else the target goes, from there."""
    cost, size = problem._cost, problem.model.size
    if problem._rest is not None:
        return np.asarray(problem._rest.state), np.zeros((0, size))
    if not isinstance(cost, Tracking) or cost.output is not None:
        return np.zeros(size), np.zeros((0, size))
    targets = np.asarray(cost.targets)[:: len(cost.knots) - 1]
    return targets[-1], targets[:-1] - targets[-1]


def _hyper_reduced(small: Problem, probes: Probes, seen: Ensemble | None) -> Problem:
    """Fitted to the probes, and to the closed-loop runs that an earlier attempt got wrong."""
    samples = _samples(probes.states, probes.controls, probes.times)
    if seen is not None and np.isfinite(seen.totals).any():
        seen = seen.members(np.isfinite(seen.totals))
        added = small.model.size - seen.states.shape[2]
        states = np.pad(seen.states[:, :-1], ((0, 0), (0, 0), (0, added)))
        times = float(small.horizon) * np.arange(small.steps) / small.steps
        more = _samples(states.swapaxes(0, 1), seen.controls.swapaxes(0, 1), times)
        samples = tuple(map(np.concatenate, zip(samples, more, strict=True)))
    model, cost = small.model, small._cost
    times = np.linspace(0, float(small.horizon), _TIMES_A_STEP * small.steps + 1)
    if model._f is not None:
        model = updated(model, _f=hyper_reduced(model._f, samples, times))
    if isinstance(cost, Cost):
        assert cost.terminal is not None
        running = hyper_reduced(cost.running, samples, times)
        cost = Cost(running, hyper_reduced(cost.terminal, samples[:1]))
    return updated(small, model=model, _cost=cost)


def _named(small: Problem, problem: Problem) -> str:
    """The size of the small problem, and the form that each of the user's functions has in it."""
    cost = small._cost
    functions: dict[str, Callable[..., Array] | None] = {"f": small.model._f}
    if isinstance(cost, Cost) and isinstance(problem.cost, Cost):
        terminal = problem.cost.terminal and cost.terminal
        functions |= {"running cost": cost.running, "terminal cost": terminal}
    forms = [f"{name}: {form_of(each)}" for name, each in functions.items() if each]
    return "; ".join([f"{small.model.size} vectors", *forms])


def _samples(states: Array, controls: Array, times: Array) -> Samples:
    """A random few of runs' states and controls, shape (times, runs, ...), with their times."""
    count, runs = states.shape[:2]
    k, run = np.divmod(np.random.default_rng(0).permutation(count * runs)[:_SAMPLES], runs)
    return tuple(map(np.asarray, (states[k, run], controls[k, run], times[k])))


def _error(costs: np.ndarray, expected: np.ndarray) -> float:
    if np.array_equal(costs, expected):  # Both may be zero, or infinite.
        return 0.0
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(abs(costs - expected).sum() / abs(costs).sum(), nan=np.inf))
