"""Hyper-reduction: projected functions whose work does not depend on n.

Nothing is assumed of a user's function. A cheap form takes its place only if it gives the same
value and the same derivative at every one of some trial states, to which it was not fitted.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.compiling import compiled
from .._base.tree import Array, updated
from .._objective.costs import Cost
from .._problem import Problem
from .degree import degree
from .deim import Irreducible, interpolation
from .forms import BATCH, ProjectedFunction, cheaper
from .graph import Graph, trace
from .slicing import sliced

_FAITHFUL = 1e-2  # a form's error at any trial. The law feels its square.
_HELD_BACK = 8  # one in so many samples, to measure that
_SAMPLES = 320  # of the states that have been seen
_TIMES_A_STEP = 8  # at which a function of time is tried
_TIMES = 1024  # the fewest at which a function of time is tried
# How far beyond the samples a function with branches is tried: a penalty may begin out there.
_STRETCHES = 2.0 ** np.arange(1, 6)

Samples = tuple[np.ndarray, ...]  # coordinates, controls and times, a row each


class _Trials(NamedTuple):
    """Arguments and directions, a row each, with the function's values and slopes there."""

    points: Samples
    directions: Samples  # in all but time
    exact: list[np.ndarray]

    def passes(self, form: Callable[..., Array]) -> bool:
        found = _responses(form, self.points, self.directions)
        return all(map(_agree, found, self.exact))


def hyper_reduced_problem(small: Problem, samples: Samples) -> Problem:
    """Hyper-reduce each of a problem's functions that is projected."""
    model, cost = small.model, small._cost
    times = np.linspace(0, float(small.horizon), _TIMES_A_STEP * small.steps + 1)
    if isinstance(model._f, ProjectedFunction):
        model = updated(model, _f=hyper_reduced(model._f, samples, times))
    if isinstance(cost, Cost):
        assert cost.terminal is not None
        running = hyper_reduced(cost.running, samples, times)
        cost = Cost(running, hyper_reduced(cost.terminal, samples[:1]))
    return updated(small, model=model, _cost=cost)


def samples_of(states: Array, controls: Array, times: Array) -> Samples:
    """Pick a few of some runs' states and controls, shape (times, runs, ...), with their times."""
    count, runs = states.shape[:2]
    k, run = np.divmod(np.random.default_rng(0).permutation(count * runs)[:_SAMPLES], runs)
    return tuple(map(np.asarray, (states[k, run], controls[k, run], times[k])))


def hyper_reduced(
    whole: Callable[..., Array], samples: Samples, times: np.ndarray | None = None
) -> Callable[..., Array]:
    """By its tensor if it is quadratic, or else by a few entries; or as it is, if neither will do.

    A function of time is also tried at all the `times`, which by default cover the samples'.
    """
    assert isinstance(whole, ProjectedFunction)
    try:
        return _cheapest_form(whole, samples, times)
    except (
        Exception
    ):  # JAX's operations are without number, and the whole function is always right.
        return whole


def _cheapest_form(
    whole: ProjectedFunction, samples: Samples, times: np.ndarray | None
) -> Callable[..., Array]:
    arguments = whole.centre, *(each[0] for each in samples[1:])
    is_held = np.arange(len(samples[0])) % _HELD_BACK == 0
    known, unseen = (tuple(each[rows] for each in samples) for rows in (~is_held, is_held))
    if len(samples) > 1 and degree(whole.function, arguments, (1, 1, math.inf)) <= 2:
        form = cheaper(updated(whole, inputs=samples[1].shape[1]))
        return (
            form
            if isinstance(form, ProjectedFunction) or _trials(whole, unseen).passes(form)
            else whole
        )
    try:
        graph = trace(whole.function, *arguments)
    except Irreducible:
        graph = None
    if graph is None or graph.has_branches:
        known, unseen = _stretched(whole, known, 4), _stretched(whole, unseen, 1)
    if len(samples) > 2 and degree(whole.function, arguments, (0, 0, 1)):
        span = np.append(samples[2], [] if times is None else times)
        grid = np.linspace(span.min(), span.max(), _TIMES)
        unseen = _at_times(unseen, grid if times is None else np.union1d(grid, times))
    trials = _trials(whole, unseen)
    smaller = (few for few in _sampled(whole, graph, known) if len(few.centre) < len(whole.centre))
    return next(filter(trials.passes, smaller), whole)


