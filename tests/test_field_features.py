"""A field of controls with each of the other features, against a dense quadratic programme."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from helpers import approx
from in_c import Exported, needs_compiler

import jaxpod
from jaxpod import Interval, Limits, Problem, Quadratic, Region, simulate

SIZE, INPUTS, STEPS, DT, PRICE, BOUND = 16, 10, 8, 0.125, 0.05, 0.8
X = (np.arange(SIZE) + 0.5) / SIZE
B, MEAN = np.eye(SIZE, INPUTS), np.ones(SIZE) / SIZE
SHAPES = np.cos(np.pi * np.outer([0, 1, 2], X))
STARTS = np.random.default_rng(0).uniform(-0.5, 0.5, (260, 3)) @ SHAPES


class Rod(NamedTuple):
    """A rod that loses heat, and is heated or cooled along its first part."""

    rate: float = np.inf
    move_weight: float = 0.0
    delay: int = 0
    lowest: float = -np.inf  # of the temperature at the first node
    infinite: bool = False
    mean: float | None = None  # the target for the mean temperature, in place of zero everywhere
    loss: float = 0.5

    @property
    def A(self):
        slopes = np.diff(np.eye(SIZE), axis=0) * SIZE
        return -0.05 * slopes.T @ slopes - self.loss * np.eye(SIZE)

    @property
    def problem(self):
        model = jaxpod.linear_model(self.A, B, weight=np.eye(SIZE) / SIZE, input_weight=1 / SIZE)
        aim = {} if self.mean is None else {"output": MEAN, "target": [self.mean]}
        cost = Quadratic(PRICE, move_weight=self.move_weight, **aim)
        limits = Limits(self.lowest, output=np.eye(SIZE)[0])
        settings = {"infinite": self.infinite, "limits": limits, "delay": self.delay}
        controls = Interval(-BOUND, BOUND, self.rate)
        return Problem(model, STARTS[0], STEPS * DT, STEPS, controls, cost, **settings)

    @property
    def hold(self):
        """The least field that keeps the mean at its target."""
        gains = -MEAN @ np.linalg.solve(self.A, B)
        return self.infinite * (self.mean or 0) * gains / (gains @ gains)

    def optimum(self, start):
        """By Gauss's rule on the exact steps. If infinite, `hold` follows two more horizons."""
        free, steps = STEPS * (1 + 2 * self.infinite), STEPS * (1 + 15 * self.infinite)
        count, rows, firsts = free * INPUTS, [], []
        decided = [*np.eye(count, 1 + count, 1).reshape(free, INPUTS, -1)]
        hold, none = np.outer(self.hold, np.eye(1, 1 + count)), np.zeros((INPUTS, 1 + count))
        moves = np.vstack(np.diff([none, *decided], axis=0))
        points, weights = np.polynomial.legendre.leggauss(5)
        whole = np.block([[self.A, B], [np.zeros((INPUTS, SIZE + INPUTS))]])
        flows = [scipy.linalg.expm(DT * s * whole)[:SIZE] for s in [*(points + 1) / 2, 1]]
        y = np.outer(start, np.eye(1, 1 + count))
        for u in ([none] * self.delay + decided + [hold] * steps)[:steps]:
            *inner, y = (flow @ np.vstack([y, u]) for flow in flows)
            for weight, each in zip(weights, inner, strict=True):
                error = each / SIZE**0.5
                if self.mean is not None:
                    error = MEAN @ each - self.mean * np.eye(1, 1 + count)
                rows.append((DT * weight / 2) ** 0.5 * error)
            rows.append((DT * PRICE / SIZE) ** 0.5 * (u - hold))
            firsts.append(y[0])
        rows = np.vstack([*rows, (self.move_weight / SIZE) ** 0.5 * moves])
        form, firsts, constraints = 1e3 * rows.T @ rows, np.array(firsts), []
        if self.rate < np.inf:
            reach = self.rate * DT
            constraints += [scipy.optimize.LinearConstraint(moves[:, 1:], -reach, reach)]
        if self.lowest > -np.inf:
            lowest = self.lowest - firsts[:, 0]
            constraints += [scipy.optimize.LinearConstraint(firsts[:, 1:], lowest)]

        def cost(u):
            slopes = form @ np.append(1, u)
            return slopes @ np.append(1, u), 2 * slopes[1:]

        options = {"bounds": [(-BOUND, BOUND)] * count, "constraints": constraints, "tol": 1e-9}
        found = scipy.optimize.minimize(cost, np.zeros(count), jac=True, method="SLSQP", **options)
        return found.fun / 1e3


