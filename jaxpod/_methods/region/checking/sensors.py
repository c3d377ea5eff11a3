"""Judging a loop on the full model: what the sensors cost, and whether it is stable."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg

from ...._base.compiling import compiled
from ...._base.tree import Array
from ...._laws.family import BATCH
from ...._laws.kalman import Filter
from ...._laws.loop import Loop
from ...._laws.report import NOTICEABLE, Report
from ...._objective.controls import bounds
from ...._operators import matrices
from ...._optimiser.constrained import KEPT
from ...._problem import discretise
from ...._steady.riccati import linearised
from ...._steady.tangent import round_off
from ...._systems.system import Bare
from ..preparation.projection import Prepared
from ..testing.sensed import run_with_sensors
from ..testing.trials import run_trials
from ..training.trainee import Trainee
from .failures import Excess
from .stability import slowest_rate


class Tolerances(NamedTuple):
    """What is to be expected of any loop, and so is no cause for a warning."""

    cost: float = 3.0  # times that with the whole state: a wrong first guess can alone double it
    estimate: float = 0.75  # of a parameter's spread: a larger error is hardly better than none
    round_off: float = 1e-6  # of a mode's growth in a step, and of its share in the readings


def with_sensors(
    prepared: Prepared, loop: Loop, excess: Excess
) -> tuple[dict[str, Any], list[str]]:
    """Give the report's fields for what the loop does with its sensors, and any doubts of that."""
    problem = prepared.optimiser.problem
    has_parameters, doubts = len(loop._law.parameters) > 0, []
    starts = prepared.spec.tests[: None if has_parameters or problem._limits else BATCH]
    runs, errors, shares = run_with_sensors(loop, prepared, starts, 1)
    costs = np.array([runs.cost, run_trials(prepared, loop._law, starts, 1).totals], float)
    costs = np.where(np.isfinite(costs), costs, np.inf)
    sensed, whole = costs[:, np.isfinite(costs[1]) | np.isinf(costs[1]).all()].mean(axis=1)
    found: dict = {"cost_with_sensors": float(sensed), "cost_with_state": float(whole)}
    if has_parameters:
        spreads = np.linalg.norm(loop._filter.prior.root, axis=0)[loop._law.modes :]
        allowed = Tolerances().estimate * spreads[: errors.shape[1]] + Tolerances().round_off
        found["untold"] = np.flatnonzero(np.sqrt(np.nanmean(errors**2, axis=0)) > allowed)
    if runs.excess is not None and not excess.forced:
        found["excess"] = float(np.nanmax(runs.excess, initial=0))
        share = np.mean(shares > KEPT)
        if share > NOTICEABLE:  # Noise is bound to pass a limit now and then.
            doubts.append(
                f"With these sensors a limit is passed at {share:.1%} of the steps, by up to "
                f"{found['excess']:.3g}. Add or move sensors, or tighten the limit."
            )
    A, B = _at_the_end(prepared)
    units = np.sqrt(matrices.diagonal(problem.model._inner))
    dt = float(problem.horizon) / problem.steps
    doubts += _blind_spots(A * np.outer(units, 1 / units), np.asarray(loop.sensors.C) / units, dt)
    if not loop._law.steps:
        found["slowest_rate"] = slowest_rate(_closed_loop(loop, A, B), problem, 2)
    return found, doubts


def doubts_of_loop(trainee: Trainee, report: Report) -> Iterator[str]:
    """Give the reasons in a loop's report not to trust it."""
    sensed, whole, rate = report.cost_with_sensors, report.cost_with_state, report.slowest_rate
    if sensed is None or whole is None:
        return
    if rate is not None and not rate < 0:
        yield (
            f"The reduced design destabilises the full model, or leaves it unstable: with the "
            f"filter, the closed loop grows at the rate {rate:.3g}. Raise Region's `modes`."
        )
    if not sensed <= Tolerances().cost * abs(whole) + trainee.training.best.unit:
        yield (
            f"From test starts the loop costs {sensed:.4g} with these sensors, and "
            f"{whole:.4g} with the whole state. Add or move sensors, or raise Region's `modes`."
        )


def _at_the_end(prepared: Prepared) -> list[np.ndarray]:
    """Linearise the full model's step where the nominal run ends."""
    plant, nominal = discretise(prepared.optimiser.problem), prepared.linear.nominals[0]
    y, u = nominal.path[-1], np.clip(-nominal.gains[-1, :, 0], *bounds(plant.controls))
    return np.split(linearised(Bare(plant), 0, y, u).dynamics[1:, 1:], [len(y)], axis=1)


