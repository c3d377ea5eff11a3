"""Sample signals of the set-point and the parameters, and draws of more like them."""

from typing import NamedTuple

import numpy as np

from ...._base.padding import with_rows
from ...._base.tree import Array
from ...._iteration.sampling import FRESH
from ...._laws.family import HELD_BACK
from ...._policies.previewing import Preview
from ...._systems.following import Signal
from ...._systems.spline import Spline


class Signals(NamedTuple):
    """Each has shape (count, steps + ahead + 1, p)."""

    samples: Array
    held_back: Array  # to choose among laws by
    tests: Array  # for the report
    ahead: int

    @classmethod
    def of(cls, given: np.ndarray, steps: int, ahead: int, infinite: bool, seed: int) -> "Signals":
        """Hold back a quarter, if there are enough. If infinite, a long signal gives several."""
        length, random = steps + ahead + 1, np.random.default_rng([seed, 11])
        firsts = range(0, max(given.shape[1] - steps, 0) * infinite + 1, steps)
        # The Riccati value at the horizon presumes that the signal stays from there on.
        seen = steps + 1 if infinite else length
        pieces = np.vstack(
            [with_rows(given[:, first : first + seen], length, 1) for first in firsts]
        )
        pieces, held = random.permutation(pieces), min(len(pieces) // 8, HELD_BACK)
        chosen, tests, samples = np.split(pieces, [held, 2 * held])
        return cls(samples, chosen, tests, ahead) if held else cls(samples, samples, samples, ahead)

    def picked(self, stream: int, index: int) -> Array:
        """Pick a test's signal; or for stream 0, which tunes the law's margins, any other."""
        signals = self.tests if stream else np.vstack([self.held_back, self.samples])
        return signals[(stream * 7 + index) % len(signals)]

    def preview(self, spline: Spline) -> Preview:
        """Find the directions in which the signals change, and by how much they usually do."""
        samples = _charted(self.samples, spline)
        changes = samples[:, self.ahead :] - samples[:, : samples.shape[1] - self.ahead]
        sizes = np.maximum(np.sqrt(np.mean(changes**2, axis=(0, 1))), samples.std(axis=(0, 1)) / 4)
        varies = np.flatnonzero(np.ptp(samples, axis=1).any(axis=0) & spline.axes.any(axis=1))
        lens = np.eye(len(sizes))[:, varies] / (2 * sizes[varies])
        return Preview(lens, np.zeros((self.ahead, len(spline.mean))))

    def scenarios(self, spline: Spline) -> Signal:
        """Stack many signals to learn from, those held back, and one that stays at each node."""
        samples, held_back = (_charted(each, spline) for each in (self.samples, self.held_back))
        # Turning two signals towards each other keeps their mean and their covariance.
        random, mean = np.random.default_rng(0), samples.mean(axis=0)
        first, second = samples[random.integers(len(samples), size=(2, FRESH))] - mean
        angles = min(6 * len(samples) ** -0.5, 0.8) * random.standard_normal((FRESH, 1, 1))
        drawn = mean + np.cos(angles) * first + np.sin(angles) * second
        drawn = np.clip(drawn, samples.min(axis=(0, 1)), samples.max(axis=(0, 1)))
        still = with_rows(spline.coordinates(spline.nodes)[:, None], samples.shape[1], 1)
        return Signal(np.vstack([drawn, held_back[np.arange(HELD_BACK) % len(held_back)], still]))


def _charted(signals: Array, spline: Spline) -> Array:
    return spline.coordinates(signals.reshape(-1, signals.shape[2])).reshape(*signals.shape[:2], -1)