def _stretched(whole: ProjectedFunction, samples: Samples, stride: int) -> Samples:
    """With every `stride`-th sample again, further out on either side, where that has a value."""
    x, *rest = (each[::stride] for each in samples)
    far = x * np.resize(np.append(_STRETCHES, -_STRETCHES), (len(x), 1))
    with np.errstate(all="ignore"):
        sizes = np.linalg.norm(np.reshape(_values(whole, far, *rest), (len(x), -1)), axis=1)
    further = np.where(np.isfinite(sizes)[:, None], far, x), *rest
    return tuple(map(np.concatenate, zip(samples, further, strict=True)))


def _at_times(samples: Samples, times: np.ndarray) -> Samples:
    x, u = (np.resize(each, (len(each) + len(times), each.shape[1])) for each in samples[:2])
    return x, u, np.append(samples[2], times)


def _trials(whole: ProjectedFunction, points: Samples) -> _Trials:
    """The slope at each point is taken towards the next, since runs move between such states."""
    directions = tuple(np.roll(each, 1, axis=0) - each for each in points[:2])
    return _Trials(points, directions, list(map(np.asarray, _responses(whole, points, directions))))


def _agree(found: Array, exact: np.ndarray) -> bool:
    """At each trial, by its own size or a typical one. So no rare error hides in an average."""
    found, exact = (np.asarray(each, float).reshape(len(exact), -1) for each in (found, exact))
    is_defined = np.isfinite(exact).all(axis=1)
    errors, sizes = (np.linalg.norm(each[is_defined], axis=1) for each in (found - exact, exact))
    return bool(len(sizes) and (errors <= _FAITHFUL * np.maximum(sizes, np.median(sizes))).all())


def _sampled(
    whole: ProjectedFunction, graph: Graph | None, samples: Samples
) -> Iterator[ProjectedFunction]:
    """Forms on a sample mesh. A pointwise function needs no slicing, whatever it does inside."""
    ways = [_pointwise] if graph is None else [_sliced, _pointwise][:: -1 if graph.has_rules else 1]
    for restrict in ways:
        try:
            yield restrict(whole, graph, samples)
        except Irreducible:
            continue


def _sliced(whole: ProjectedFunction, graph: Graph | None, samples: Samples) -> ProjectedFunction:
    assert graph is not None

    def snapshots(nodes: tuple[int, ...]) -> list[np.ndarray]:
        return _finite(_snapshots(graph, whole.centre, whole.modes, samples, nodes))

    outputs, tests = np.zeros((), int), None
    if whole.tests is not None:
        (values,) = snapshots((graph.result,))
        (outputs,), tests = interpolation([values], values @ whole.tests.T)
    function, entries = sliced(graph, len(samples), outputs, snapshots)
    return _at_entries(updated(whole, function=function, tests=tests), entries)


def _pointwise(
    whole: ProjectedFunction, graph: Graph | None, samples: Samples
) -> ProjectedFunction:
    if whole.tests is None:
        raise Irreducible("One number is no pointwise function.")
    (values,) = _finite([_values(updated(whole, tests=None), *samples)])
    (entries,), tests = interpolation([values], values @ whole.tests.T)
    few = _at_entries(updated(whole, tests=tests), entries)
    try:
        jax.eval_shape(lambda *row: few(*row), *(each[0] for each in samples))
    except (TypeError, ValueError, IndexError, AssertionError) as error:
        raise Irreducible("The function takes only arrays of its own size.") from error
    return few


def _at_entries(whole: ProjectedFunction, entries: np.ndarray) -> ProjectedFunction:
    centre, modes = whole.centre[entries], whole.modes[:, entries]
    return updated(whole, centre=centre, modes=modes, is_sampled=True)


def _finite(arrays: list[Array]) -> list[np.ndarray]:
    return [np.nan_to_num(np.asarray(each), posinf=0, neginf=0) for each in arrays]


@compiled()
def _values(function: ProjectedFunction, *samples: Array) -> Array:
    return jax.lax.map(lambda row: function(*row), samples, batch_size=BATCH)


@compiled()
def _responses(function: Callable[..., Array], points: Samples, directions: Samples) -> tuple:
    def respond(row: tuple[Samples, Samples]) -> tuple[Array, Array]:
        point, direction = row
        return jax.jvp(
            lambda *z: jnp.asarray(function(*z, *point[2:]), float), point[:2], direction
        )

    return jax.lax.map(respond, (points, directions), batch_size=BATCH)


@compiled("nodes")
def _snapshots(
    graph: Graph, centre: Array, modes: Array, samples: Samples, nodes: tuple[int, ...]
) -> list[Array]:
    def look(row: Samples) -> list[Array]:
        values = graph(centre + row[0] @ modes, *row[1:])
        return [values[node].ravel() for node in nodes]

    return jax.lax.map(look, samples, batch_size=BATCH)
