"""How a budget is spent: which runs are made, and what is added to their controls."""

from typing import NamedTuple

import numpy as np
import scipy

from .._objective.controls import Finite, idle, widths
from .._objective.costs import Tracking
from .._stepping.expansion import curvature
from .episode import Episode
from .objective import Objective


class RunBudget(NamedTuple):
    """The runs that a budget pays for."""

    runs: int
    most_tests: int = 16
    most_first: int = 16  # runs with no law
    growth: float = 1.5  # of the runs so far, with each batch

    @property
    def tests(self) -> int:
        """The runs of the last law that are held back. As many again have no control."""
        return int(np.clip(self.runs // 10, 2, self.most_tests))

    def batch(self, done: int) -> range:
        """Number the next runs to learn from. A remainder of under half a batch joins it."""
        most = self.runs - 2 * self.tests
        end = int(np.ceil(self.growth * done) if done else np.clip(most // 3, 4, self.most_first))
        return range(done, end if end + (end - done) // 2 < most else most)


FEWEST_RUNS = 8


class Probing(NamedTuple):
    """Random controls, as shares of a usual control."""

    gentlest: float = 0.1  # of the first runs, which grow ever bolder
    boldest: float = 0.7
    later: float = 0.3  # of the controls that a law uses
    least: float = 0.03  # for an input that it leaves idle
    smooth: float = 0.1  # of the horizon: the longest time over which they are correlated
    clean: int = 3  # One run in so many has none, and so shows what the law costs.

    def first(
        self, objective: Objective, usual: np.ndarray, index: int, count: int, seed: int
    ) -> np.ndarray:
        """Give the controls of a run with no law."""
        share = self.gentlest * (self.boldest / self.gentlest) ** (index / max(count - 1, 1))
        return idle(objective.problem._controls) + self._drawn(
            objective, share * usual, index, seed
        )

    def added(
        self, objective: Objective, usual: np.ndarray, last: list[Episode], index: int, seed: int
    ) -> np.ndarray:
        """Give what to add to a law's controls, if the `last` runs were those of its forerunner."""
        used = np.vstack([each.controls for each in last]).std(axis=0)
        sizes = np.maximum(self.later * used, self.least * usual)
        return self._drawn(objective, sizes * (index % self.clean > 0), index, seed)

    def _drawn(self, objective: Objective, sizes: np.ndarray, index: int, seed: int) -> np.ndarray:
        problem, random = objective.problem, np.random.default_rng([seed, index])
        if isinstance(problem._controls, Finite):  # A small change would be rounded away.
            sizes = np.sqrt(sizes * widths(problem._controls))
        decay = np.exp(-1 / max(self.smooth * problem.steps, 1) ** random.uniform(0.3, 1))
        white = random.standard_normal((problem.steps, len(sizes)))
        white[1:] *= (1 - decay**2) ** 0.5
        return sizes * scipy.signal.lfilter([1], [1, -decay], white, axis=0)


def usual_control(objective: Objective, pilot: Episode) -> np.ndarray:
    """Size each input by its bounds; or, if less, by what costs as much as a state of this run."""
    problem = objective.problem
    cost, u = problem._cost, np.asarray(idle(problem._controls), float)
    states = pilot.states[:: 1 + len(pilot.states) // 8].astype(float)
    level = abs(np.median([cost.running(y, u, np.zeros(())) for y in states]))
    if isinstance(cost, Tracking):
        prices = np.diagonal(cost.control_weight)
    else:
        bend = curvature(lambda u: cost.running(states[0], u, np.zeros(())), u, np.eye(len(u)))
        prices = np.diagonal(bend)
    with np.errstate(all="ignore"):
        priced = np.sqrt(level / (len(u) * prices))
    usual = np.fmin(np.where(priced > 0, priced, np.inf), widths(problem._controls) / 2)
    return np.where(np.isfinite(usual), usual, 1.0)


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
