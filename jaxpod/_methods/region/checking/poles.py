"""The slowest poles of a closed loop that is too large for a dense eigenvalue solver."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...._base.compiling import compiled
from ...._base.devices import on_device
from ...._base.tree import Array
from ...._laws.region import RegionLaw
from ...._problem import Problem, system_of
from ...._reduction.subspace import with_memory
from ...._systems.system import System
from .stability import slowest_of


class Arnoldi(NamedTuple):
    """Arnoldi's method. Unlike ARPACK, it ends in a fixed time, however clustered the poles are."""

    vectors: int = 100  # each of which takes a step of the full model
    residual: float = 3e-3  # Far from normal, a pole with a larger one can be far out.

    def poles(self, step: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> np.ndarray:
        """Find the outer eigenvalues, or failing those the best estimate of one."""
        basis, H = (
            np.zeros((self.vectors + 1, len(start))),
            np.zeros((self.vectors + 1, self.vectors)),
        )
        basis[0] = _unit(start)
        for k in range(self.vectors):
            vector = step(basis[k])
            for _ in range(2):
                H[:, k] += (shares := basis @ vector)
                vector = vector - shares @ basis
            H[k + 1, k], basis[k + 1] = np.linalg.norm(vector), _unit(vector)
        poles, vectors = np.linalg.eig(H[:-1])
        residuals = H[-1, -1] * abs(vectors[-1])
        return poles[residuals <= max(self.residual, residuals.min())]


def large_slowest_rate(problem: Problem, law: RegionLaw, ends: Array) -> float:
    """Find the slowest poles of the closed loop, beginning from where its runs have ended."""
    rest, system = problem._rest, on_device(system_of(problem))
    assert rest is not None
    duals = with_memory(np.asarray(law.spaces.duals)[0], system.memory)
    gain = np.asarray(law.riccati.gain)[0, :, 1:] @ duals
    held = system.held(rest.state, rest.control)
    point = (jnp.asarray(each, float) for each in (held, rest.control))
    slopes = jax.linearize(functools.partial(_step, system), *point)[1]

    def step(z: np.ndarray) -> np.ndarray:
        return np.asarray(slopes(*(jnp.asarray(each, float) for each in (z, -gain @ z))), float)

    # A random part, smoothed by a step, reaches the modes that those runs left alone.
    noise = step(np.random.default_rng(0).standard_normal(gain.shape[1]))
    left = np.nan_to_num(np.pad(np.sum(ends - rest.state, 0), (0, system.memory)), False, 0, 0, 0)
    return slowest_of(Arnoldi().poles(step, _unit(left) + _unit(noise) / 100), problem)


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / (np.linalg.norm(vector) or 1)


@compiled()
def _step(system: System, z: Array, u: Array) -> Array:
    return system.step(0, z, u)[0]
