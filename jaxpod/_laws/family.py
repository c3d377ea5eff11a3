"""The starts and the disturbances to expect, and draws of more like them."""

import numpy as np

from .._base.tree import Array, Scalar, numpy_for, pytree, updated
from .._reduction.subspace import Subspace

HELD_BACK = 128  # the most samples to hold back; draws make up this number, so that it is fixed
BATCH = 16  # runs of the full model at a time
TESTS = 80  # starts that have no part in choosing the law
_STRETCH = 0.15  # the deviation of a lone sample's distance from where runs tend, as a share
_BEYOND = 8  # mean spacings of the samples, by which a draw may lie beyond them
_KEPT = 512  # samples that a law keeps, for `retune`


@pytree
class Family:
    """Samples of the starts, in the coordinates of the full model or of the reduced one."""

    samples: Array  # (rows, n): to learn from. Rows beyond `count` repeat the first ones.
    held_back: Array  # (HELD_BACK, n): to choose among laws by, and never to learn from
    count: Scalar  # of distinct samples
    held: Scalar  # how many samples are held back or kept for the test
    disturbance: Array | None  # (rows, n): the deviations that are mixed

    def draw(
        self, destination: Array, uniforms: Array, normals: Array, dimension: Scalar = 1.0
    ) -> Array:
        """Turn samples towards each other, and stretch them from `destination`.

        The fewer they are for the `dimension` that they fill, the further. Turning keeps the
        family's mean and covariance. The random numbers have shape (2, count).
        """
        xp, sparsity = numpy_for(self, uniforms), self.count**-0.5
        mean = self.samples.mean(axis=0, keepdims=True)
        first, second = (self.samples[rows] - mean for rows in (self.count * uniforms).astype(int))
        spacing = xp.maximum(6 * sparsity, self.count ** (-1 / dimension))
        angles = xp.minimum(spacing, 0.8) * normals[0, :, None]
        starts = mean + xp.cos(angles) * first + xp.sin(angles) * second
        return destination[None] + (starts - destination[None]) * (
            1 + _STRETCH * sparsity * normals[1, :, None]
        )

    def stretched(self, destination: Array) -> Array:
        """Stretch each sample both ways. That has the draws' mean and spread, free of chance."""
        changes, stretch = (
            self.samples[: int(self.count)] - destination,
            _STRETCH * self.count**-0.5,
        )
        return destination + np.vstack([(1 + stretch) * changes, (1 - stretch) * changes])

    @property
    def dimension(self) -> Scalar:
        """The number of directions that the samples fill, as their participation ratio."""
        xp, changes = numpy_for(self), self.samples - self.samples.mean(axis=0, keepdims=True)
        moments = changes.T @ changes
        moments /= xp.trace(moments) + 1e-30
        return xp.clip(1 / (xp.sum(moments**2) + 1e-30), 1, len(moments))

    def drawn(
        self, count: int, destination: Array, seed: list[int], within: "Family | None" = None
    ) -> np.ndarray:
        """Draw `count` starts on the host. Each stops short of leaving the family's `extent`."""
        random = np.random.default_rng(seed)
        uniforms, normals = random.random((2, count)), random.standard_normal((2, count))
        origins = np.asarray(self.samples)[(self.count * uniforms[0]).astype(int)]
        changes = np.asarray(self.draw(destination, uniforms, normals)) - origins
        room = abs(np.where(changes < 0, *(within or self).extent(destination)) - origins)
        shares = np.divide(room, abs(changes), np.ones(room.shape), where=abs(changes) > room)
        return origins + shares.min(axis=1, keepdims=True) * changes

    def extent(self, destination: Array) -> tuple[np.ndarray, np.ndarray]:
        """Bound each entry beyond the samples: the fewer they are, the further."""
        samples, (signs, floors) = np.asarray(self.samples), self.floors
        lower, upper = samples.min(axis=0), samples.max(axis=0)
        slack = (_BEYOND * (upper - lower) + abs(samples.mean(axis=0) - destination)) / self.count
        lower, upper = lower - slack, upper + slack
        return (
            np.where(signs > 0, np.maximum(lower, floors), lower),
            np.where(signs < 0, np.minimum(upper, -floors), upper),
        )

    @property
    def floors(self) -> tuple[np.ndarray, np.ndarray]:
        """Give each entry's sign if all samples share it, else zero; and the least size to draw.

        A model may mean nothing at a negative density, or blow up there.
        """
        samples = np.asarray(self.samples)
        signs = np.subtract((samples >= 0).all(axis=0), (samples <= 0).all(axis=0), dtype=float)
        return signs, (signs * samples).min(axis=0) / 2

    def pushes(self, count: int, steps: int, seed: list[int]) -> np.ndarray | None:
        """Draw disturbances on the host, shape (count, steps, n), if the family has any."""
        if self.disturbance is None:
            return None
        normals = np.random.default_rng(seed).standard_normal((count, steps, len(self.disturbance)))
        return normals @ np.asarray(self.disturbance)

    def encoded(self, space: Subspace, previous: np.ndarray) -> "Family":
        """Project on `space`, and give each start one of the `previous` controls in turn.

        Those have no columns if controls are not tied. The rows are rounded up, so that another
        count of samples compiles nothing.
        """

        def joint(states: Array, rows: int) -> np.ndarray:
            parts = space.encode(states), previous
            return np.hstack([np.resize(part, (rows, part.shape[1])) for part in parts])

        pushes = self.disturbance
        if pushes is not None:
            pushes = square_root(np.pad(pushes @ space.duals.T, ((0, 0), (0, previous.shape[1]))))
        samples = joint(self.samples, 2 ** max(len(self.samples) - 1, 1023).bit_length())
        return updated(
            self, samples=samples, held_back=joint(self.held_back, HELD_BACK), disturbance=pushes
        )

    def decoded(self, space: Subspace) -> "Family":
        samples, held_back = (
            space.decode(x[:, : space.size]) for x in (self.samples, self.held_back)
        )
        pushes = (
            None if self.disturbance is None else self.disturbance[:, : space.size] @ space.modes
        )
        return updated(
            self, samples=samples[: int(self.count)], held_back=held_back, disturbance=pushes
        )

    def kept(self) -> "Family":
        """Keep as much as a law needs to be retuned."""
        count = np.minimum(self.count, _KEPT)
        return updated(self, samples=self.samples[:_KEPT], count=count, held=np.float64(0))


