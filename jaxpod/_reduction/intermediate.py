"""A subspace of a large sparse model that is good enough to do all the work in.

It is a rational Krylov space: one factorisation of E − τA, and a solve for each vector. Vectors are
added until some probing runs of the projected model stop changing.
"""

from typing import NamedTuple

import numpy as np

from .._base.tree import Array
from .._models.inverses import descriptor_parts, host_shifted_inverse
from .._operators import matrices
from .._problem import Problem
from .galerkin import projection
from .pod import leading_modes
from .probes import SETTLED, Probes, forces, probe
from .subspace import Subspace

MOST_VECTORS = 256
_BLOCK = 16  # vectors between probes
_DEPENDENT = 1e-8  # what is left of a vector that the space holds already is round-off
_INCONSISTENT = 1e-5  # and so is this much of a state that breaks a constraint, in float32


class Needs(NamedTuple):
    """What a method will ask of the model."""

    starts: np.ndarray  # (count, n)
    directions: np.ndarray  # (count, n): other changes to the state, to follow through time


class Intermediate:
    def __init__(self, problem: Problem, centre: np.ndarray, needs: Needs) -> None:
        model, self.problem, self.centre = problem.model, problem, centre
        self.A, self.mass, self.inner = map(matrices.to_host, (model._A, model._mass, model._inner))
        self.modes, self.duals = np.zeros((0, model.size)), np.zeros((0, model.size))
        # Between the step and the horizon, on a logarithmic scale, and nearer the step.
        shift = float(problem.horizon) / problem.steps**0.5 / 4
        self.factors = None if model.dt is not None else host_shifted_inverse(model, shift)
        self.moving = None if model._algebra is None else descriptor_parts(model).P
        self.starts = needs.starts
        self.seeds = np.vstack(
            [self._leading(needs.starts - centre), self._leading(needs.directions)]
        )
        drift = self._rates(centre[None], np.zeros((1, model.inputs)), 0.0)
        pushes = np.vstack([np.asarray(model._B).T, drift])
        self.latest = self._add(np.vstack([self.seeds, self._solved(pushes)]))

    @property
    def space(self) -> Subspace:
        return Subspace(self.centre, self.modes, self.duals)

    def grow(self) -> Probes:
        """Add vectors until the probes settle. Returns the last probes."""
        probes = self._probe()
        while len(self.modes) < MOST_VECTORS:
            size, goal = len(self.modes), len(self.modes) // _BLOCK * _BLOCK + _BLOCK
            if self.problem.model._f is None:
                while len(self.modes) < goal and len(self.latest):
                    self.latest = self._add(self._solved(self._carried(self.latest)))
            else:
                self._add(self._solved(self._residuals(probes, goal - size)))
            if len(self.modes) == size:
                break
            earlier, probes = probes, self._probe()
            if probes.agree_with(earlier):
                break
        return probes

    def extend(self, states: Array) -> None:
        """By what the space misses of some states of the full model."""
        missed = states - self.space.decode(self.space.encode(states))
        added = self._add(leading_modes(missed, self.problem.model._inner, _BLOCK).modes)
        self.latest = np.vstack([self.latest, added])

    def _leading(self, rows: np.ndarray) -> Array:
        if len(rows) <= 1:
            return rows
        basis = leading_modes(rows, self.problem.model._inner, min(len(rows), MOST_VECTORS // 4))
        values = basis.singular_values
        return basis.modes[values[: len(basis.modes)] > SETTLED / 4 * values[0]]

    def _add(self, vectors: Array) -> np.ndarray:
        """Gram-Schmidt, twice over. Returns the vectors that were new."""
        lengths = np.sqrt(np.sum(vectors * (self.inner @ vectors.T).T, axis=1))
        vectors = vectors[lengths > 0] / lengths[lengths > 0, None]
        new: list[Array] = []
        duals: list[Array] = []
        for _ in range(2):
            vectors = vectors - vectors @ self.duals.T @ self.modes
        if self.moving is not None:
            # A descriptor system's two parts go in apart, so that the space holds each alone.
            moving = (self.moving @ vectors.T).T if len(vectors) else vectors
            fixed = vectors - moving
            is_real = np.sum(fixed * (self.inner @ fixed.T).T, axis=1) > _INCONSISTENT**2
            vectors = np.vstack([moving, fixed[is_real]])
            vectors = vectors - vectors @ self.duals.T @ self.modes
        for vector in vectors:
            for other, dual in 2 * list(zip(new, duals, strict=True)):
                vector = vector - (dual @ vector) * other
            dual = self.inner @ vector
            if (length := np.sqrt(abs(vector @ dual))) > _DEPENDENT:
                new, duals = [*new, vector / length], [*duals, dual / length]
        self.modes, self.duals = np.vstack([self.modes, *new]), np.vstack([self.duals, *duals])
        return self.modes[len(self.modes) - len(new) :]

    def _solved(self, rates: np.ndarray) -> np.ndarray:
        return rates if self.factors is None else (self.factors @ rates.T).T

    def _carried(self, vectors: np.ndarray) -> np.ndarray:
        return ((self.A if self.factors is None else self.mass) @ vectors.T).T

    def _rates(self, states: Array, controls: np.ndarray, t: float) -> np.ndarray:
        """E y'; or for a sampled model, the change over its step."""
        model = self.problem.model
        rates = (self.A @ states.T).T + controls @ np.asarray(model._B).T
        rates = rates if model.dt is None else rates - states
        return rates if model._f is None else rates + np.asarray(forces(model, states, controls, t))

    def _residuals(self, probes: Probes, count: int) -> np.ndarray:
        """The leading directions in which the probes fail to solve the full model."""
        random, runs = np.random.default_rng(0), probes.states.shape[1]
        mixed = np.zeros((count + 8, len(self.centre)))
        for x, u, t in list(zip(*probes, strict=True))[::2]:
            rates = self._rates(self.space.decode(x), u, t)
            mixed += random.standard_normal((len(mixed), runs)) @ rates
        held = mixed @ projection(self.problem.model, self.space).tests.T @ self.modes
        mixed -= (self.mass @ held.T).T
        return np.linalg.eigh(mixed @ mixed.T)[1].T[::-1][:count] @ mixed

    def _probe(self) -> Probes:
        return probe(self.problem, self.space, self.starts, self.seeds)
