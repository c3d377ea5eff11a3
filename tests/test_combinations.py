"""Small problems with combinations of features, each held against a convex solver.

Set COMBINATIONS to draw that many at random, in place of the few that together have every pair.
"""

import os
import warnings
from itertools import combinations
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from in_c import Exported, needs_compiler

import jaxpod
from jaxpod import Finite, Interval, Limits, Problem, Quadratic, Region, Sensors
from jaxpod._base.tree import updated

# Together these have every pair that can be had, which a test confirms.
COVERING = [
    "rate, late sensors, limits, targets, delay, preview",
    "infinite, move weight, parameters, limits, targets, delay",
    "move weight, parameters, rate, late sensors, field, offset, delay, preview",
    "move weight, parameters, late sensors, delay, preview, offset, finite",
    "limits, offset",
    "limits, field",
]
FEATURES = sorted({"sensors", *", ".join(COVERING).split(", ")})
NEEDS = {"late sensors": {"sensors"}, "offset": {"sensors", "infinite"}, "preview": {"targets"}}
NOT_FINITE = {"rate", "limits", "field"}
DT, STEPS, BOUND, REACH, FASTEST, PRICE, MOVE = 0.25, 12, 1.5, 0.9, 0.7, 0.1, 0.02
SEEDS = range(int(os.getenv("COMBINATIONS", len(COVERING))))


def steps_to(levels, when):
    """Signals that step from zero to each level."""
    return (np.c_[levels] * (np.arange(STEPS + 1) >= np.c_[when]))[..., None]


class Drawn(NamedTuple):
    """A mass on a spring. Its set-point may vary, and its gain with its limit."""

    features: set
    A: np.ndarray

    @classmethod
    def of(cls, seed):
        random = np.random.default_rng(seed)
        features = {name for name in FEATURES if random.random() < 0.5}
        if "COMBINATIONS" not in os.environ:
            features = set(COVERING[seed].split(", "))
        features = features.union(*(NEEDS.get(name, ()) for name in features))
        features -= {"finite"} if features & NOT_FINITE else set()
        return cls(features, np.eye(2) + DT * np.array([[0, 1], random.uniform(-0.6, 0, 2)]))

    def problem(self, p=(1.0,), target=0.0):
        has, B = self.features.__contains__, DT * jnp.array([[0], [p[0]]])
        model = jaxpod.sampled_model((self.A, B), dt=DT)
        if has("field"):  # No constructor gives a sampled field whose gain is traced.
            model = jaxpod.linear_model(self.A, [[0], [DT]], input_weight=1.0)
            model = updated(model, dt=np.float64(DT), _B=updated(model._B, values=B[1]))
        controls = Interval(-BOUND, BOUND, REACH / DT if has("rate") else np.inf)
        controls = Finite(np.linspace(-BOUND, BOUND, 61)) if has("finite") else controls
        limits = Limits(-FASTEST * p[0], FASTEST * p[0], [0, 1]) if has("limits") else None
        cost = Quadratic(
            PRICE, target=[target], output=[1, 0], move_weight=MOVE * has("move weight")
        )
        settings = {"infinite": has("infinite"), "limits": limits, "delay": int(has("delay"))}
        return Problem(model, [1, 0], STEPS * DT, STEPS, controls, cost, **settings)

    def optimum(self, start, gain, target):
        """By SLSQP on the quadratic programme. Five horizons stand for an infinite one."""
        has = self.features.__contains__
        steps = STEPS * (5 if has("infinite") else 1)
        target = np.pad(np.ravel(target), (0, steps), "edge")[:steps]
        held = -has("infinite") * self.A[1, 0] / DT * target / gain
        states = [np.c_[start, np.zeros((2, steps))]]
        acting = np.pad(np.eye(steps, k=-has("delay")), ((0, 0), (1, 0)))
        for u in acting:
            states.append(self.A @ states[-1] + DT * gain * np.outer([0, 1], u))
        positions, speeds = np.transpose(states, (1, 0, 2))
        rows = np.vstack([positions[:-1], PRICE**0.5 * acting])
        rows[:, 0] -= np.append(target, PRICE**0.5 * held)
        moves = np.eye(steps) - np.eye(steps, k=-1)
        weight = MOVE * has("move weight") / DT
        rows = np.vstack([rows, weight**0.5 * np.pad(moves, ((0, 0), (1, 0)))])
        sides = -FASTEST * gain - speeds[1:, 0], FASTEST * gain - speeds[1:, 0]
        constraints = [scipy.optimize.LinearConstraint(moves, -REACH, REACH)] * has("rate")
        constraints += [scipy.optimize.LinearConstraint(speeds[1:, 1:], *sides)] * has("limits")

        def cost(u):
            errors = rows @ np.append(1, u)
            return DT * errors @ errors, 2 * DT * errors @ rows[:, 1:]

        options = {"bounds": [(-BOUND, BOUND)] * steps, "constraints": constraints, "tol": 1e-12}
        return scipy.optimize.minimize(
            cost, np.zeros(steps), jac=True, method="SLSQP", **options
        ).fun


