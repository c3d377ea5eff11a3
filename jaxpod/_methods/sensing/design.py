"""The filter's noises and its prior, from the family and from the reduced model's own errors."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..._base.tree import Array, unstacked, updated
from ..._reduction.pod import leading_modes
from ..region.closed_loop import CHECKED, renewed
from ..region.design import Design
from ..region.family import square_root
from ..region.guard import Motion
from ..region.limits import stepped, widen, worst_shares
from ..region.motion import fit_motion
from ..region.rounds import JITTER
from .kalman import Belief, Fading, Filter
from .loop import Loop
from .offset import directions
from .runs import run_with_sensors
from .sensors import Sensors

_RECURRENCE = 3000  # horizons between new starts. At 100, the noise let in can cost 2% more.
_DRIFT = 10  # horizons in which a parameter may wander across its range
_MISMATCH, _BIAS = 0.1, 0.03  # of the controls and of the readings: what a horizon may add to each
_WARINESS = 2, 4, 8  # factors to try on the step's errors
_GAIN = 2e-3  # of the loop's cost: less may be the luck of a few runs
RESIDUAL = 24  # directions off the modes that are remembered, for other sensors


def with_filter(design: Design, sensors: Sensors, is_offset_free: bool) -> Loop:
    """Put a Kalman filter between the sensors and the law."""
    law, reduced, steps = design.law, design.reduced, len(design.reduced.decay)
    motion = (
        law.guard.motion
        if law.guard
        else fit_motion(law, reduced, design.training.state, design.spec.seed)
    )
    prior = _prior(design)
    errors, residual, usual = _left_out(design, motion)
    others: Array = np.zeros((0, law.modes))
    if (pushes := reduced.family.disturbance) is not None:
        assert reduced.spread is not None
        others = (pushes @ reduced.spread.T)[:, : law.modes]
    elif not law.steps:
        # Told of no disturbance, a filter that runs for ever would stop listening to its sensors.
        others = prior.root / (_RECURRENCE * steps) ** 0.5
    means, spreads, drifts = [prior.mean], [prior.root], []
    if count := len(law.parameters):
        assert law.spline is not None
        changes = np.array([law.spline.scaled_parameters(each) for each in law.spline.nodes])
        # The nodes lie towards the ends of each range, and so vary more than the samples do.
        spread = square_root((changes - law.parameters) / (1.5 * len(changes)) ** 0.5)
        means, spreads = [*means, law.parameters], [*spreads, spread]
        drifts.append(spread / (_DRIFT * steps) ** 0.5)
    offsets: Array
    biases: Array
    offsets, biases = np.zeros((law.inputs, 0)), np.zeros((len(sensors.C), 0))
    if is_offset_free:
        units = np.hypot(
            np.linalg.norm(prior.root @ law.spaces.modes[0] @ sensors.C.T, axis=0), sensors.noise
        )
        offsets, biases = directions(
            design.nominals[0].problem, law, motion.linear[0], sensors.C, units
        )
        spread = np.diag(np.where(offsets.any(axis=0), _MISMATCH, _BIAS))
        means, spreads = [*means, np.zeros(len(spread))], [*spreads, spread]
        drifts.append(spread / steps**0.5)
    prior = Belief(np.concatenate(means), scipy.linalg.block_diag(*spreads))
    output = np.pad(biases, ((0, 0), (1 + law.modes + count, 0)))
    departure, is_told = None, np.zeros(count, bool)
    if not law.steps and law.spline is None and not is_offset_free and usual > 0:
        lengths = law.scales.state[0][: law.modes, : law.modes] / usual
        departure = np.vstack([-law.riccati.state[0, : law.modes] @ lengths, lengths])

    def expecting(factor: float) -> Loop:
        noise, shares = _pooled(factor * errors, others)
        process = scipy.linalg.block_diag(noise, *drifts)
        fading = None if departure is None else Fading(shares, departure)
        parts = process, output, np.zeros(0), prior, residual, offsets, is_told, fading
        return Loop(law, Filter(motion, *parts), sensors)._reading(sensors)

    loop = expecting(1) if design.spec.sequel.is_slow else _wary_enough(expecting, design)
    return _within_limits(loop, design)


def _wary_enough(expecting: Callable[[float], Loop], design: Design) -> Loop:
    """Expect ever larger errors of the step, while the full model's held-back runs gain by that.

    Errors that persist from step to step add up, where a filter takes them to cancel.
    """

    def cost(loop: Loop) -> float:
        runs, _ = run_with_sensors(loop, design, design.spec.family.held_back[:CHECKED], 0)
        return float(np.nan_to_num(np.mean(runs.cost), nan=np.inf, posinf=np.inf))

    least = cost(best := expecting(1))
    for loop in map(expecting, _WARINESS):
        if not (tried := cost(loop)) + _GAIN * abs(tried) < least:
            break
        best, least = loop, tried
    return best


def _pooled(errors: Array, others: Array) -> tuple[np.ndarray, np.ndarray]:
    """Find a root of two noises' sum, in whose rows they are both uncorrelated.

    Each noise is given as rows that mix to it. Also returns the first one's share of each row.
    """
    first = square_root(errors)
    mixing, root = np.linalg.qr(np.vstack([first, others]))
    shares, axes = np.linalg.eigh(mixing[: len(first)].T @ mixing[: len(first)])
    return axes.T @ root, shares.clip(0, 1)


def _prior(design: Design) -> Belief:
    reduced, size = design.reduced, design.law.modes
    ends = np.asarray(reduced.riccati.state[:, -1])
    starts = reduced.family.stretched(ends[0])
    if reduced.spline is not None and reduced.spline.targets:  # A run may begin at another target.
        starts = np.vstack([np.tile(starts, (3 * len(ends), 1)), np.tile(ends, (len(starts), 1))])
    spread = np.vstack(
        [(starts - starts.mean(axis=0)) / len(starts) ** 0.5, JITTER * reduced.jitter]
    )
    return Belief(starts.mean(axis=0)[:size], square_root(spread[:, :size]))


def _left_out(design: Design, motion: Motion) -> tuple[Array, Array, float]:
    """Measure on full-model runs the error of the filter's step, and the state off the modes.

    Each is returned as rows that mix to its covariance. Last comes those runs' usual distance.
    """
    law = design.law
    reduced, problem, size = design.reduced, design.optimiser.problem, law.modes
    space, runs = unstacked(law.spaces)[0], renewed(design.runs, problem, law)
    # The later runs are the Riccati law's, and are the only disturbed ones.
    runs = runs.members(
        slice(2 * CHECKED if runs.disturbance is None and law.spline is None else None)
    )
    if design.spec.sequel.is_brief and design.witness and len(design.witness.missed):
        runs = design.witness.runs  # The problem is itself only as good as the law's modes.
    states = np.nan_to_num(np.asarray(runs.states, float), posinf=0, neginf=0)
    x, nodes = space.encode(states), np.arange(len(states)) % len(design.nominals)
    parameters = np.zeros((len(x), 0))
    if law.spline is not None:
        parameters = np.array([law.spline.scaled_parameters(law.spline.nodes[i]) for i in nodes])
    errors = x[:, 1:] - np.asarray(stepped(motion, x[:, :-1], runs.controls, parameters))
    if runs.disturbance is not None:
        assert reduced.spread is not None
        errors -= runs.disturbance @ space.duals.T @ reduced.spread[:size, :size].T
    departures = x[:, :-1] - reduced.riccati.state[nodes, : errors.shape[1], :size]
    distances = np.linalg.norm(departures @ law.scales.state[0][:size, :size], axis=2)
    is_kept = (distances < reduced.limit / 2) & np.isfinite(runs.totals)[:, None]
    weights = is_kept / max(is_kept.sum(), 1) ** 0.5
    missed = np.where(is_kept[..., None], (states - space.decode(x))[:, :-1], 0)
    basis = leading_modes(missed, problem.model._inner, RESIDUAL, weights)
    residual = basis.singular_values[: len(basis.modes), None] * basis.modes
    usual = float(np.cbrt(weights[is_kept] ** 2 @ distances[is_kept] ** 3))
    return weights[is_kept, None] * errors[is_kept], residual, usual


def _within_limits(loop: Loop, design: Design) -> Loop:
    """Widen the guard's margin by what the filter's errors make the full model pass the limits."""
    if (limits := design.optimiser.problem._limits) is None:
        return loop

    def measure(loop: Loop) -> np.ndarray:
        starts = design.spec.family.held_back[: 4 * CHECKED]
        return worst_shares(
            limits, design.units, run_with_sensors(loop, design, starts, 0)[0].states
        )

    def tighten(loop: Loop, by: np.ndarray) -> Loop:
        guard = loop._law.guard
        assert guard is not None
        return updated(
            loop, _law=updated(loop._law, guard=updated(guard, margin=guard.margin + by.max()))
        )

    return widen(loop, measure, tighten, True, 6)
