"""A subspace of a large model that is good enough to do all the work in.

It is a rational Krylov space: one factorisation of E − τA, and a solve for each vector. Vectors are
added until some probing runs of the projected model stop changing.
"""

from typing import Any, NamedTuple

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
# Probes that a block still changes by this much, among so many vectors, will not settle in time.
# From there to the most vectors, the change that is allowed falls to `SETTLED`.
_ASTRAY, _PLENTY = 0.1, 64


class Needs(NamedTuple):
    """What a method will ask of the model."""

    starts: np.ndarray  # (count, n)
    directions: np.ndarray  # (count, n): other changes to the state, to follow through time
    variants: tuple[tuple[np.ndarray, Problem], ...] = ()  # other parameters, and their problems
    modes: int | None = None  # if the user has chosen how many
    can_use_runs: bool = False  # There is one steady state, and a law that can carry on.
    readings: np.ndarray | None = None  # (count, n): the changes that the sensors feel most


class Host(NamedTuple):
    """A problem's operators in SciPy."""

    problem: Problem
    A: Any
    mass: Any
    inner: Any
    inverse: Any  # of E − τA. None for a sampled model.
    shift: float  # τ
    moving: Any  # a descriptor system's projector on the part of the state that has a rate
    is_constrained: bool  # that part is the whole of every state that the model can take

    def consistent(self, states: Any) -> np.ndarray:
        """Remove the round-off by which states break a constraint."""
        return (self.moving @ states.T).T if self.is_constrained and len(states) else states

    def solved(self, rates: np.ndarray) -> np.ndarray:
        """Turn rates into the changes of state that they cause over the time τ."""
        return rates if self.inverse is None else (self.inverse @ rates.T).T

    def carried(self, vectors: np.ndarray) -> np.ndarray:
        """Give the next vectors of the Krylov space."""
        return self.solved(((self.A if self.inverse is None else self.mass) @ vectors.T).T)

    def rates(self, states: Array, controls: np.ndarray, t: float) -> np.ndarray:
        """Evaluate E y'; or for a sampled model, the change over its step."""
        model = self.problem.model
        rates = (self.A @ states.T).T + controls @ np.asarray(model._B).T
        rates = rates if model.dt is None else rates - states
        return (
            rates if model._f is None else rates + np.asarray(forces(model._f, states, controls, t))
        )


def on_host(problem: Problem) -> Host:
    model = problem.model
    # Between the step and the horizon, on a logarithmic scale, and nearer the step.
    shift = float(problem.horizon) / problem.steps**0.5 / 4
    inverse = None if model.dt is not None else host_shifted_inverse(model, shift)
    parts = None if model._algebra is None else descriptor_parts(model)
    is_constrained = parts is not None and not (parts.D @ np.cos(np.arange(model.size))).any()
    A, mass, inner = map(matrices.to_host, (model._A, model._mass, model._inner))
    return Host(problem, A, mass, inner, inverse, shift, parts and parts.P, is_constrained)


def origin(centre: Array) -> Subspace:
    """Make the subspace that has no vectors yet."""
    return Subspace(centre, *np.zeros((2, 0, len(centre))))


