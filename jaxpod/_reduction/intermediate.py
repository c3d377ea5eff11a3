"""A subspace of a large sparse model that is good enough to do all the work in.

It is a rational Krylov space: one factorisation of E − τA, and a solve for each vector. Vectors are
added until some probing runs of the projected model stop changing.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.compiling import compiled
from .._base.tree import Array, updated
from .._problem import matrices
from .._problem.controls import bounds, idle
from .._problem.model import Model
from .._problem.partition import Partition
from .._problem.problem import Problem
from .._problem.stepping import make_stepper
from .galerkin import projected_model, tests_for
from .pod import host_pod
from .subspace import Subspace

MOST_VECTORS = 256
_BLOCK = 16  # vectors between probes
_PROBES, _TIMES = 16, 40  # the most runs, and the states that are kept of each
_SETTLED = 2e-3  # the probes' relative change. The law's cost feels the square of it.
_PARTS = 6  # of the horizon, in each of which a probe holds one control
_RUNAWAY = 10  # times the largest start: a nonlinear probe stands still beyond it
_DEPENDENT = 1e-8  # what is left of a vector that the space holds already


class Needs(NamedTuple):
    """What a method will ask of the model."""

    starts: np.ndarray  # (count, n)
    directions: np.ndarray  # (count, n): other changes to the state, to follow through time


class Probes(NamedTuple):
    states: np.ndarray  # (times, runs, size)
    controls: np.ndarray  # (times, runs, m)
    times: np.ndarray


class Intermediate:
    def __init__(self, problem: Problem, centre: np.ndarray, needs: Needs) -> None:
        model, self.problem, self.centre = problem.model, problem, centre
        self.A, self.mass, self.inner = map(matrices.to_host, (model._A, model._mass, model._inner))
        self.modes, self.duals = np.zeros((0, model.size)), np.zeros((0, model.size))
        # Between the step and the horizon, on a logarithmic scale, and nearer the step.
        self.shift = float(problem.horizon) / problem.steps**0.5 / 4
        self.factors = (
            None if model.dt is not None else matrices.lu(self.mass - self.shift * self.A)
        )
        self.starts = needs.starts[:_PROBES]
        self.seeds = [self._leading(rows) for rows in (needs.starts - centre, needs.directions)]
        pushes = np.concatenate(
            [np.asarray(model._B).T, self._rates(centre[None], np.zeros((1, model.inputs)), 0.0)]
        )
        self.latest = self._add(np.concatenate([*self.seeds, self._solved(pushes)]))

    @property
    def space(self) -> Subspace:
        return Subspace(self.centre, self.modes, self.duals)

    def grow(self) -> Probes:
        """Add vectors until the probes settle. Returns the last probes."""
        probes, before = self._probe(), np.zeros((0,))
        while len(self.modes) < MOST_VECTORS and not _have_settled(probes.states, before):
            size, goal = len(self.modes), len(self.modes) // _BLOCK * _BLOCK + _BLOCK
            if self.problem.model._f is None:
                while len(self.modes) < goal and len(self.latest):
                    self.latest = self._add(self._solved(self._carried(self.latest)))
            else:
                self._add(self._solved(self._residuals(probes, goal - size)))
            if len(self.modes) == size:
                break
            probes, before = self._probe(), probes.states
        return probes

    def extend(self, states: Array) -> None:
        """By what the space misses of some states of the full model."""
        missed = states - self.space.decode(self.space.encode(states))
        self.latest = np.concatenate(
            [self.latest, self._add(host_pod(missed, self.problem.model._inner, _BLOCK).modes)]
        )

    def _leading(self, rows: np.ndarray) -> Array:
        if len(rows) <= 1:
            return rows
        basis = host_pod(rows, self.problem.model._inner, min(len(rows), MOST_VECTORS // 4))
        values = basis.singular_values
        return basis.modes[values[: len(basis.modes)] > _SETTLED / 4 * values[0]]

    def _add(self, vectors: Array) -> np.ndarray:
        """Gram-Schmidt, twice over. Returns the vectors that were new."""
        lengths = np.sqrt(np.sum(vectors * (self.inner @ vectors.T).T, axis=1))
        vectors = vectors[lengths > 0] / lengths[lengths > 0, None]
        new: list[Array] = []
        duals: list[Array] = []
        for _ in range(2):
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
        return rates if self.factors is None else self.factors.solve(np.asfortranarray(rates.T)).T

    def _carried(self, vectors: np.ndarray) -> np.ndarray:
        return ((self.A if self.factors is None else self.mass) @ vectors.T).T

    def _rates(self, states: Array, controls: np.ndarray, t: float) -> np.ndarray:
        """E y'; or for a sampled model, the change over its step."""
        model = self.problem.model
        rates = (
            (self.A @ states.T).T
            + controls @ np.asarray(model._B).T
            - (model.dt is not None) * states
        )
        return rates if model._f is None else rates + np.asarray(forces(model, states, controls, t))

    def _residuals(self, probes: Probes, count: int) -> np.ndarray:
        """The leading directions in which the probes fail to solve the full model."""
        random, runs = np.random.default_rng(0), probes.states.shape[1]
        mixed = np.zeros((count + 8, len(self.centre)))
        for x, u, t in list(zip(*probes, strict=True))[::2]:
            mixed += random.standard_normal((len(mixed), runs)) @ self._rates(
                self.space.decode(x), u, t
            )
        mixed -= (
            self.mass @ (mixed @ tests_for(self.problem.model, self.space).T @ self.modes).T
        ).T
        return np.linalg.eigh(mixed @ mixed.T)[1].T[::-1][:count] @ mixed

    def _probe(self) -> Probes:
        """By the exponential Euler scheme, which is exact for a linear model."""
        problem, model, space = self.problem, self.problem.model, self.space
        tests = tests_for(model, space)
        small = projected_model(updated(model, _f=None), space, tests)
        count = problem.steps * (
            problem._partition.panels if model._f is not None or model.dt is not None else 1
        )
        h = float(problem.horizon) / count
        A = np.asarray(small._A) - np.eye(space.size) * (model.dt is not None)
        flow = (
            np.eye(space.size)
            if model.dt is not None
            else make_stepper(small, "implicit", h, Partition(1)).operators[0, 1, 0]
        )
        x, pushes, weight = self._probing(small, flow)
        reach, kept = _RUNAWAY * np.linalg.norm(x, axis=1).max(), []
        for k in range(count):
            u = pushes[k * len(pushes) // count]
            if k < 4 or k % -(-count // _TIMES) == 0:
                kept.append((x, u, k * h))
            rates = x @ A.T + u @ small._B.T + weight * small._drift
            if model._f is not None:
                rates += np.asarray(forces(model, space.decode(x), u, k * h)) @ tests.T
            after = x + rates @ flow.T
            x = np.where(
                (np.linalg.norm(after, axis=1, keepdims=True) < (reach or np.inf))
                | (model._f is None),
                after,
                x,
            )
        return Probes(*map(np.array, zip(*kept, strict=True)))

    def _probing(self, small: Model, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The probes' starts, controls in each part of the horizon, and which feel the drift."""
        inputs, duals = small.inputs, self.duals
        if self.problem.model._f is None:  # Each response is a run of its own.
            x = np.vstack(
                [*(each @ duals.T for each in self.seeds), np.zeros((inputs + 1, len(duals)))]
            )
            pushes = np.zeros((_PARTS, len(x), inputs))
            pushes[0, -inputs:] = np.eye(inputs)
            return x, pushes, np.eye(len(x))[-inputs - 1, :, None]
        x = np.resize(
            self.space.encode(self.starts), (max(len(self.starts), _PROBES // 2), len(duals))
        )
        controls, random = self.problem._controls, np.random.default_rng(0)
        # Controls strong enough to undo a start within a part of the horizon, if the bounds allow.
        effects = (
            np.linalg.norm(flow @ small._B, axis=0)
            * self.problem.steps
            * self.problem._partition.panels
            / _PARTS
        )
        size = np.divide(
            np.linalg.norm(x, axis=1).mean(), effects, np.ones(inputs), where=effects > 0
        )
        pushes = (
            np.where(size > 0, size, 1)
            * random.standard_normal((_PARTS, len(x), inputs))
            * np.linspace(0, 1, len(x))[:, None]
        )
        return x, np.clip(idle(controls) + pushes, *bounds(controls)), np.ones((len(x), 1))


def _have_settled(states: np.ndarray, before: np.ndarray) -> bool:
    if not before.size:
        return False
    change = states - np.pad(before, ((0, 0), (0, 0), (0, states.shape[2] - before.shape[2])))
    with np.errstate(all="ignore"):
        changes, sizes = (np.linalg.norm(each, axis=(0, 2)) for each in (change, states))
    return bool(np.mean(changes <= _SETTLED * sizes) > 0.9)


@compiled()
def forces(model: Model, states: Array, controls: Array, t: Any) -> Array:
    assert model._f is not None
    return jax.vmap(model._f, (0, 0, None))(states, controls, t)
