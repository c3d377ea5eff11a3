"""How a budget is spent: which runs are made, and what is added to their controls."""

from typing import NamedTuple

import numpy as np
import scipy

from .._objective.controls import Finite, bounds, idle, widths
from .._problem import Problem
from .episode import Episode


class RunBudget(NamedTuple):
    """The runs that a budget pays for."""

    runs: int
    rivals: int = 1  # that the last law is tested beside: no control, and any initial law
    most_tests: int = 16
    most_first: int = 16  # runs with no learnt law
    growth: float = 1.5  # of the runs so far, with each batch

    @property
    def tests(self) -> int:
        """The runs of the last law that are held back. Each rival makes as many."""
        return int(np.clip(self.runs // 10, 2, self.most_tests))

    @property
    def fewest(self) -> int:
        """The runs that a budget must pay for: four to learn from, and two for each test."""
        return 4 + 2 * (1 + self.rivals)

    @property
    def rematches(self) -> int:
        """The runs in which the last law meets the starts of the best before it."""
        return min(self.runs // 16, self.most_tests // 2)

    def batch(self, done: int) -> range:
        """Number the next runs to learn from. A remainder of under half a batch joins it."""
        most = self.runs - (1 + self.rivals) * self.tests - self.rematches
        end = int(np.ceil(self.growth * done) if done else np.clip(most // 3, 4, self.most_first))
        return range(done, end if end + (end - done) // 2 < most else most)


class Probing(NamedTuple):
    """Random controls, as shares of a usual control. That is half its range, or what is safe."""

    gentlest: float = 0.1  # of the first runs, which grow ever bolder
    boldest: float = 0.7
    later: float = 0.3  # of the controls that a law uses
    least: float = 0.03  # for an input that it leaves idle
    smooth: float = 0.1  # of the horizon: the longest time over which they are correlated
    clean: int = 3  # One run in so many has none, and so shows what the law costs.
    wild: float = 3.0  # times the range of a run without them: a gentle one went too far
    trials: int = 3  # the most runs that are made singly, to find the usual control
    leap: float = 30.0  # the most by which each of those changes it

    def first(
        self, problem: Problem, usual: np.ndarray, progress: float, seed: list[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the level and the noise of a first run's controls, as its `progress` goes to one.

        The level moves to the middle of the bounds, since an input may act only beyond a threshold.
        """
        share, rest = (
            self.gentlest * (self.boldest / self.gentlest) ** progress,
            idle(problem._controls),
        )
        lower, upper = bounds(problem._controls)
        level = np.clip(rest, np.add(lower, usual), np.subtract(upper, usual))
        return rest + progress * (level - rest), self._drawn(problem, share * usual, seed)

    def rescaled(
        self, problem: Problem, usual: np.ndarray, pilot: Episode, run: Episode
    ) -> np.ndarray:
        """Shrink the usual control if a gentle run went wild. With no bounds, it may grow too."""
        with np.errstate(all="ignore"):
            ranges = np.ptp(np.vstack([pilot.states, run.states[:1]]), axis=0)
            ratios = np.ptp(run.states, axis=0)[ranges > 0] / ranges[ranges > 0]
        ratio = np.median(ratios) if len(ratios) else 1.0
        if not run.has_ended and 4 * len(run.controls) < len(pilot.controls) and ratio > 1:
            ratio = np.inf
        if ratio > self.wild:
            return usual / min(ratio, self.leap)
        is_open = np.isinf(widths(problem._controls))
        return usual * np.where(is_open & (_effect(run) < 0.5), self.leap**0.5, 1)

    def added(
        self, problem: Problem, usual: np.ndarray, last: list[Episode], index: int, seed: int
    ) -> np.ndarray:
        """Give what to add to a law's controls, if the `last` runs were those of its forerunner."""
        used = np.vstack([each.controls for each in last]).std(axis=0)
        sizes = np.maximum(self.later * used, self.least * usual)
        return self._drawn(problem, sizes * (index % self.clean > 0), [seed, index])

    def _drawn(self, problem: Problem, sizes: np.ndarray, seed: list[int]) -> np.ndarray:
        if isinstance(problem._controls, Finite):  # A small change would be rounded away.
            sizes = np.sqrt(sizes * widths(problem._controls))
        random, longest = np.random.default_rng(seed), self.smooth * problem.steps
        return sizes * wandering(random, problem.steps, len(sizes), longest)


def wandering(random: np.random.Generator, steps: int, inputs: int, longest: float) -> np.ndarray:
    """Draw noise of unit size, which is correlated over a time of up to `longest` steps."""
    decay = np.exp(-1 / max(longest, 1) ** random.uniform(0.3, 1))
    white = random.standard_normal((steps, inputs))
    white[1:] *= (1 - decay**2) ** 0.5
    return scipy.signal.lfilter([1], [1, -decay], white, axis=0)


def _effect(run: Episode) -> float:
    """Give the largest share of any entry's bends that the changes of the controls explain."""
    bends, changes = np.diff(run.states.astype(float), 2, axis=0), np.diff(run.controls, axis=0)
    if len(changes) <= 2 * changes.shape[1]:
        return 1.0
    explained = np.sum((changes @ np.linalg.lstsq(changes, bends)[0]) ** 2, axis=0)
    return float(np.max(explained / (np.sum(bends**2, axis=0) + 1e-300)))


def sound_parts(runs: list[Episode], costs: list[float], runaway: float = 8.0) -> list[Episode]:
    """Cut each run where it goes `runaway` times as far as the starts and the cheapest runs do."""
    middle = np.mean([each.states[0] for each in runs], axis=0, dtype=float)
    with np.errstate(all="ignore"):
        distances = [np.linalg.norm(each.states - middle, axis=1) for each in runs]
    order = np.lexsort(([-len(each) for each in distances], costs))[: 1 + len(runs) // 4]
    reach = max(*(np.median(distances[i]) for i in order), *(each[0] for each in distances))
    lengths = [
        np.logical_and.accumulate(each <= (runaway * reach or np.inf)).sum() - 1
        for each in distances
    ]
    return [run.until(length) for run, length in zip(runs, lengths, strict=True)]
