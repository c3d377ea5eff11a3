"""The cases that come with a family of starts."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .._base.tree import Array, updated
from .._models.constructors import semilinear_model
from .._models.model import Model
from .._objective.controls import Interval
from .._objective.costs import Cost, Quadratic
from .._pdes import fokker_planck, kuramoto_sivashinsky
from .._pdes.chebyshev import chebyshev
from .._problem import Problem
from .._simulation.simulate import simulate
from . import _single

Draw = Callable[[int, np.random.Generator], np.ndarray]


class Case(NamedTuple):
    problem: Problem
    draw: Draw


def _case(model: Model, draw: Draw, *settings: Any, **options: Any) -> Case:
    """Its `initial` is one more draw."""
    return Case(
        Problem(model, draw(1, np.random.default_rng(2**32))[0], *settings, **options), draw
    )


def _on_nodes(model: Model, x: np.ndarray) -> Model:
    return updated(model, _axes=(x,))


def _spots(x: Array, random: np.random.Generator, count: int, *ranges: tuple) -> np.ndarray:
    middle, width, height = (random.uniform(low, high, (count, 1)) for low, high in ranges)
    return height * np.exp(-(((x - middle) / width) ** 2))


def _series(shapes: np.ndarray, size: float) -> Draw:
    """The k-th shape has a uniform weight within ± size / k."""
    orders = np.arange(1, len(shapes) + 1)
    return lambda count, random: random.uniform(-size, size, (count, len(shapes))) / orders @ shapes


def _cosines(x: Array) -> Draw:
    return _series(np.cos(np.pi * np.arange(6)[:, None] * (x + 1) / 2), 2)


def _pulses(has_ceiling: bool) -> Case:
    model = _single.BUILDERS["local-actuator"]().model
    x = model.nodes

    def draw(count: int, random: np.random.Generator) -> np.ndarray:
        first, second = (_spots(x, random, count, (-0.5, 1), (0.2, 0.5), (-2, 2)) for _ in range(2))
        return first + second

    if has_ceiling:
        return _case(model, draw, 3.0, 75, Interval(-1, 1), Cost(Partial(_under_ceiling, x > 1.75)))
    return _case(model, draw, 3.0, 75, Interval(-0.4, 0.4))


def _under_ceiling(is_downstream: Array, y: Array, u: Array, t: Array) -> Array:
    excess = jnp.where(is_downstream, jnp.maximum(jnp.abs(y) - 0.1, 0), 0)
    return jnp.sum(0.1 * y**2 + 50 * excess**2) + u @ u


def _bistable() -> Case:
    model = _single.BUILDERS["allen-cahn"]().model
    return _case(model, _cosines(model.nodes), 3.0, 60, Interval(-4, 4), Quadratic(0.1))


def _hjb_nn() -> Case:
    """The Burgers problem of Nakamura-Zimmerer, Gong and Kang's HJB_NN."""
    x, D, w = chebyshev(11)
    x = x[1:-1]
    A = 0.2 * (D @ D)[1:-1, 1:-1]
    f = Partial(_advected, D[1:-1, 1:-1])
    model = _on_nodes(
        semilinear_model(A, (x > -0.5) & (x < -0.2), f, weight=np.diag(w[1:-1] / 2)), x
    )
    return _case(
        model,
        lambda count, random: random.uniform(-2, 2, (count, 10)),
        8.0,
        200,
        Interval(-40, 40),
        Quadratic(0.05, 1.0),
    )


def _advected(D: Array, y: Array) -> Array:
    return y * (D @ y) + 1.5 * y * jnp.exp(-0.1 * y)


def _flame() -> Case:
    centres = 1, 5.5, 9, 14.5, 18
    inputs = [lambda x, c=c: np.exp(-(((x - c + 11) % 22 - 11) ** 2)) for c in centres]
    model = kuramoto_sivashinsky((0, 22), 48, actuator=inputs, mean_square=True)

    def draw(count: int, random: np.random.Generator) -> np.ndarray:
        noise = random.standard_normal((count, 48))
        free = Problem(model, 0.0, 75.0, 300, Interval(-1, 1))
        noise -= noise.mean(axis=1, keepdims=True)
        return np.asarray(
            jax.lax.map(lambda y: simulate(free, 0.0, y).states[-1], noise, batch_size=64)
        )

    return _case(model, draw, 30.0, 120, Interval(-1, 1), Quadratic(0.1))


def _qrnet() -> Case:
    """The Burgers problem of the same authors' QRnet."""
    x, D, w = chebyshev(65)
    x = x[1:-1]
    *inputs, growth = (np.maximum(0, 1 - 25 * (x - c) ** 2) for c in (-0.6, 0.6, 0))
    A, f = 0.02 * (D @ D)[1:-1, 1:-1], Partial(_reacting, D[1:-1, 1:-1], growth)
    model = _on_nodes(semilinear_model(A, np.transpose(inputs), f, weight=np.diag(w[1:-1])), x)
    draw = _series(np.sin(np.pi * np.arange(1, 11)[:, None] * x), 1)
    return _case(model, draw, 30.0, 300, Interval(-5, 5), Quadratic(0.5), infinite=True)


def _reacting(D: Array, growth: Array, y: Array) -> Array:
    return growth * y * jnp.exp(-0.1 * y) - D @ y**2 / 2


def _tt_hjb() -> Case:
    """The Allen-Cahn problem of Dolgov, Kalise and Kunisch's TT-HJB."""
    x, D, _ = chebyshev(15)
    w = np.append(np.linalg.inv(D[:-1, :-1])[0], 0)  # Its quadrature undoes the derivative.
    ends = [0, -1]
    # The Neumann conditions give the two end values from the interior ones.
    whole = np.eye(16)[:, 1:-1]
    whole[ends] = -np.linalg.solve(D[ends][:, ends], D[ends, 1:-1])
    A, B = 0.2 * (D @ D @ whole)[1:-1], (D @ np.clip(x, -0.5, 0.2))[1:-1]
    model = _on_nodes(semilinear_model(A, B, _cubic, weight=np.diag(w @ whole)), x[1:-1])
    return _case(
        model, _cosines(x[1:-1]), 10.0, 250, Interval(-30, 30), Quadratic(0.1), infinite=True
    )


def _cubic(y: Array) -> Array:
    return y - y**3


def _wells() -> Case:
    model = fokker_planck((-2.5, 2.5), 0.1, 0.5, lambda x: x**4 / 8 - x**2 / 2)

    def draw(count: int, random: np.random.Generator) -> np.ndarray:
        spots = _spots(model.nodes, random, count, (-1.8, 1.8), (0.3, 0.7), (1, 1))
        return spots / (0.1 * spots.sum(axis=1, keepdims=True)) - model.equilibrium

    return _case(model, draw, 3.0, 100, Interval(-3, 3), Quadratic(0.02))


BUILDERS: dict[str, Callable[[], Case]] = {
    "pulses": functools.partial(_pulses, False),
    "ceiling": functools.partial(_pulses, True),
    "bistable": _bistable,
    "hjb_nn": _hjb_nn,
    "flame": _flame,
    "qrnet": _qrnet,
    "tt_hjb": _tt_hjb,
    "wells": _wells,
}
