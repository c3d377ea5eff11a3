"""Runs of a projected model under random controls, which show whether its subspace is enough."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.blas import serial_blas
from .._base.compiling import compiled
from .._base.devices import on_device
from .._base.tree import Array, updated
from .._models.model import HEAVY
from .._objective.controls import bounds, idle
from .._problem import Problem
from .._stepping.exponential import flows_of
from .galerkin import projected_model, projection
from .subspace import Subspace

SETTLED = 2e-3  # the probes' relative change. The law's cost feels the square of it.
_MOST_SETTLED = 0.9  # the share of probes that must settle: one on a watershed never does
_RUNS, _TIMES = 16, 40  # the most runs, and the states that are kept of each
_PARTS = 6  # of the horizon, in each of which a probe holds one control
_RUNAWAY = 10  # times the largest start: a nonlinear probe stands still there, and stays finite


class Probes(NamedTuple):
    states: np.ndarray  # (times, runs, size)
    controls: np.ndarray  # (times, runs, m)
    times: np.ndarray

    def changes(self, earlier: "Probes") -> np.ndarray:
        """Compare each run with an earlier one, which ran in the first few of these coordinates."""
        added = self.states.shape[2] - earlier.states.shape[2]
        change = self.states - np.pad(earlier.states, ((0, 0), (0, 0), (0, added)))
        with np.errstate(all="ignore"):
            changes, sizes = (np.linalg.norm(each, axis=(0, 2)) for each in (change, self.states))
            return np.where(changes == 0, 0, np.nan_to_num(changes / sizes, nan=np.inf))

    def agree_with(self, earlier: "Probes") -> bool:
        return bool(np.mean(self.changes(earlier) <= SETTLED) > _MOST_SETTLED)


class _Inputs(NamedTuple):
    starts: np.ndarray  # (runs, size)
    controls: np.ndarray  # (parts, runs, m)
    drifts: np.ndarray  # (runs, 1): whether each feels the model's constant term


@serial_blas()  # Its small products take turns with f.
def probe(problem: Problem, space: Subspace, starts: np.ndarray, seeds: np.ndarray) -> Probes:
    """By the exponential Euler scheme, which is exact for a linear model.

    A nonlinear model runs from `starts`. A linear one responds to `seeds`, as changes to a start.
    """
    model, onto = problem.model, projection(problem.model, space)
    small = projected_model(updated(model, _f=None), space, onto)
    is_linear, is_sampled = model._f is None, model.dt is not None
    panels = 1 if is_linear and not is_sampled else problem._partition.panels
    # Where f is fast, this scheme of first order needs twice the panels of the model's own.
    count = problem.steps * panels * (1 if is_sampled or panels == 1 else 2)
    h, identity = float(problem.horizon) / count, np.eye(space.size)
    A = np.asarray(small._A) - identity * is_sampled
    flow = identity if is_sampled else flows_of(small, h, 1)[0, 0]
    if is_linear:
        x, controls, drifts = _impulses(seeds @ space.duals.T, model.inputs)
    else:
        effects = np.linalg.norm(flow @ small._B, axis=0) * count / _PARTS
        x, controls, drifts = _excursions(problem, space.encode(starts[:_RUNS]), effects)
    reach, kept = _RUNAWAY * np.linalg.norm(x, axis=1).max() or np.inf, []
    # The work lies in these, and needs no more digits than f has.
    f, kind = on_device(model._f), jnp.result_type(float)
    centre, modes, tests = (np.asarray(x, kind) for x in (space.centre, space.modes, onto.tests))
    for k in range(count):
        u = controls[k * _PARTS // count]
        if k < 4 or k % -(-count // _TIMES) == 0:
            kept.append((x, u, k * h))
        rates = x @ A.T + u @ small._B.T + drifts * small._drift
        if not is_linear:
            rates += np.asarray(forces(f, x.astype(kind) @ modes + centre, u, k * h)) @ tests.T
        after = x + rates @ flow.T
        if small._algebra is not None:  # The algebraic coordinates' rates are their residuals.
            after += rates @ (identity - onto.mass).T
        x = np.where(is_linear | (np.linalg.norm(after, axis=1, keepdims=True) < reach), after, x)
    return Probes(*map(np.array, zip(*kept, strict=True)))


def _impulses(seeds: Array, inputs: int) -> _Inputs:
    """A run of its own for each seed, for the constant term, and for each input."""
    starts = np.pad(seeds, ((0, 1 + inputs), (0, 0)))
    controls = np.zeros((_PARTS, len(starts), inputs))
    controls[0, -inputs:] = np.eye(inputs)
    return _Inputs(starts, controls, np.eye(len(starts))[len(seeds), :, None])


def _excursions(problem: Problem, starts: Array, effects: np.ndarray) -> _Inputs:
    """Draw random controls, up to a size that cancels a start within one part of the horizon.

    `effects` says how far a unit of each input moves the state in that time.
    """
    starts = np.resize(starts, (max(len(starts), _RUNS // 2), starts.shape[1]))
    size = np.linalg.norm(starts, axis=1).mean()
    strengths = np.divide(size, effects, np.ones(len(effects)), where=effects * size > 0)
    pushes = strengths * np.random.default_rng(0).standard_normal(
        (_PARTS, len(starts), len(effects))
    )
    controls = idle(problem._controls) + pushes * np.linspace(0, 1, len(starts))[:, None]
    return _Inputs(starts, np.clip(controls, *bounds(problem._controls)), np.ones((len(starts), 1)))


@compiled(is_hot=lambda f, states, *_: states.shape[1] > HEAVY)
def forces(f: Any, states: Array, controls: Array, t: Any) -> Array:
    return jax.vmap(f, (0, 0, None))(states, controls, t)
