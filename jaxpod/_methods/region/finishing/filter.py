"""The filter's noises and its prior, from the family and from the reduced model's own errors."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...._base.padding import spare
from ...._base.tree import Array, unstacked, updated
from ...._iteration.sampling import SCATTER
from ...._laws.family import BATCH, HELD_BACK, square_root
from ...._laws.kalman import Belief, Fading, Filter
from ...._laws.loop import Loop
from ...._operators import matrices
from ...._policies.guarded import Predictor
from ...._reduction.pod import leading_modes
from ...._simulation.ensemble import Ensemble
from ...._simulation.excess import arrived
from ..limits.guarding import exposure_of
from ..limits.margins import widen
from ..preparation.projection import Prepared
from ..testing.runs import rerun_under
from ..testing.sensed import run_with_sensors
from ..training.predictor import fit_predictor, stepped
from ..training.trainee import Trainee
from .offset import directions


class Noises(NamedTuple):
    """What a filter expects, besides the errors that are measured."""

    recurrence: float = 3000.0  # horizons between new starts. At 100, the noise can cost 2% more.
    drift: float = 10.0  # horizons in which a parameter may wander across its range
    mismatch: float = 0.1  # of the controls: what a horizon may add to the offset of each
    bias: float = 0.03  # likewise, of the readings
    luck: float = 2e-3  # of the loop's cost: a filter that gains less may be no better
    directions: int = 24  # off the modes, that are remembered for other sensors

    def residual(self, rows: Array, inner: matrices.Matrix) -> Array:
        """Compress rows that mix to the covariance of the state off the modes."""
        basis = leading_modes(rows, inner, self.directions, 1.0)
        return basis.singular_values[: len(basis.modes), None] * basis.modes


_NOISES = Noises()


def filtered(prepared: Prepared, trainee: Trainee, observed: Ensemble | None) -> Loop:
    """Put a Kalman filter between the sensors and the law. It learns from any `observed` runs."""
    sensors, is_offset_free = prepared.spec.sensors, prepared.spec.offset_free
    assert sensors is not None
    law, sampler, steps = trainee.law, trainee.sampler, trainee.system.steps
    predictor = fit_predictor(trainee, prepared.spec.seed)
    prior = _prior(trainee)
    errors, residual, usual = _left_out(prepared, trainee, predictor, observed)
    others: Array = np.zeros((0, law.modes))
    if (pushes := sampler.family.disturbance) is not None:
        assert sampler.spread is not None
        others = (pushes @ sampler.spread.T)[:, : law.modes]
    elif not law.steps:
        # Told of no disturbance, a filter that runs for ever would stop listening to its sensors.
        others = prior.root / (_NOISES.recurrence * steps) ** 0.5
    means, spreads, drifts = [prior.mean], [prior.root], []
    if count := len(law.parameters):
        assert law.spline is not None
        changes = np.array([law.spline.scaled_parameters(each) for each in law.spline.nodes])
        # The nodes lie towards the ends of each range, and so vary more than the samples do.
        spread = square_root((changes - law.parameters) / (1.5 * len(changes)) ** 0.5)
        # Offsets explain any steady error, so beside them an estimate would only drift.
        spread = spread * (not is_offset_free)
        means, spreads = [*means, law.parameters], [*spreads, spread]
        drifts.append(spread / (_NOISES.drift * steps) ** 0.5)
    offsets: Array
    biases: Array
    offsets, biases = np.zeros((law.inputs, 0)), np.zeros((len(sensors.C), 0))
    if is_offset_free:
        units = np.hypot(
            np.linalg.norm(prior.root @ law.spaces.modes[0] @ sensors.C.T, axis=0), sensors.noise
        )
        offsets, biases = directions(
            prepared.linear.nominals[0].problem, law, predictor.linear[0], sensors.C, units
        )
        spread = np.diag(np.where(offsets.any(axis=0), _NOISES.mismatch, _NOISES.bias))
        means, spreads = [*means, np.zeros(len(spread))], [*spreads, spread]
        drifts.append(spread / steps**0.5)
    prior = Belief(np.concatenate(means), scipy.linalg.block_diag(*spreads))
    output = np.pad(biases, ((0, 0), (1 + law.modes + count, 0)))
    # Readings say nothing of a limit.
    departure, is_told = None, prepared.spec.variants.enter_limits()
    exposure = np.zeros((0, law.modes)) if law.guard is None else exposure_of(law, trainee.system)
    if not law.steps and law.spline is None and not is_offset_free and usual > 0:
        lengths = law.scales.state[0][: law.modes, : law.modes] / usual
        departure = np.vstack([-law.riccati.state[0, : law.modes] @ lengths, lengths])

    def expecting(factor: float) -> Loop:
        noise, shares = _pooled(factor * errors, others)
        process = scipy.linalg.block_diag(noise, *drifts)
        fading = None if departure is None else Fading(shares, departure)
        parts = process, output, np.zeros(0), prior, residual, offsets, is_told, fading
        kalman = Filter(predictor, *parts, np.zeros((law.modes, offsets.shape[1])), exposure)
        return Loop(law, kalman, sensors)._reading(sensors)

    loops = [expecting(2**power) for power in range(prepared.spec.effort.filters)]
    return _within_limits(_cheapest(loops, prepared), prepared)


def _cheapest(loops: list[Loop], prepared: Prepared) -> Loop:
    """Try loops that expect ever larger errors of the step, while validation runs gain by that.

    Errors that persist from step to step add up, where a filter takes them to cancel.
    """

    @functools.cache
    def cost(loop: Loop) -> float:
        runs = run_with_sensors(loop, prepared, prepared.spec.family.held_back[:BATCH], 0).runs
        return float(np.nan_to_num(np.mean(runs.cost), nan=np.inf, posinf=np.inf))

    best, *others = loops
    for loop in others:
        if not cost(loop) + _NOISES.luck * abs(cost(loop)) < cost(best):
            break
        best = loop
    return best


def _pooled(errors: Array, others: Array) -> tuple[np.ndarray, np.ndarray]:
    """Find a root of two noises' sum, in whose rows they are both uncorrelated.

    Each noise is given as rows that mix to it. Also returns the first one's share of each row.
    """
    first = square_root(errors)
    mixing, root = np.linalg.qr(np.vstack([first, others]))
    shares, axes = np.linalg.eigh(mixing[: len(first)].T @ mixing[: len(first)])
    return axes.T @ root, shares.clip(0, 1)


def _prior(trainee: Trainee) -> Belief:
    sampler, size = trainee.sampler, trainee.law.modes
    ends = np.asarray(trainee.closed.policy.riccatis.state[:, -1])
    starts = sampler.family.stretched(ends[0])
    if sampler.arrivals is not None:  # A run may begin at another target.
        starts = np.vstack([np.tile(starts, (3 * len(ends), 1)), np.tile(ends, (len(starts), 1))])
    spread = np.vstack(
        [(starts - starts.mean(axis=0)) / len(starts) ** 0.5, SCATTER.jitter * sampler.jitter]
    )
    return Belief(starts.mean(axis=0)[:size], square_root(spread[:, :size]))


def _left_out(
    prepared: Prepared, trainee: Trainee, predictor: Predictor, observed: Ensemble | None
) -> tuple[Array, Array, float]:
    """Measure on full-model runs the error of the filter's step, and the state off the modes.

    Each is returned as rows that mix to its covariance. Last comes those runs' usual distance.
    """
    law = trainee.law
    sampler, problem, size = trainee.sampler, prepared.optimiser.problem, law.modes
    space, runs = unstacked(law.spaces)[0], rerun_under(prepared.linear.runs, problem, law)
    # The later runs are the Riccati law's, and are the only disturbed ones.
    runs = runs.members(
        slice(2 * BATCH if runs.disturbance is None and law.spline is None else None)
    )
    runs = observed or runs
    states = np.nan_to_num(np.asarray(runs.states, float), posinf=0, neginf=0)
    x, nodes = space.encode(states), np.arange(len(states)) % len(prepared.linear.nominals)
    parameters = np.zeros((len(x), 0))
    if law.spline is not None:
        parameters = np.array([law.spline.scaled_parameters(law.spline.nodes[i]) for i in nodes])
    steps = x.shape[1] - 1
    errors = x[:, 1:] - stepped(predictor, x[:, :-1], arrived(problem, runs.controls), parameters)
    if runs.disturbance is not None:
        assert sampler.spread is not None
        errors -= runs.disturbance @ space.duals.T @ sampler.spread[:size, :size].T
    departures = x[:, :-1] - trainee.closed.policy.riccatis.state[nodes, :steps, :size]
    distances = np.linalg.norm(departures @ law.scales.state[0][:size, :size], axis=2)
    is_kept = (distances < sampler.reach / 2) & np.isfinite(runs.totals)[:, None]
    weights = is_kept / max(is_kept.sum(), 1) ** 0.5
    missed = np.where(is_kept[..., None], (states - space.decode(x))[:, :-1], 0)
    missed = np.pad(weights[..., None] * missed, ((0, 0), (0, spare(steps)), (0, 0)))
    residual = _NOISES.residual(missed, problem.model._inner)
    usual = float(np.cbrt(weights[is_kept] ** 2 @ distances[is_kept] ** 3))
    return weights[is_kept, None] * errors[is_kept], residual, usual


def _within_limits(loop: Loop, prepared: Prepared) -> Loop:
    """Widen the guard's margin by what the filter's errors make the full model pass the limits."""
    if not prepared.linear.has_limits:
        return loop

    def measure(loop: Loop) -> np.ndarray:
        starts = prepared.spec.family.held_back[: HELD_BACK // 2]
        return run_with_sensors(loop, prepared, starts, 0).shares

    def tighten(loop: Loop, by: np.ndarray) -> Loop:
        return updated(loop, _law=loop._law.with_margin(by.max()))

    return widen(loop, measure, tighten, True, prepared.spec.monitor)
