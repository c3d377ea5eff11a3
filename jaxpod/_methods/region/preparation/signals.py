"""Sample signals of the set-point and the parameters, and draws of more like them."""

import numpy as np

from ...._base.padding import by_step, with_rows
from ...._base.tree import Array, pytree, static
from ...._laws.family import HELD_BACK
from ...._laws.preview import Preview
from ...._laws.spline import Spline

_DRAWN = 2048  # signals that the rounds choose among


@by_step(samples=-2, held_back=-2, tests=-2)
@pytree
class Signals:
    """Each has shape (count, steps + ahead + 1, p)."""

    samples: Array
    held_back: Array  # to choose among laws by
    tests: Array  # for the report
    ahead: int = static()

    @classmethod
    def of(cls, given: np.ndarray, steps: int, ahead: int, infinite: bool, seed: int) -> "Signals":
        """Hold back a quarter, if there are enough. With no end, a long signal gives several."""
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

    def unseen(self, stream: int, index: int) -> Array:
        """Pick a held-back signal for stream 0, which tunes the law, and otherwise a test's."""
        signals = self.tests if stream else self.held_back
        return signals[(stream * 7 + index) % len(signals)]

    def charted(self, spline: Spline) -> tuple["Signals", Preview]:
        """Restate them in the spline's coordinates, with many more to learn from."""
        samples, held_back = (
            spline.coordinates(each.reshape(-1, each.shape[2])).reshape(*each.shape[:2], -1)
            for each in (self.samples, self.held_back)
        )
        # Turning two signals towards each other keeps their mean and their covariance.
        random, mean = np.random.default_rng(0), samples.mean(axis=0)
        first, second = samples[random.integers(len(samples), size=(2, _DRAWN))] - mean
        angles = min(6 * len(samples) ** -0.5, 0.8) * random.standard_normal((_DRAWN, 1, 1))
        drawn = mean + np.cos(angles) * first + np.sin(angles) * second
        drawn = np.clip(drawn, samples.min(axis=(0, 1)), samples.max(axis=(0, 1)))
        changes = samples[:, self.ahead :] - samples[:, : samples.shape[1] - self.ahead]
        sizes = np.maximum(np.sqrt(np.mean(changes**2, axis=(0, 1))), samples.std(axis=(0, 1)) / 4)
        varies = np.flatnonzero(np.ptp(samples, axis=1).any(axis=0) & spline.axes.any(axis=1))
        lens = np.eye(len(sizes))[:, varies] / (2 * sizes[varies])
        preview = Preview(lens, np.zeros((self.ahead, len(spline.mean))))
        return Signals(drawn, held_back, held_back[:0], self.ahead), preview
