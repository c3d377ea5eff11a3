"""The starts and the disturbances to expect, and draws of more like them."""

from collections.abc import Callable

import numpy as np

from ..._base.tree import Array, Scalar, numpy_for, pytree, updated
from ..._reduction.subspace import Subspace

HELD_BACK = 128  # the most samples to hold back; draws make up this number, so that it is fixed
_KEPT = 512  # samples that a law keeps, for `retune`
_FEWEST_TO_SPLIT = 8


@pytree
class Family:
    """Samples of the starts, in the coordinates of the full model or of the reduced one."""

    samples: Array  # (rows, n): to learn from. Rows beyond `count` repeat the first ones.
    held_back: Array  # (HELD_BACK, n): to choose among laws by, and never to learn from
    count: Scalar  # of distinct samples
    held: Scalar  # how many of those held back are samples, and not draws around them
    disturbance: Array | None  # (rows, n): the deviations that are mixed

    def draw(self, goal: Array, uniforms: Array, normals: Array, dimension: Scalar = 1.0) -> Array:
        """Turn samples towards each other, and stretch them from `goal`.

        The fewer they are for the `dimension` that they fill, the further. Turning keeps the
        family's mean and covariance. The random numbers have shape (2, count).
        """
        xp, sparsity = numpy_for(self, uniforms), self.count**-0.5
        mean = self.samples.mean(axis=0, keepdims=True)
        first, second = (self.samples[rows] - mean for rows in (self.count * uniforms).astype(int))
        spacing = xp.maximum(6 * sparsity, self.count ** (-1 / dimension))
        angles = xp.minimum(spacing, 0.8) * normals[0, :, None]
        starts = mean + xp.cos(angles) * first + xp.sin(angles) * second
        return goal[None] + (starts - goal[None]) * (1 + 0.15 * sparsity * normals[1, :, None])

    @property
    def dimension(self) -> Scalar:
        """The number of directions that the samples fill, as their participation ratio."""
        xp, changes = numpy_for(self), self.samples - self.samples.mean(axis=0, keepdims=True)
        moments = changes.T @ changes
        moments /= xp.trace(moments) + 1e-30
        return xp.clip(1 / (xp.sum(moments**2) + 1e-30), 1, len(moments))

    def drawn(self, count: int, goal: Array, seed: list[int]) -> np.ndarray:
        """Draw `count` starts on the host."""
        random = np.random.default_rng(seed)
        uniforms, normals = random.random((2, count)), random.standard_normal((2, count))
        return np.asarray(self.draw(goal, uniforms, normals))

    def pushes(self, count: int, steps: int, seed: list[int]) -> np.ndarray | None:
        """Draw disturbances on the host, shape (count, steps, n), if the family has any."""
        if self.disturbance is None:
            return None
        normals = np.random.default_rng(seed).standard_normal((count, steps, len(self.disturbance)))
        return normals @ np.asarray(self.disturbance)

    def encoded(self, space: Subspace) -> "Family":
        """Project on `space`, and round the rows up so that another count compiles nothing."""
        pushes = None if self.disturbance is None else square_root(self.disturbance @ space.duals.T)
        family = self._mapped(space.encode, pushes)
        rows = 2 ** max(len(self.samples) - 1, 1023).bit_length()
        return updated(family, samples=np.resize(family.samples, (rows, space.size)))

    def decoded(self, space: Subspace) -> "Family":
        pushes = None if self.disturbance is None else self.disturbance @ space.modes
        return self._mapped(space.decode, pushes)

    def _mapped(self, change: Callable[[Array], Array], pushes: Array | None) -> "Family":
        samples, held_back = change(self.samples), change(self.held_back)
        return updated(self, samples=samples, held_back=held_back, disturbance=pushes)

    def kept(self) -> "Family":
        """Keep as much as a law needs to be retuned."""
        count = np.minimum(self.count, _KEPT)
        return updated(self, samples=self.samples[:_KEPT], count=count, held=np.float64(0))


def split(starts: np.ndarray, disturbance: np.ndarray | None, goal: Array, seed: int) -> Family:
    """Hold back an eighth of the samples. Of very few, hold back draws around them instead."""
    starts = np.random.default_rng(seed).permutation(starts)
    held = min(len(starts) // _FEWEST_TO_SPLIT, HELD_BACK)
    counts = np.float64(len(starts) - held), np.float64(held)
    family = Family(starts[held:], starts[:held], *counts, disturbance)
    judged = updated(family, samples=starts[:held], count=held) if held > 3 else family
    more = judged.drawn(HELD_BACK - held, goal, [seed, 1])
    return updated(family, held_back=np.concatenate([starts[:held], more]))


def square_root(rows: Array) -> np.ndarray:
    """Return a square matrix whose rows mix to the same Gaussian as these do."""
    triangle = np.linalg.qr(rows, mode="r")
    return np.pad(triangle, ((0, rows.shape[1] - len(triangle)), (0, 0)))
