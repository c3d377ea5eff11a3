"""The two ways to a small problem that stands for a large one. Each can be renewed from runs."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.tree import Array, updated
from .._objective.costs import Cost, Tracking
from .._operators import matrices
from .._problem import Problem, repartitioned
from .._simulation.accuracy import accurately
from .._simulation.ensemble import Ensemble
from .._stepping.stability import fewest_panels
from .._stepping.steppers import FIXED
from . import renewal
from .closure import Confined, closed
from .effort import Effort
from .forms import form_of, is_whole
from .galerkin import galerkin
from .hyper import hyper_reduced_problem, samples_of
from .intermediate import MOST_VECTORS, Host, Needs, grown, missed, on_host, origin, seeds_of
from .probes import Probes
from .regulator import regulator
from .renewal import ClosedLoopSnapshots, Norm, joined, snapshots_of
from .stiffness import without_stiff_modes
from .subspace import Subspace

_FEW = 8  # starts of probes
_MODES = 64  # from runs, by default: a tensor's work grows as their cube
_FORGETTING = 0.6  # the weight of each batch of runs, beside the next
_STARTS, _PULSES = 0.3, 0.15  # and the weights of those, beside all the runs
_RUNAWAY = 8  # times the furthest start: beyond it a run is lost, and would fill the modes
# Where a step of the small problem is expensive.
_SPARING = Effort(goal=2e-3, runs=0.25, probes=1, directions=16, filters=1)

Runner: TypeAlias = Callable[[Problem], Ensemble]


class FromKrylov(NamedTuple):
    """A space in which probing runs have settled. It takes no run of the full model."""

    host: Host
    needs: Needs
    space: Subspace
    probes: Probes
    seen: Ensemble | None = None  # closed-loop runs that an earlier space got wrong
    tolerance: float = 3e-3  # of the cost. The full model's first panels may err by as much.
    most_renewals: int = 2

    def effort(self, small: Problem) -> Effort:
        """Ask for less if each step still does the work of the full model's."""
        return _SPARING if is_whole(small.model._f) else Effort()

    def trial_starts(self, renewals: int) -> np.ndarray:
        # A linear model that is right from one start is right from all that the space holds.
        problem = self.host.problem
        return self.needs.starts[: 1 if problem.model._f is None and problem._limits is None else 2]

    def integrated(
        self, problem: Problem, run: Runner, error_of: Callable[[Ensemble], float]
    ) -> tuple[Problem, Ensemble]:
        """Run the full model, and refine its panels if they may be why the two models differ."""
        if error_of(first := run(problem)) <= self.tolerance:
            return problem, first
        runs, finer = accurately(problem, lambda p, last: (first if p is problem else run(p),) * 2)
        return finer, runs

    def observed(self, runs: Ensemble) -> None:
        """Give nothing, since the small problem's own runs are as true, and far more."""

    def small(self) -> Problem:
        samples = samples_of(*self.probes)
        problem = self.host.problem
        if self.seen is not None and np.isfinite(self.seen.totals).any():
            seen = self.seen.members(np.isfinite(self.seen.totals))
            times = float(problem.horizon) * np.arange(problem.steps) / problem.steps
            states = self.space.encode(seen.states[:, :-1])
            more = samples_of(states.swapaxes(0, 1), seen.controls.swapaxes(0, 1), times)
            samples = tuple(map(np.concatenate, zip(samples, more, strict=True)))
        small = galerkin(problem, self.space)
        # Variants share one compiled function, which a sample mesh for each would not allow.
        return small if self.needs.variants else hyper_reduced_problem(small, samples)

    def renewed(self, runs: Ensemble) -> "Projector | None":
        """Learn from closed-loop runs of the full model, unless there is no room to."""
        if self.needs.can_use_runs:
            return from_runs(self.host, self.needs).renewed(runs)
        states = runs.states.reshape(-1, self.host.problem.model.size)
        states = states[np.isfinite(states).all(axis=1)]
        if self.space.size >= MOST_VECTORS:
            return None
        seeds = seeds_of(self.host, self.space.centre, self.needs)
        seeds = np.vstack([seeds, missed(self.host, self.space, states)])
        space, probes = grown(self.host, self.space, self.needs.starts, seeds, False)
        assert probes is not None
        return self._replace(space=space, probes=probes, seen=runs)