WARM = 0.35 + 0.1 * STARTS + 0.5 * X  # To cool the far end is to chill the near one.
RODS = {
    "rate": (Rod(rate=1.5), STARTS),
    "move weight": (Rod(move_weight=0.02), STARTS),
    "delay": (Rod(delay=2), STARTS),
    "limits": (Rod(lowest=0.1, mean=0.0), WARM),
    "infinite": (Rod(infinite=True, mean=0.2), STARTS),
}


@pytest.mark.parametrize("name", RODS)
def test_the_optimum_is_the_quadratic_programmes(name):
    rod, starts = RODS[name]
    run, optimum = jaxpod.open_loop(rod.problem, starts[1]), rod.optimum(starts[1])
    assert run.cost == approx(optimum, 5e-4)
    assert abs(Rod(mean=rod.mean).optimum(starts[1]) / optimum - 1) > 0.01  # The feature matters.
    assert abs(np.diff(run.controls, axis=0, prepend=0)).max() <= rod.rate * DT + 1e-12


@pytest.mark.long
@pytest.mark.parametrize("name", RODS)
def test_a_law_is_near_that_optimum_and_its_report_says_so(name):
    (rod, starts), problem = RODS[name], RODS[name][0].problem
    most = 5e-3 if name == "limits" else 2e-3  # A margin has a price.
    law = jaxpod.solve(problem, Region(starts[4:]))
    runs = [simulate(problem, law, start) for start in starts[:4]]
    gap = sum(run.cost for run in runs) / sum(map(rod.optimum, starts[:4])) - 1
    assert abs(gap) < most and law.report.gap == approx(gap, abs=most)
    for run in runs:
        assert abs(np.diff(run.controls, axis=0, prepend=0)).max() <= rod.rate * DT + 1e-12
        assert run.states[1:, 0].min() > rod.lowest - 5e-4


def test_the_rest_is_held_by_the_least_field():
    rod = Rod(infinite=True, mean=0.2)
    assert rod.problem._equilibrium.control == approx(rod.hold, 1e-6)
    assert MEAN @ rod.problem._equilibrium.state == approx(0.2, 1e-6)


def test_where_the_least_field_passes_a_bound_the_other_nodes_make_up_for_it():
    rod = Rod(infinite=True, mean=0.97 * BOUND * INPUTS / SIZE / 0.5)
    model, output = rod.problem.model, np.eye(SIZE)[0]
    gains = -output @ np.linalg.solve(rod.A, B)
    cost = Quadratic(PRICE, target=[0.9 * BOUND * gains.sum()], output=output)
    problem = Problem(model, 0.0, 1.0, 4, Interval(-BOUND, BOUND), cost, infinite=True)
    level = scipy.optimize.brentq(
        lambda c: gains @ np.minimum(c * gains, BOUND) - cost.target[0], 0, 99
    )
    assert problem._equilibrium.control == approx(np.minimum(level * gains, BOUND), 1e-5)
    assert 1 < np.sum(problem._equilibrium.control == BOUND) < INPUTS


def test_a_nonlinear_plate_with_many_inputs_rests_on_its_target():
    plate = jaxpod.allen_cahn(((0, 1), (0, 1)), 1 / 32, 0.05, field=True)
    target = 0.5 * np.cos(np.pi * plate.nodes).prod(axis=0)
    problem = Problem(
        plate, target, 1.0, 2, Interval(-1, 1), Quadratic(0.1, target=target), infinite=True
    )
    run = simulate(problem, problem._equilibrium.control)
    assert run.states[-1] == approx(target, abs=1e-6) and abs(run.cost) < 1e-10


@pytest.mark.parametrize(
    "cost, cause",
    [
        (Quadratic(PRICE, target=np.sin(9 * X)), "No field within the bounds"),
        (Quadratic(PRICE, target=[9.0], output=MEAN), "No field within the bounds"),
        (Quadratic(0.0), "positive control_weight"),
        (jaxpod.Cost(lambda y, u, t: y @ y + u @ u), "needs a Quadratic"),
    ],
)
def test_a_rest_that_cannot_be_had_is_named(cost, cause):
    with pytest.raises(ValueError, match=cause):
        problem = Problem(Rod().problem.model, 0.0, 1.0, 4, Interval(-1, 1), cost, infinite=True)
        jaxpod.solve(problem)