def seeds_of(host: Host, centre: Array, needs: Needs) -> np.ndarray:
    """Pick the leading directions among the starts, and among the other changes."""

    def leading(rows: Array) -> Array:
        if len(rows) <= 1:
            return rows
        basis = leading_modes(rows, host.problem.model._inner, min(len(rows), MOST_VECTORS // 4))
        values = basis.singular_values
        return basis.modes[values[: len(basis.modes)] > SETTLED / 4 * values[0]]

    directions = np.vstack(
        [each for each in (needs.directions, needs.readings) if each is not None]
    )
    return np.vstack([host.consistent(leading(needs.starts - centre)), leading(directions)])


def grown(
    host: Host, space: Subspace, starts: np.ndarray, seeds: np.ndarray, may_give_up: bool
) -> tuple[Subspace, Probes | None]:
    """Add the seeds and the inputs, and then vectors until the probes settle.

    Also returns the last probes; or None, if it may give up and they show no sign of settling.
    """
    problem, model, first = host.problem, host.problem.model, space.size
    drift = host.rates(np.asarray(space.centre)[None], np.zeros((1, model.inputs)), 0.0)
    pushes = host.solved(np.vstack([np.asarray(model._B).T, drift]))
    space = extended(host, space, np.vstack([seeds, pushes]))
    # A space that others have filled holds the seeds, but not where this model takes them.
    latest = np.vstack([seeds, pushes]) if first else np.asarray(space.modes)
    probes = probe(problem, space, starts, seeds)
    while (size := space.size) < MOST_VECTORS:
        goal = size // _BLOCK * _BLOCK + _BLOCK
        if model._f is None:
            while (before := space.size) < goal and len(latest):
                space = extended(host, space, host.carried(latest))
                latest = np.asarray(space.modes[before:])
        else:
            space = extended(host, space, host.solved(_residuals(host, space, probes, goal - size)))
        if space.size == size:
            break
        earlier, probes = probes, probe(problem, space, starts, seeds)
        if probes.agree_with(earlier):
            break
        allowed = _ASTRAY * (SETTLED / _ASTRAY) ** ((size - _PLENTY) / (MOST_VECTORS - _PLENTY))
        is_astray = space.size >= _PLENTY and np.median(probes.changes(earlier)) > allowed
        if is_astray and may_give_up and model._f is not None:
            return space, None
    return space, probes


def missed(host: Host, space: Subspace, states: Array) -> Array:
    """Find the leading directions in which the space misses some states of the full model."""
    errors = states - space.decode(space.encode(states))
    return leading_modes(errors, host.problem.model._inner, _BLOCK).modes


def extended(host: Host, space: Subspace, vectors: Array) -> Subspace:
    """Append what is new in these vectors, by Gram-Schmidt twice over."""
    lengths = np.sqrt(np.sum(vectors * (host.inner @ vectors.T).T, axis=1))
    vectors = given = vectors[lengths > 0] / lengths[lengths > 0, None]
    for _ in range(2):
        vectors = vectors - vectors @ space.duals.T @ space.modes
    if host.moving is not None:
        # A descriptor system's two parts go in apart, so that the space holds each alone.
        moving = (host.moving @ vectors.T).T if len(vectors) else vectors
        # Not from what is left of them, whose round-off would pass for more algebraic directions.
        fixed = given - (host.moving @ given.T).T if len(given) else given
        is_real = np.sum(fixed * (host.inner @ fixed.T).T, axis=1) > _INCONSISTENT**2
        vectors = np.vstack([moving, fixed[is_real]])
        vectors = vectors - vectors @ space.duals.T @ space.modes
    new: list[Array] = []
    duals: list[Array] = []
    for vector in vectors:
        for other, dual in 2 * list(zip(new, duals, strict=True)):
            vector = vector - (dual @ vector) * other
        dual = host.inner @ vector
        if (length := np.sqrt(abs(vector @ dual))) > _DEPENDENT:
            new, duals = [*new, vector / length], [*duals, dual / length]
    return Subspace(space.centre, np.vstack([space.modes, *new]), np.vstack([space.duals, *duals]))


def _residuals(host: Host, space: Subspace, probes: Probes, count: int) -> np.ndarray:
    """Find the leading directions in which the probes fail to solve the full model."""
    random, runs = np.random.default_rng(0), probes.states.shape[1]
    mixed = np.zeros((count + 8, len(space.centre)))
    for x, u, t in list(zip(*probes, strict=True))[::2]:
        mixed += random.standard_normal((len(mixed), runs)) @ host.rates(space.decode(x), u, t)
    held = mixed @ projection(host.problem.model, space).tests.T @ space.modes
    mixed -= (host.mass @ held.T).T
    return np.linalg.eigh(mixed @ mixed.T)[1].T[::-1][:count] @ mixed
