"""Families with runs that blow up, several local optima, many inputs, or a dear simulator."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxpod
from jaxpod import Cost, Interval, Problem, Quadratic

from .families import Draw, mixtures


def _burning(y: jnp.ndarray) -> jnp.ndarray:
    return 3.3 * jnp.exp(y)


def runaway() -> tuple[Problem, Draw]:
    """A rod that heats itself, and blows up unless it is cooled in time."""
    x, slopes = np.arange(1, 50) / 50, 50 * np.diff(np.eye(51), axis=0)[:, 1:-1]
    cooler, shapes = 1.0 * (abs(x - 0.5) < 0.2), np.sin(np.pi * np.outer([1, 2, 3], x))
    model = jaxpod.semilinear_model(-slopes.T @ slopes, cooler, _burning, weight=np.eye(49) / 50)
    cost = Quadratic(0.01, target=1.8 * shapes[0])
    draw = mixtures(np.array([[1.2], [0.5], [0.3]]) * shapes, 1.2 * shapes[0])
    return Problem(model, 1.5 * shapes[0], 2.0, 100, Interval(-15, 0), cost), draw


def _cart_and_pole(y: jnp.ndarray, u: jnp.ndarray, t: jnp.ndarray) -> jnp.ndarray:
    sine, cosine = jnp.sin(y[1]), jnp.cos(y[1])
    cart = (u[0] + sine * (0.1 * y[3] ** 2 - 1.962 * cosine)) / (1 + 0.2 * sine**2)
    return jnp.stack([y[2], y[3], cart, 2 * (9.81 * sine - cart * cosine)])


def _upright(y: jnp.ndarray, u: jnp.ndarray, t: jnp.ndarray) -> jnp.ndarray:
    return y[0] ** 2 + 10 * (1 - jnp.cos(y[1])) + 0.1 * y[2:] @ y[2:] + 0.02 * u @ u


def swing() -> tuple[Problem, Draw]:
    """A pole on a cart, to be swung up from any angle."""
    model = jaxpod.general_model(np.zeros((4, 4)), _cart_and_pole, 1)
    problem = Problem(model, [0, 1.0, 0, 0], 4.0, 80, Interval(-10, 10), Cost(_upright))
    return problem, mixtures(np.diag([0.5, np.pi, 0.5, 1]))


def _excited(y: jnp.ndarray, u: jnp.ndarray, t: jnp.ndarray) -> jnp.ndarray:
    return y @ y - y[0] ** 2 - y[6] ** 2 + u @ u


def quantum() -> tuple[Problem, Draw]:
    """Six levels of an anharmonic oscillator, to be driven to the ground state by a field."""
    levels, turn = np.arange(6.0), np.array([[0, 1], [-1, 0]])
    lowering = np.diag(levels[1:] ** 0.5, 1)
    A = np.kron(turn, np.diag(levels - 0.05 * levels**2))
    dipole = np.kron(turn, lowering + lowering.T)
    model = jaxpod.general_model(A, lambda y, u, t: u[0] * (dipole @ y), 1)

    def draw(count: int, random: np.random.Generator) -> np.ndarray:
        states = random.normal(size=(count, 12)) * np.tile([1, 1, 0.5, 0, 0, 0], 2)
        return states / np.linalg.norm(states, axis=1, keepdims=True)

    start = draw(1, np.random.default_rng(7))[0]
    return Problem(model, start, 30.0, 120, Interval(-0.3, 0.3), Cost(_excited)), draw


def _bistable(y: jnp.ndarray) -> jnp.ndarray:
    return y - y**3


def many() -> tuple[Problem, Draw]:
    """Allen-Cahn on a long rod with 16 heaters, from mixtures of 20 waves."""
    slopes, cells = 8 * np.diff(np.eye(96), axis=0), np.arange(96)
    heaters = (cells[:, None] // 2 == 3 * np.arange(16) + 1).astype(float)
    model = jaxpod.semilinear_model(
        -0.1 * slopes.T @ slopes, heaters, _bistable, weight=np.eye(96) / 8
    )
    waves = 0.7 * np.cos(np.pi * np.outer(np.arange(20), cells + 0.5) / 96)
    return Problem(model, waves[3], 3.0, 60, Interval(-4, 4), Quadratic(0.05)), mixtures(waves)


def spectral(side: int = 48, dt: float = 0.05) -> tuple[Problem, Draw]:
    """Decaying vortices on a torus with four stirrers, by a pseudo-spectral midpoint step."""
    x = 2 * np.pi * np.indices((side, side)) / side
    k = np.stack(np.meshgrid(np.fft.fftfreq(side), np.fft.rfftfreq(side), indexing="ij")) * side
    squares = np.sum(k**2, axis=0)
    to_velocity = 1j * np.stack([k[1], -k[0]]) / np.maximum(squares, 1)
    half_decay, is_kept = np.exp(-0.05 * squares * dt / 2), squares < (side / 3) ** 2

    def waves(numbers: list) -> np.ndarray:
        return np.array([f(np.tensordot(n, x, 1)) for n in numbers for f in (np.sin, np.cos)])

    def forces(w: jnp.ndarray, u: jnp.ndarray) -> jnp.ndarray:
        velocity, slope = (jnp.fft.irfft2(by * w[None]) for by in (to_velocity, 1j * k))
        stirring = jnp.tensordot(u, waves([(1, 0), (0, 1)]), 1)
        return is_kept * jnp.fft.rfft2(stirring - jnp.sum(velocity * slope, axis=0))

    def step(y: jnp.ndarray, u: jnp.ndarray) -> jnp.ndarray:
        w = jnp.fft.rfft2(y.reshape(side, side))
        middle = half_decay * (w + dt / 2 * forces(w, u))
        return jnp.fft.irfft2(half_decay * (half_decay * w + dt * forces(middle, u))).ravel()

    shapes = waves([(1, 0), (0, 1), (1, 1), (1, -1)]).reshape(8, -1)
    model = jaxpod.sampled_model(step, side**2, 4, dt, scipy.sparse.eye_array(side**2) / side**2)

    def draw(count: int, random: np.random.Generator) -> np.ndarray:
        return random.normal(size=(count, 8)) @ shapes

    start = draw(1, np.random.default_rng(7))[0]
    return Problem(model, start, 4.0, 40, Interval(-1, 1), Quadratic(0.2)), draw


HARD = {"runaway": runaway, "swing": swing, "quantum": quantum, "many": many}