@pytest.mark.long
@needs_compiler
def test_a_loop_with_a_set_point_a_parameter_a_rate_and_a_delay_saved_and_in_c(tmp_path, random):
    rod = Rod(rate=2.0, delay=1, mean=0.0)
    method = Region(STARTS[4:], targets=np.c_[-0.2:0.2:3j], parameters=np.c_[0.2:0.8:3j])
    sensors = jaxpod.Sensors(np.eye(SIZE)[::3], 1e-4)
    loop = jaxpod.solve(lambda p: rod._replace(loss=p[0]).problem, method, sensors=sensors)
    assert loop.report.gap < 3e-3
    rod, loop = rod._replace(mean=0.13, loss=0.7), loop.aim([0.13]).at([0.7])
    runs = [simulate(rod.problem, loop, start) for start in STARTS[:4]]
    assert sum(run.cost for run in runs) == approx(sum(map(rod.optimum, STARTS[:4])), 0.01)

    jaxpod.save(loop, tmp_path / "loop.npz")
    saved, code, run = jaxpod.load(tmp_path / "loop.npz"), Exported(loop, tmp_path), runs[0]
    for found in jax.lax.scan(saved.step, saved.start(), run.readings)[1], code.run(run.readings):
        np.testing.assert_allclose(found, run.controls, atol=1e-7)
    at = STARTS[0], 0.3, run.controls[1:2]
    expected = loop.controller.aim([-0.1])(*at)
    np.testing.assert_allclose(code.call("control_at", *at, [-0.1, 0.7]), expected, atol=1e-7)
    assert jnp.abs(expected - run.controls[1]).max() == approx(rod.rate * DT)


@pytest.mark.long
@jax.enable_x64(False)
def test_a_warm_rod_in_kelvin_comes_to_rest_in_single_precision():
    rod, scale = Rod(), 3e3
    model = jaxpod.semilinear_model(
        rod.A / 60, np.eye(SIZE) / scale, lambda T: 293 * rod.loss / 60 + 0 * T, input_weight=1.0
    )
    controls, cost = Interval(0, 2000, 20, 300), Quadratic(1e-4, target=320 + 0 * X)
    problem = Problem(model, 315.0, 240.0, 8, controls, cost, infinite=True)
    law = jaxpod.solve(problem, Region(320 + 8 * STARTS[4:]))
    assert jaxpod.assess(problem, law, 320 + 8 * STARTS[:4]).gap < 2e-3


def twins(kind):
    """A field, and the same inputs taken one by one, which share no reduction or optimiser."""
    A, pushes, parts, starts = Rod().A, B, {"weight": np.eye(SIZE) / SIZE}, STARTS
    aim, price = {}, PRICE
    if kind == "constraint":  # The mean is held at zero.
        parts["constraint"], starts = MEAN[None], STARTS - (STARTS @ MEAN)[:, None]
    elif kind == "singular mass":  # The last node has no capacity.
        parts["mass"] = np.diag(1.0 * (np.arange(SIZE) < SIZE - 1))
        starts = np.c_[STARTS[:, :-1], -STARTS[:, :-1] @ A[-1, :-1] / A[-1, -1]]
    else:
        price = PRICE if kind == "feedthrough" else 10 * PRICE
        direct = np.cos(np.arange(2 * INPUTS)).reshape(2, -1) / INPUTS
        aim = {"output": SHAPES[:2] / SIZE, "feedthrough": direct, "target": [0.1, -0.1]}
    models = (jaxpod.linear_model(A, pushes, input_weight=w, **parts) for w in (1 / SIZE, None))
    costs = Quadratic(price, **aim), Quadratic(price / SIZE, **aim)
    box = Interval(-BOUND, BOUND)
    return starts, *(
        Problem(model, starts[0], STEPS * DT, STEPS, box, cost)
        for model, cost in zip(models, costs, strict=True)
    )


@pytest.mark.long
@pytest.mark.parametrize(
    "kind",
    [
        "constraint",
        "singular mass",
        "dear feedthrough",
        pytest.param(
            "feedthrough",
            marks=pytest.mark.xfail(
                strict=False, reason="With a cheap control the rounds may stall."
            ),
        ),
    ],
)
def test_a_field_does_what_its_inputs_would_one_by_one(kind):
    starts, field, lumped = twins(kind)
    targets = np.c_[0:0.2:5j, 0:-0.2:5j] if "feedthrough" in kind else None
    law = jaxpod.solve(field, Region(starts[3:], targets=targets))
    costs = [(simulate(field, law, y).cost, jaxpod.open_loop(lumped, y).cost) for y in starts[:3]]
    ours, least = np.sum(costs, axis=0)
    assert ours == approx(least, 3e-3)


def test_a_field_in_an_algebraic_equation_is_refused():
    with pytest.raises(ValueError, match="may not enter an algebraic equation"):
        jaxpod.linear_model(-np.eye(3), np.eye(3), np.diag([1, 1, 0]), input_weight=1.0)