class FromRuns(NamedTuple):
    """Modes of the starts, the linear closed loop, and the full model's runs under each law."""

    norm: Norm
    needs: Needs
    first: ClosedLoopSnapshots  # the starts and the linear closed loop
    batches: tuple[ClosedLoopSnapshots, ...]  # of runs, the newest last
    space: Subspace
    tolerance: float = 0.05  # of the cost: below this, renewing so few modes gains about 1%
    most_renewals: int = 5
    trials: int = 4  # runs of the full model for each

    @property
    def host(self) -> Host:
        return self.norm.host

    def effort(self, small: Problem) -> Effort:
        """Keep the solver near the runs that the modes came from, since they know no others."""
        return _SPARING._replace(patience=0.5, lookahead=0.25, probes=0, modes=self.space.size)

    def trial_starts(self, renewals: int) -> np.ndarray:
        """Take `problem.initial`, and other samples each time, mostly far out."""
        initial, samples = np.split(self.needs.starts, [1])
        odds = matrices.norms(self.host.problem.model._inner, samples - self.space.centre) + 1e-300
        rows = np.random.default_rng(renewals).choice(
            len(samples), min(self.trials - 1, len(samples)), replace=False, p=odds / odds.sum()
        )
        return np.vstack([initial, samples[rows]])

    def integrated(
        self, problem: Problem, run: Runner, error_of: Callable[[Ensemble], float]
    ) -> tuple[Problem, Ensemble]:
        """Run the full model. That is too expensive to refine, unless it blows up.

        Each law begins on the user's own panels, since a better law takes a milder route. The
        problem that is returned has the most that any has needed.
        """
        own, most = self.host.problem._partition, problem._partition
        runs = run(repartitioned(problem, own))
        finer = [most] * (most != own) + [most._replace(panels=2 * most.panels)]
        for partition in finer if problem.model.dt is None else ():
            if np.isfinite(runs.totals).all():
                break
            again = run(other := repartitioned(problem, partition))
            if np.isinf(again.totals).sum() < np.isinf(runs.totals).sum():
                problem, runs = other, again
        return problem, runs

    def observed(self, runs: Ensemble) -> Ensemble | None:
        """Encode the full model's runs, which show errors that the small problem's cannot."""
        return runs._replace(states=self.space.encode(runs.states)) if len(runs.states) else None

    def small(self) -> Problem:
        problem, space = self.host.problem, self.space
        seen = joined([self.first, *self.batches])
        x = np.asarray(seen.departures @ space.duals.T, float)
        samples = samples_of(x[:, None], seen.controls[:, None], np.zeros(len(x)))
        small = hyper_reduced_problem(galerkin(updated(problem, _equilibrium=None), space), samples)
        small = without_stiff_modes(small)
        if small.model.dt is None:
            furthest = x[np.argmax(np.linalg.norm(x, axis=1))]
            small = updated(
                small,
                _partition=fewest_panels(
                    small.model, furthest, small._controls, small.horizon / small.steps
                ),
            )
        small = closed(small, problem.model, space, seen)
        return updated(small, scheme=FIXED, _equilibrium=self.norm.regulator.equilibrium_in(space))

    def renewed(self, runs: Ensemble) -> "FromRuns":
        inner, centre = self.host.problem.model._inner, self.space.centre
        departures = runs.states[:, 1:] - centre
        reach = _RUNAWAY * matrices.norms(inner, self.needs.starts - centre).max()
        with np.errstate(all="ignore"):
            is_held = np.logical_and.accumulate(matrices.norms(inner, departures) <= reach, axis=1)
        batch = snapshots_of(self.norm, np.where(is_held[..., None], departures, 0), runs.controls)
        batches = (*self.batches, batch)
        return self._replace(
            batches=batches, space=_modes(self.norm, self.needs, self.first, batches)
        )


