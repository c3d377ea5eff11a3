"""Judging a loop on the full model: what the sensors cost, and whether it is stable."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
import scipy.linalg

from ..._base.compiling import compiled
from ..._base.tree import Array
from ..._objective.controls import bounds
from ..._problem import discretise
from ..._simulation.simulate import run_plant
from ..._steady.riccati import linearised
from ..._steady.steady import round_off
from ..._stepping.plant import Plant
from ..law import Solution
from ..region import audit
from ..region.closed_loop import CHECKED
from ..region.design import Design
from ..region.nominal import Nominal
from .kalman import Filter
from .loop import Loop, run_loop
from .motion import step_matrices

_BLIND = 1e-6  # a mode that shows in the readings by less than this share is lost in any noise
_NEUTRAL = 1e-6  # growth in a step that is round-off, as that of a conserved mass is
_DEAR = 3  # times the cost with the whole state: a first guess that is wrong can alone double it


def audited(loop: Loop, design: Design) -> Solution:
    """Add to the law's own report what the loop does with its sensors."""
    law, report, doubts, _ = audit.audited(design)
    assert report is not None
    plant, family = discretise(design.optimiser.problem), design.spec.family
    pushes = family.pushes(CHECKED, plant.steps, [design.spec.seed, 9])
    costs = np.asarray(_costs(plant, loop, family.held_back[:CHECKED], pushes), float)
    costs = np.where(np.isfinite(costs), costs, np.inf)
    sensed, whole = costs[:, np.isfinite(costs[1]) | np.isinf(costs[1]).all()].mean(axis=1)
    report = dataclasses.replace(
        report, cost_with_sensors=float(sensed), cost_with_state=float(whole)
    )
    A, B = _at_the_end(plant, design.nominals[0])
    doubts += _blind_spots(A, np.asarray(loop.sensors.C), float(plant.dt))
    if not loop._law.steps:
        rate = _slowest_rate(loop, A, B) / float(plant.dt)
        report = dataclasses.replace(report, slowest_rate=rate)
        if not rate < 0:
            doubts.append(
                f"The reduced design destabilises the full model, or leaves it unstable: with the "
                f"filter, the closed loop grows at the rate {rate:.3g}. Raise Region's `modes`."
            )
    doubts += _dearness(sensed, whole, design.training.unit)
    return Solution(law, report, doubts, loop)


def _dearness(sensed: float, whole: float, unit: float) -> Iterator[str]:
    if not sensed <= _DEAR * abs(whole) + unit:
        yield (
            f"From held-back starts the loop costs {sensed:.4g} with these sensors, and "
            f"{whole:.4g} with the whole state. Add or move sensors, or raise Region's `modes`."
        )


@compiled()
def _costs(plant: Plant, loop: Loop, starts: Array, pushes: Array | None) -> tuple[Array, Array]:
    def both(start: Array, push: Array | None, seed: Array) -> tuple[Array, Array]:
        sensed = run_loop(plant, loop, start, push, seed)
        return sensed.cost, run_plant(plant, loop._law, start, push).cost

    return jax.vmap(both)(starts, pushes, np.arange(len(starts)))


def _at_the_end(plant: Plant, nominal: Nominal) -> list[np.ndarray]:
    """Linearise the full model's step where the nominal run ends."""
    y = nominal.states[-1]
    u = np.clip(-nominal.gains[-1, :, 0], *bounds(plant.controls))
    return np.split(linearised(plant, 0, y, u).motion[1:, 1:], [len(y)], axis=1)


def _blind_spots(A: np.ndarray, C: np.ndarray, dt: float) -> Iterator[str]:
    """Apply Hautus's test for unseen modes, within the unstable subspace."""
    T, Z, count = scipy.linalg.schur(A, "complex", sort=lambda growth: abs(growth) > 1 + _NEUTRAL)
    lengths = np.linalg.norm(C, axis=1, keepdims=True)
    T, seen = T[:count, :count], C / np.where(lengths > 0, lengths, 1) @ Z[:, :count]
    for growth in sorted(T.diagonal(), key=abs, reverse=True):
        test = np.vstack([(T - growth * np.eye(count)) / abs(np.log(growth)), seen])
        if scipy.linalg.svdvals(test)[-1] < max(_BLIND, round_off()):
            yield (
                f"The sensors cannot see an unstable mode, which grows at the rate "
                f"{np.log(abs(growth)) / dt:.3g}. Move a sensor to where that mode is large."
            )
            return


def _steady_gain(kalman: Filter, F: np.ndarray, noise: Array) -> np.ndarray:
    """Solve the filter's Riccati equation. If a mode is unseen there is no gain that holds it."""
    H, Q = kalman.output[:, 1:], kalman.process.T @ kalman.process
    # In units of what each sensor reads of the process noise, besides its own.
    variances = noise**2 + kalman.unmodelled
    units = np.sqrt(variances + np.sum(H @ Q * H, axis=1)) + 1e-300
    H, R, size = H / units[:, None], np.diag(variances / units**2), np.trace(Q) or 1.0
    try:
        P = size * scipy.linalg.solve_discrete_are(F.T, H.T * size**0.5, Q / size, R)
    except (np.linalg.LinAlgError, ValueError):
        P = Q
    return P @ H.T @ np.linalg.pinv(H @ P @ H.T + R, hermitian=True) / units


def _slowest_rate(loop: Loop, A: np.ndarray, B: np.ndarray) -> float:
    """Give the growth in a step of the full model at rest, under the law and its steady filter."""
    law, kalman, delay = loop._law, loop._filter, loop.sensors.delay
    rest = law.riccati.state, -law.riccati.gain[:, :, 0]
    F, G = np.split(
        np.asarray(step_matrices(kalman.motion, *rest), float)[0, :, 1:], [law.modes], axis=1
    )
    H, K = kalman.output[:, 1:], law.riccati.gain[0, :, 1:]
    L = _steady_gain(kalman, F, loop.sensors.noise)
    kept = np.eye(len(F)) - L @ H
    # The loop's state is the plant's as the reading shows it, the belief, and the controls since.
    inputs = len(K)
    y, x, queue = np.split(np.eye(len(A) + len(F) + delay * inputs), [len(A), len(A) + len(F)])
    x = estimate = kept @ x + L @ loop.sensors.C @ y
    for u in queue.reshape(delay, inputs, y.shape[1]):
        estimate = F @ estimate + G @ u
    queue = np.vstack([queue, -K @ estimate])
    closed = np.vstack([A @ y + B @ queue[:inputs], F @ x + G @ queue[:inputs], queue[inputs:]])
    return float(np.log(max(abs(np.linalg.eigvals(closed)).max(), 1e-300)))