def _blind_spots(A: np.ndarray, C: np.ndarray, dt: float) -> Iterator[str]:
    """Apply Hautus's test for unseen modes, within the unstable subspace."""
    T, Z, count = scipy.linalg.schur(
        A, "complex", sort=lambda growth: abs(growth) > 1 + Tolerances().round_off
    )
    lengths = np.linalg.norm(C, axis=1, keepdims=True)
    T, seen = T[:count, :count], C / np.where(lengths > 0, lengths, 1) @ Z[:, :count]
    for growth in sorted(T.diagonal(), key=abs, reverse=True):
        test = np.vstack([(T - growth * np.eye(count)) / abs(np.log(growth)), seen])
        if scipy.linalg.svdvals(test)[-1] < max(Tolerances().round_off, round_off()):
            yield (
                f"The sensors cannot see an unstable mode, which grows at the rate "
                f"{np.log(abs(growth)) / dt:.3g}. Move a sensor to where that mode is large."
            )
            return


def _closed_loop(loop: Loop, A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Give the step of the full model at equilibrium, under the law and its steady filter.

    Any parameters are taken to be known.
    """
    law, kalman, delay, inputs = loop._law, loop._filter, loop.sensors.delay, loop._law.inputs
    size, count = law.modes, len(law.parameters)
    equilibrium = np.concatenate([law.riccati.state[0, :size], kalman.prior.mean[size:]])
    F, G = (
        np.asarray(each, float) for each in _slopes(kalman, equilibrium, -law.riccati.gain[0, :, 0])
    )
    kept = np.delete(np.arange(len(F)), np.s_[size : size + count])
    F, G, H = F[np.ix_(kept, kept)], G[kept], kalman.output[:, 1 + kept]
    variances = loop.sensors.noise**2 + kalman.unmodelled
    L = _steady_gain(F, H, kalman.steady_process_root[:, kept], variances)
    K, carried = np.split(law.riccati.gain[0, :, 1:], [size], axis=1)
    carried = carried if law.remembers else np.zeros((inputs, inputs))
    K = np.hstack(
        [K, (np.eye(inputs) + carried.reshape(inputs, -1, inputs).sum(axis=1)) @ kalman.offsets]
    )
    # The loop's state is the plant's as the reading shows it, the belief, and the latest controls.
    y, x, queue = np.split(
        np.eye(len(A) + len(F) + (delay + 1 + law.delay) * inputs), [len(A), len(A) + len(F)]
    )
    x = estimate = x + L @ (loop.sensors.C @ y - H @ x)
    waits = np.broadcast_to(law.moves.delays if law.moves else 0, inputs)
    acting = (law.delay - waits) * inputs + np.arange(inputs)  # its rows at the head of a queue
    for step in range(1, 1 + delay):
        estimate = F @ estimate + G @ queue[step * inputs + acting]
    queue = np.vstack([queue[inputs:], -K @ estimate - carried @ queue[-len(carried.T) :]])
    return np.vstack([A @ y + B @ queue[acting], F @ x + G @ queue[acting], queue])


@compiled()
def _slopes(kalman: Filter, state: Array, u: Array) -> tuple[Array, Array]:
    return jax.jacfwd(lambda state, u: kalman.moved(0, state, u), (0, 1))(state, u)


def _steady_gain(F: np.ndarray, H: Array, process: Array, variances: Array) -> np.ndarray:
    """Solve the filter's Riccati equation. If a growing mode is unseen, no gain holds it."""
    # In units of the process noise, and of what each sensor reads of that and of its own.
    sizes = np.linalg.norm(process, axis=0)
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    F, H, Q = F * np.outer(1 / sizes, sizes), H * sizes, (process / sizes).T @ (process / sizes)
    units = np.sqrt(variances + np.sum(H @ Q * H, axis=1)) + 1e-300
    H, R = H / units[:, None], np.diag(variances / units**2)
    try:
        P = scipy.linalg.solve_discrete_are(F.T, H.T, Q, R)
    except (np.linalg.LinAlgError, ValueError):  # Some mode is unseen. Discounting hides it.
        shrink = 1.001 * max(abs(np.linalg.eigvals(F)).max(), 1)
        P = scipy.linalg.solve_discrete_are(F.T / shrink, H.T, Q, R + 1e-12 * np.eye(len(R)))
    return sizes[:, None] * (P @ H.T @ np.linalg.pinv(H @ P @ H.T + R, hermitian=True)) / units
