"""The cases that have one start."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._models.model import Model
from .._objective.controls import Finite, Interval
from .._objective.costs import Quadratic
from .._pdes import advection_diffusion, allen_cahn, burgers
from .._problem import Problem
from .._simulation.simulate import simulate

_Shape = Callable[..., np.ndarray]


def _bump(x: np.ndarray) -> np.ndarray:
    return np.maximum(5 * x - 5 * x**2, 0)


def _kink(x: np.ndarray) -> np.ndarray:
    return 1 - abs(x)


def _spot(centre: Any, width: float, height: float) -> _Shape:
    def shape(*x: np.ndarray) -> np.ndarray:
        squares = sum((a - b) ** 2 for a, b in zip(x, np.atleast_1d(centre), strict=True))
        return height * np.exp(-squares / width**2)

    return shape


def _regulate(model: Model, initial: _Shape, horizon: float, steps: int) -> Problem:
    return Problem(model, initial(*np.atleast_2d(model.nodes)), horizon, steps, Interval(-1, 1))


def _heat(domain: tuple[float, float], initial: _Shape) -> Problem:
    return _regulate(advection_diffusion(domain, 0.02, 1 / 60), initial, 5.0, 100)


def _channel(dx: float, diffusion: float, actuator: _Shape | None) -> Problem:
    model = advection_diffusion((-1, 4), dx, diffusion, 1.0, actuator=actuator)
    return _regulate(model, _bump, 3.0, 75)


def _tracking(**changes: Any) -> Problem:
    free = _channel(0.1, 0.05, None)
    target = simulate(free, np.repeat([-1.0, 0.0, 1.0], 25)).states
    return dataclasses.replace(free, cost=Quadratic(target=target), **changes)


def _tracking_offset() -> Problem:
    base = _tracking()
    x = base.model.nodes
    return dataclasses.replace(base, initial=1.5 * base.initial + _spot(2, 0.5, 0.3)(x))


def _allen_cahn() -> Problem:
    """After an example of Dolgov, Kalise and Kunisch's TT-HJB."""
    model = allen_cahn((-1, 1), 0.05, 0.2, actuator=lambda x: (x > -0.501) & (x < 0.201))
    x = np.asarray(model.nodes)
    initial = 2 + np.cos(2 * np.pi * x) * np.cos(np.pi * x)
    return Problem(model, initial, 3.0, 60, Interval(-4, 4), Quadratic(0.1))


def _burgers() -> Problem:
    model = burgers((0, 2), 0.025, 0.03, actuator=_spot(0.9, 0.2, 3))
    return _regulate(model, _spot(0.5, 0.2, 1.5), 2.0, 50)


def _boundary() -> Problem:
    model = advection_diffusion((0, 1), 0.02, 0.1, 0.3, boundary_control="left")
    return _regulate(model, _bump, 2.0, 50)


def _plume() -> Problem:
    actuators = [_spot((0.5, 0.3), 0.15, 5), _spot((0.6, 0.6), 0.15, 5)]
    model = advection_diffusion(((0, 1), (0, 1)), 1 / 32, 0.01, (0.5, 0.25), actuator=actuators)
    return _regulate(model, _spot((0.25, 0.3), 0.15, 2), 1.5, 50)


BUILDERS: dict[str, Callable[[], Problem]] = {
    "heat-smooth": functools.partial(_heat, (0, 1), _bump),
    "heat-kink": functools.partial(_heat, (-1, 1), _kink),
    "tracking": _tracking,
    "tracking-offset": _tracking_offset,
    "tracking-finite": functools.partial(_tracking, controls=Finite([-1, 0, 1])),
    "local-actuator": functools.partial(_channel, 0.1, 0.05, _spot(1.5, 0.3, 4)),
    "sharp-pulse": functools.partial(_channel, 0.02, 0.01, _spot(1.5, 0.3, 4)),
    "boundary": _boundary,
    "allen-cahn": _allen_cahn,
    "burgers": _burgers,
    "plume": _plume,
}
