"""Ridge regression of a step, with its features chosen by leaving out whole runs."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .._base.tree import updated
from .features import Kernels, Nonlinearity, Pointwise, Products


class Regression(NamedTuple):
    """x⁺ ≈ (1, z) linear + nonlinear(z) + forcing at that step, where z = (x, u).

    With parameters, the linear part is affine in them, and `at` must first fix them.
    """

    linear: np.ndarray  # (1 + len(z), modes)
    slopes: np.ndarray  # (q, 1 + len(z), modes): of that, in the parameters
    nonlinear: Nonlinearity | None
    residuals: np.ndarray  # (rows, modes): each from a fit that did not see its run
    forcing: np.ndarray | None = None  # (steps, modes)

    def at(self, p: np.ndarray) -> "Regression":
        linear = self.linear + np.tensordot(p, self.slopes, 1)
        nonlinear = self.nonlinear and updated(self.nonlinear, parameters=p)
        return self._replace(linear=linear, slopes=self.slopes[:0], nonlinear=nonlinear)

    def __call__(self, rows: np.ndarray, step: int) -> np.ndarray:
        found = self.linear[:1] + rows @ self.linear[1:]
        found += 0 if self.forcing is None else self.forcing[min(step, len(self.forcing) - 1)]
        return found if self.nonlinear is None else found + self.nonlinear.of_rows(rows)


class Candidates(NamedTuple):
    """The fits that are compared."""

    lengths: tuple[float, ...] = (1.0, 2.5, 6.0)  # of the kernels, in the states' usual size
    whitenings: tuple[float, ...] = (0.0, 0.5)  # powers of each coordinate's size in its length
    ridges: tuple[float, ...] = (1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2)  # for each row
    kernels: int = 192
    points: int = 128
    products: int = 192
    folds: int = 4
    knots: int = 64  # the most in a forcing, which is linear in time between them
    worthwhile: float = 0.9  # of the linear fit's error, since features make every step dearer
    timely: float = 0.5  # of the error: what a forcing must bring it down to
    room: float = 0.25  # of each coordinate's range, on either side of it


_CANDIDATES = Candidates()


class _Solution(NamedTuple):
    error: float
    weights: np.ndarray
    residuals: np.ndarray
    products: np.ndarray  # (q, len(z) − q, modes): the weights of a parameter times x or u


class Data(NamedTuple):
    """Rows of z about their mean, and what is to be fitted by them."""

    rows: np.ndarray
    mean: np.ndarray
    size: int  # of x
    targets: np.ndarray
    weights: np.ndarray  # (rows, 1)
    folds: list[np.ndarray]
    parameters: int = 0  # how many of the last entries of z are those

    @classmethod
    def of(cls, x: np.ndarray, u: np.ndarray, targets: np.ndarray, runs: np.ndarray) -> "Data":
        """Rows with the same number in `runs` are left out together."""
        # Far rows count by their relative error, so that a run which diverges rules nothing.
        squares, rows = np.sum(x**2, axis=1), np.hstack([x, u])
        weights = (1 + squares / (4 * np.quantile(squares, 0.75) or 1))[:, None] ** -0.5
        mean, labels = (
            np.average(rows, 0, weights[:, 0] ** 2),
            np.unique(runs, return_inverse=True)[1],
        )
        if labels.max() + 1 < (count := _CANDIDATES.folds):  # Stretches stand in for whole runs.
            labels = np.arange(len(runs)) * count // len(runs)
        folds = [np.flatnonzero(labels % count == fold) for fold in range(count)]
        return cls(rows - mean, mean, x.shape[1], targets, weights, folds)

    @property
    def spreads(self) -> np.ndarray:
        return np.sqrt(np.mean((self.weights * self.rows) ** 2, axis=0))

    def scales(self, whitening: float = 0.5) -> np.ndarray:
        """Give x a usual length of one, and u, with each input in its own unit, half that."""
        x, u = np.split(self.spreads, [self.size])
        scales = np.maximum(x / (x.max() or 1), 1e-3) ** -whitening
        is_varied = u > 1e-7 * abs(self.mean[self.size :])
        controls = 0.5 / np.where(is_varied, u, np.inf) / max(len(u), 1) ** 0.5
        return np.append(scales / (np.linalg.norm(scales * x) or 1), controls)

    def kernels(self) -> list[Kernels]:
        found = []
        for scales in map(self.scales, _CANDIDATES.whitenings):
            centres = _farthest(self.rows * scales, self.weights[:, 0], _CANDIDATES.kernels)
            found += [Kernels(scales / each, centres / each) for each in _CANDIDATES.lengths]
        return found

    def pointwise(self, modes: np.ndarray, slopes: np.ndarray) -> list[Pointwise]:
        """Read the unknowns in one unit, and each in its own, half way along a linear step."""
        spreads = self.spreads[: self.size] + 1e-300
        rows = modes.T * spreads
        sizes, found = np.linalg.norm(rows, axis=1, keepdims=True), []
        for units in sizes.mean(), sizes + 1e-3 * sizes.mean():
            chosen = _farthest(rows / units, np.ones(len(rows)), min(_CANDIDATES.points, len(rows)))
            points = (np.eye(*slopes.shape) + slopes) / 2 @ (chosen / spreads).T / 2
            tests = np.linalg.svd(chosen, full_matrices=False)[0] * 2 / len(chosen) ** 0.5
            found.append(Pointwise(points, tests))
        return found

    def products(self) -> list[Products]:
        """Give none if the inputs are so many that even one mode would have too many products."""
        axes, inputs = np.diag(self.scales()), len(self.mean) - self.size - self.parameters
        count = min(self.size, _CANDIDATES.products // (inputs * (inputs + 3) // 2) - 1)
        return [Products(axes[:, :count], axes[:, self.size : self.size + inputs])] * (count > 0)

    def solved(self, *features: Callable[[np.ndarray], Any], share: float = 1.0) -> _Solution:
        """Fit by a constant, z and these features, with the ridge that does best on the folds.

        A larger ridge is taken if that `share` of its error is no more.
        """
        scales, first = self.scales(), len(self.mean) - self.parameters
        parts = np.ones((len(self.rows), 1)), self.rows * scales
        pairs = np.outer(scales[first:], scales[:first])
        products = (self.rows[:, first:, None] * self.rows[:, None, :first] * pairs).reshape(
            len(self.rows), -1
        )
        rows = self.weights * np.hstack([*parts, *(each(self.rows) for each in features), products])
        targets = self.weights * self.targets
        owns = [(rows[each].T @ rows[each], rows[each].T @ targets[each]) for each in self.folds]
        gram, moments = (np.sum(each, axis=0) for each in zip(*owns, strict=True))

        def attempt(ridge: float) -> _Solution:
            regular = gram + ridge * len(rows) * np.eye(len(gram))
            residuals, weights = np.array(targets), _solve(regular, moments)
            for each, (own, seen) in zip(self.folds, owns, strict=True):
                residuals[each] -= rows[each] @ _solve(regular - own, moments - seen)
            # Large weights that cancel would leave only round-off on the device.
            terms = np.sqrt(np.sum(np.diagonal(gram) @ weights**2) / len(rows))
            error = np.linalg.norm(residuals, axis=1).mean()
            error += 10 * float(jnp.finfo(jnp.result_type(float)).eps) * terms
            weights[1 : 1 + len(self.mean)] *= scales[:, None]
            weights, last = np.split(weights, [len(weights) - pairs.size])
            last = pairs[..., None] * last.reshape(*pairs.shape, weights.shape[1])
            return _Solution(
                np.nan_to_num(error, nan=np.inf), weights, residuals / self.weights, last
            )

        found = list(map(attempt, _CANDIDATES.ridges))
        least = min(each.error for each in found)
        return next(each for each in found[::-1] if share * each.error <= least)


def regress(
    data: Data, modes: np.ndarray, is_linear: bool, steps: np.ndarray | None = None
) -> Regression:
    """Fit the next x by the best of: a linear map, each kind of features, and their mixtures.

    Given the step of its run at which each row lies, a forcing in time is tried too.
    """
    plain = _timeless(data, modes, is_linear)
    if steps is None:
        return plain
    knots = np.linspace(0, steps.max(), min(steps.max() + 1, _CANDIDATES.knots))
    hats = np.array([np.interp(np.arange(steps.max() + 1), knots, x) for x in np.eye(len(knots))]).T
    features = plain.nonlinear.kinds if plain.nonlinear else ()
    timed = data.solved(*features, lambda _: hats[steps])

    def error(residuals: np.ndarray) -> float:
        return float(np.linalg.norm(data.weights * residuals, axis=1).mean())

    if not error(timed.residuals) < _CANDIDATES.timely * error(plain.residuals):
        return plain
    # Features may have stood in for the clock, so they are chosen again.
    timed = min(timed, data.solved(lambda _: hats[steps]), key=lambda each: each.error)
    forcing = hats @ timed.weights[-len(knots) :]
    rest = data._replace(targets=data.targets - forcing[steps])
    return _timeless(rest, modes, is_linear)._replace(forcing=forcing)


def _timeless(data: Data, modes: np.ndarray, is_linear: bool) -> Regression:
    def best(options: list[tuple]) -> tuple[_Solution, tuple]:
        return min(((data.solved(*each), each) for each in options), key=lambda each: each[0].error)

    def affine(found: _Solution) -> tuple[np.ndarray, np.ndarray]:
        """Give the linear part and its slopes in the parameters, about zero and not the mean."""
        z, p = np.split(data.mean, [len(data.mean) - data.parameters])
        linear, own = np.split(found.weights[: 1 + len(data.mean)], [1 + len(z)])
        slopes = np.concatenate([own[:, None], found.products], axis=1)
        both = np.concatenate([[linear - np.tensordot(p, slopes, 1)], slopes])
        both[:, 0] -= z @ both[:, 1:]
        return both[0], both[1:]

    linear = data.solved()
    plain = Regression(*affine(linear), None, linear.residuals)
    if is_linear:
        return plain
    # These slopes go on beyond the runs, so they must not lean on directions that hardly vary.
    slopes = data.solved(share=_CANDIDATES.worthwhile).weights[1:]
    kinds: tuple = data.pointwise(modes, slopes), data.kernels(), data.products()
    alone = [best([(each,) for each in kind]) for kind in kinds if kind]
    parts = tuple(itertools.chain(*(used for _, used in alone)))
    worst = max(alone, key=lambda each: each[0].error)[1]
    mixed = best([parts, tuple(each for each in parts if each not in worst)])
    found, used = min([*alone, mixed], key=lambda each: each[0].error)
    if not found.error < _CANDIDATES.worthwhile * linear.error:
        return plain
    # Every kind is always there, so that another choice compiles nothing.
    is_used = np.concatenate([np.full(each(data.rows[:1]).size, each in used) for each in parts])
    weights = np.zeros((len(is_used), data.size))
    weights[is_used] = found.weights[1 + len(data.mean) :]
    x, steady = data.rows[:, : data.size] + data.mean[: data.size], slopes[: data.size]
    box = np.array([x.min(axis=0), x.max(axis=0)]) + np.outer(
        [-1, 1], _CANDIDATES.room * np.ptp(x, axis=0)
    )
    beyond = (
        steady / max(abs(np.linalg.eigvals(steady)).max(), 1) - found.weights[1 : 1 + data.size]
    )
    nonlinear = Nonlinearity(data.mean, parts, weights, box, beyond, np.zeros(0))
    return Regression(*affine(found), nonlinear, found.residuals)


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    return scipy.linalg.lu_solve(scipy.linalg.lu_factor(matrix, check_finite=False), right)


def _farthest(rows: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Choose rows that cover the others, by taking the farthest each time."""
    stride = 1 + len(rows) // (32 * count)
    rows, weights = rows[::stride], weights[::stride]
    chosen, distances = [int(weights.argmax())], np.full(len(rows), np.inf)
    while len(chosen) < count:
        distances = np.minimum(distances, np.sum((rows - rows[chosen[-1]]) ** 2, axis=1))
        chosen.append(int((distances * weights**2).argmax()))
    return rows[chosen]