def split(
    starts: np.ndarray, disturbance: np.ndarray | None, destination: Array, seed: int
) -> tuple[Family, np.ndarray]:
    """Hold back an eighth of the samples: some to choose among laws, and the rest to test the last.

    Returns the family and the test starts. Draws around each part make up its number; or around
    all the samples, if they are too few to split.
    """
    starts = np.random.default_rng(seed).permutation(starts)
    if disturbance is not None and len(disturbance) > disturbance.shape[1]:
        disturbance = square_root(disturbance)
    held = min(len(starts) // 8, HELD_BACK)
    chosen, tested, samples = np.split(starts, [validation_count(held), held])
    family = Family(samples, chosen, np.float64(len(samples)), np.float64(held), disturbance)

    whole = updated(family, samples=starts, count=len(starts))

    def made_up(part: np.ndarray, count: int, stream: int) -> np.ndarray:
        around = updated(family, samples=part, count=len(part)) if len(part) > 3 else family
        return np.concatenate(
            [part, around.drawn(count - len(part), destination, [seed, 1, stream], whole)]
        )

    return updated(family, held_back=made_up(chosen, HELD_BACK, 0)), made_up(tested, TESTS, 1)


def square_root(rows: Array) -> np.ndarray:
    """Return a square matrix whose rows mix to the same Gaussian as these do."""
    triangle = np.linalg.qr(rows, mode="r")
    return np.pad(triangle, ((0, rows.shape[1] - len(triangle)), (0, 0)))


def validation_count(held: int) -> int:
    """Say how many of the samples that are held back choose among laws. The rest test the last."""
    return held * (HELD_BACK - TESTS) // HELD_BACK
