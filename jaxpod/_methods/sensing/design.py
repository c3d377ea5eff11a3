"""The filter's noises and its prior, from the family and from the reduced model's own errors."""

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.compiling import compiled
from ..._base.tree import Array, unstacked
from ..._reduction.pod import leading_modes
from ..region.closed_loop import CHECKED, renewed
from ..region.design import Design
from ..region.family import square_root
from ..region.rounds import JITTER
from .kalman import Belief, Filter, Motion
from .loop import Loop
from .motion import fit_motion
from .sensors import Sensors

_RECURRENCE = 3000  # horizons between new starts. At 100, the noise let in can cost 2% more.
_RESIDUAL = 24  # directions off the modes that are remembered, for other sensors


def with_filter(design: Design, sensors: Sensors) -> Loop:
    """Put a Kalman filter between the sensors and the law."""
    law, reduced, motion = design.law, design.reduced, fit_motion(design)
    ends = reduced.riccati.state[:, -1]
    starts = reduced.family.drawn(1024, ends[0], [design.spec.seed, 8])
    if len(ends) > 1:  # A run may begin at rest at another target.
        starts[::4] = np.resize(ends, starts[::4].shape)
    spread = np.vstack(
        [(starts - starts.mean(axis=0)) / len(starts) ** 0.5, JITTER * reduced.jitter]
    )
    prior = Belief(starts.mean(axis=0), square_root(spread))
    errors, residual = _left_out(design, motion)
    if (pushes := reduced.family.disturbance) is not None:
        assert reduced.spread is not None
        errors = np.vstack([errors, pushes @ reduced.spread.T])
    elif not law.steps:
        # Told of no disturbance, a filter that runs for ever would stop listening to its sensors.
        errors = np.vstack([errors, prior.root / (_RECURRENCE * len(reduced.decay)) ** 0.5])
    kalman = Filter(motion, square_root(errors), np.zeros(0), np.zeros(0), prior, residual)
    return Loop(law, kalman, sensors).with_sensors(sensors)


def _left_out(design: Design, motion: Motion) -> tuple[Array, Array]:
    """Measure on full-model runs the error of the filter's step, and the state off the modes.

    Each is returned as rows that mix to its covariance.
    """
    space, reduced, problem = (
        unstacked(design.law.spaces)[0],
        design.reduced,
        design.optimiser.problem,
    )
    runs = renewed(design.runs, problem, design.law)
    # The later runs are the Riccati law's, and are the only disturbed ones.
    runs = runs.members(slice(2 * CHECKED if runs.disturbance is None else None))
    states = np.nan_to_num(np.asarray(runs.states, float), posinf=0, neginf=0)
    x = space.encode(states)
    errors = x[:, 1:] - np.asarray(_stepped(motion, x[:, :-1], runs.controls))
    if runs.disturbance is not None:
        assert reduced.spread is not None
        errors -= runs.disturbance @ space.duals.T @ reduced.spread.T
    departures = x[:, :-1] - reduced.riccati.state[0, None, : errors.shape[1]]
    is_kept = np.linalg.norm(departures @ reduced.scales.state[0], axis=2) < reduced.limit / 2
    is_kept &= np.isfinite(runs.totals)[:, None]
    weights = is_kept / max(is_kept.sum(), 1) ** 0.5
    missed = np.where(is_kept[..., None], (states - space.decode(x))[:, :-1], 0)
    modes, sizes = vars(leading_modes(missed, problem.model._inner, _RESIDUAL, weights)).values()
    return weights[is_kept, None] * errors[is_kept], sizes[: len(modes), None] * modes


@compiled()
def _stepped(motion: Motion, states: Array, controls: Array) -> Array:
    each_run = jax.vmap(motion.__call__, (None, 0, 0))
    steps = jnp.arange(states.shape[1]), states.swapaxes(0, 1), controls.swapaxes(0, 1)
    return jax.lax.map(lambda row: each_run(*row), steps).swapaxes(0, 1)