Projector: TypeAlias = FromKrylov | FromRuns


def with_small_problem(projector: Projector) -> tuple[Projector, Problem]:
    """Project the problem. If that has growth beyond its inputs' reach, try modes from runs."""
    small = projector.small()
    if small.infinite and small._equilibrium is None and projector.needs.can_use_runs:
        return (projector := from_runs(projector.host, projector.needs)), projector.small()
    return projector, small


def first_reduction(problem: Problem, needs: Needs) -> Projector:
    """Grow a Krylov space; or, if its probes go astray, begin on modes from runs."""
    host, (centre, targets) = on_host(problem), _centre(problem)
    needs = needs._replace(directions=np.vstack([needs.directions, targets]))
    seeds = seeds_of(host, centre, needs)
    starts = needs.starts
    if needs.can_use_runs:  # With those to fall back on, probes from the furthest will do.
        starts = starts[np.argsort(-matrices.norms(problem.model._inner, starts - centre))[:_FEW]]
    space, probes = grown(host, origin(centre), starts, seeds, needs.can_use_runs)
    for _, variant in needs.variants:
        # Each variant adds what it does to the starts, and where it settles.
        own = np.vstack([seeds, _centre(variant)[0] - centre, _centre(variant)[1]])
        space, probes = grown(on_host(variant), space, needs.starts, own, False)
    return from_runs(host, needs) if probes is None else FromKrylov(host, needs, space, probes)


def from_runs(host: Host, needs: Needs) -> FromRuns:
    """Begin with what needs no run of the full model."""
    centre = _centre(host.problem)[0]
    norm = Norm(host, regulator(host, seeds_of(host, centre, needs)))
    starts = needs.starts - centre
    faint = 1e-3 * matrices.norms(host.problem.model._inner, starts).max() or 1e-3
    parts = snapshots_of(norm, starts[None]), renewal.pulses(norm, faint)
    first = joined([parts[0].weighted(_STARTS), parts[1].weighted(_PULSES)])
    return FromRuns(norm, needs, first, (), _modes(norm, needs, first, ()))


def _modes(
    norm: Norm, needs: Needs, first: ClosedLoopSnapshots, batches: tuple[ClosedLoopSnapshots, ...]
) -> Subspace:
    shares = _FORGETTING ** np.arange(len(batches))[::-1]
    parts = [each.weighted(w / shares.sum()) for each, w in zip(batches, shares, strict=True)]
    if len(needs.directions):
        parts.append(snapshots_of(norm, needs.directions[None]).weighted(_PULSES))
    everything = joined([first, renewal.essentials(norm), *parts])
    return renewal.modes_of(norm, everything, needs.modes or _MODES)


def _centre(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Choose the origin of the coordinates, and say where else the target goes, from there."""
    cost, size = problem._cost, problem.model.size
    if problem._equilibrium is not None:
        return np.asarray(problem._equilibrium.state), np.zeros((0, size))
    if not isinstance(cost, Tracking) or cost.output is not None:
        return np.zeros(size), np.zeros((0, size))
    targets = np.asarray(cost.targets)[:: len(cost.knots) - 1]
    return targets[-1], targets[:-1] - targets[-1]


def described(small: Problem, problem: Problem) -> str:
    """Give the small problem's size, and the form that each of the user's functions has in it."""
    cost, f = small._cost, small.model._f
    functions: dict[str, Callable[..., Array] | None] = {
        "f": f.function if isinstance(f, Confined) else f
    }
    if isinstance(cost, Cost) and isinstance(problem.cost, Cost):
        terminal = problem.cost.terminal and cost.terminal
        functions |= {"running cost": cost.running, "terminal cost": terminal}
    forms = [f"{name}: {form_of(each)}" for name, each in functions.items() if each]
    kind = "modes of closed-loop runs" if small.scheme == FIXED else "vectors"
    return "; ".join([f"{small.model.size} {kind}", *forms])