def test_the_draws_have_every_pair_of_features():
    drawn = [Drawn.of(seed).features for seed in SEEDS]
    pairs = set(map(frozenset, combinations(FEATURES, 2)))
    missing = {pair for pair in pairs if not any(pair <= each for each in drawn)}
    assert len(FEATURES) == 13 and missing == {frozenset(["finite", x]) for x in NOT_FINITE}


@pytest.mark.long
@needs_compiler
@pytest.mark.parametrize("seed", SEEDS)
def test_a_law_is_near_the_optimum_as_its_report_says_and_the_same_in_c(seed, tmp_path):
    drawn, random = Drawn.of(seed), np.random.default_rng(seed)
    has, starts = drawn.features.__contains__, random.uniform([-1.5, -0.3], [1.5, 0.3], (264, 2))
    targets = random.uniform(-0.4, 0.4, (32, 1)) if has("targets") else None
    method = Region(
        starts[8:],
        targets=steps_to(targets, random.integers(0, 5, 32)) if has("preview") else targets,
        ahead=4 * has("preview"),
        offset_free=has("offset"),
        parameters=random.uniform(0.8, 1.2, (32, 1)) if has("parameters") else None,
    )
    sensors = Sensors(np.eye(2), 5e-4, delay=int(has("late sensors"))) if has("sensors") else None
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        found = jaxpod.solve(
            drawn.problem if has("parameters") else drawn.problem(), method, sensors=sensors
        )
    report, gain, target = found.report, 1 + 0.1 * has("parameters"), 0.25 * has("targets")
    found = found.at([gain]) if has("parameters") else found
    found = found.aim([target]) if has("targets") else found
    problem, law = drawn.problem([gain], target), found.controller if sensors else found

    signal = steps_to([target], [3])[0] if has("preview") else None
    verdict = jaxpod.assess(problem, law, starts[:8], targets=signal)
    optima = [
        drawn.optimum(start, gain, target if signal is None else signal) for start in starts[:8]
    ]
    print(drawn.features, verdict, report.gap, [str(each.message) for each in doubts])
    np.testing.assert_allclose(verdict.optima, optima, rtol=2e-3, atol=1e-5)
    assert verdict.gap < (0.03 if doubts else 0.01) and not verdict.inadmissible
    assert verdict.gap < 3 * (report.gap + report.gap_error) + 1e-3
    assert report.gap < 3 * max(verdict.gaps.max(), 0) + 1e-3
    assert not has("limits") or verdict.excess.max() <= report.excess + 2e-3

    run, code = jaxpod.simulate(problem, found, starts[0]), Exported(found, tmp_path)
    if sensors:
        np.testing.assert_allclose(code.run(run.readings), run.controls, atol=1e-7)
    else:
        for k in range(1, STEPS):
            previous = [run.controls[k - 1]] * any(map(has, ("rate", "move weight", "delay")))
            u = code.call("control", run.states[k], k * DT, *previous)
            np.testing.assert_allclose(u, run.controls[k], atol=1e-7)
