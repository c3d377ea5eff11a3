"""Each wrapper against a closed form, and every pair of them against a dense model. No solves."""

import itertools
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpod
from jaxpod import Interval, Limits, Problem, Quadratic
from jaxpod._base.tree import stacked
from jaxpod._objective.expansion import Expansion
from jaxpod._objective.limits import Penalty
from jaxpod._objective.queue import Queue
from jaxpod._problem import system_of
from jaxpod._systems.constrained import Constrained
from jaxpod._systems.delayed import Delayed, remembering
from jaxpod._systems.following import Following, Signal
from jaxpod._systems.move_weighted import MoveWeighted
from jaxpod._systems.rate_limited import RateLimited
from jaxpod._systems.saturated import Saturated, Saturation
from jaxpod._systems.scheduled import Scheduled
from jaxpod._systems.spline import through
from jaxpod._systems.system import rollout
from jaxpod._systems.windowed import Windowed

DT, STEPS, DISCOUNT = 0.5, 6, 0.3
A, B = np.array([[0.9, 0.4], [-0.2, 1.05]]), np.array([[0.1, 0.5], [0.4, -0.2]])
START, BEFORE, REACH = np.array([1.0, -0.5]), np.array([0.3, -0.2]), np.array([0.2, 0.6])
S, CEILING, PRICE = np.array([[0.5, 0.1], [0.1, 0.2]]), 0.2, 7.0
CONTROLS = np.random.default_rng(0).uniform(-1, 1, (STEPS, 2))
DECAY = np.exp(-DISCOUNT * DT * np.arange(STEPS))


def problem(**settings):
    model, cost = jaxpod.sampled_model((A, B), dt=DT), Quadratic(0.1)
    return Problem(model, START, STEPS * DT, STEPS, Interval(-1, 1), cost, DISCOUNT, **settings)


@pytest.fixture(scope="module")
def bare():
    return system_of(problem())


def delayed(system, *delays):
    return Delayed(system, Queue(BEFORE, delays=delays))


def constrained(system):
    """It limits the first unknown plus the first input."""
    limits = problem(limits=Limits(upper=CEILING, output=lambda y, u, t: y[0] + u[0]))._limits
    return Constrained(system, Penalty(limits, np.ones((2, 1)), PRICE, np.zeros((1, 2, 1))))


def run(system):
    controls = jax.numpy.asarray(CONTROLS)
    states, _, costs = jax.jit(lambda s: rollout(s, START, lambda k, z: (controls[k], None)))(
        system
    )
    return states, costs.sum()


def exact(delays=(0, 0)):
    """The states, the controls that act, and the plain cost."""
    columns = [np.append([BEFORE[i]] * d, CONTROLS[:, i])[:STEPS] for i, d in enumerate(delays)]
    acting = np.transpose(columns)
    states = np.array(list(itertools.accumulate(acting, lambda y, u: A @ y + B @ u, initial=START)))
    return states, acting, DT * DECAY @ (np.sum(states[:-1] ** 2 + 0.1 * acting**2, axis=1))


@pytest.mark.parametrize("delays", [(0,), (2,), (0, 2), (3, 1), (9, 0)], ids=str)
def test_each_input_acts_after_its_own_delay(delays, bare):
    system, (states, acting, cost) = delayed(bare, *delays), exact(np.broadcast_to(delays, 2))
    jax.tree.map(assert_allclose, run(system), (states, cost))
    assert_allclose(system.queue.arrived(CONTROLS), acting)
    joint = np.hstack([states, system.memories(CONTROLS)])
    assert_allclose([system.arriving(*at) for at in zip(joint, CONTROLS, strict=False)], acting)
    assert_allclose(system.previous(joint[-1]).reshape(-1, 2)[-1], CONTROLS[-1])


def test_two_delays_add_up(bare):
    twice = delayed(delayed(bare, 1, 0), 1, 2)
    assert twice.delays == (2, 2)
    jax.tree.map(assert_allclose, run(twice), run(delayed(bare, 2)))


def test_a_rate_narrows_the_bounds_around_the_last_control(bare):
    system = RateLimited(delayed(bare, 2), REACH)
    z = system.step(0, system.start(START), np.array([0.9, 0.1]))[0]
    assert_allclose(system.bounds(z), [[0.7, -0.5], [1, 0.7]])


def test_a_move_is_charged_when_it_is_decided(bare):
    moves = np.diff(CONTROLS, axis=0, prepend=[BEFORE])
    added = DECAY @ np.sum(moves @ S * moves, axis=1)
    assert_allclose(run(MoveWeighted(delayed(bare, 0, 2), S))[1], exact((0, 2))[2] + added)


def test_a_constraint_sees_the_control_that_acts_whichever_way_round_it_is_wrapped(bare):
    states, acting, cost = exact((2, 0))
    added = PRICE * DECAY @ np.maximum(states[1:, 0] + acting[:, 0] - CEILING, 0) ** 2
    assert added > 1
    for system in constrained(delayed(bare, 2, 0)), delayed(constrained(bare), 2, 0):
        assert_allclose(run(system)[1], cost + added)


def test_an_infinite_horizon_ends_with_the_cost_of_going_on():
    system = system_of(problem(infinite=True, delay=[1, 0]))
    z = np.array([0.1, -0.05, 0.02, 0.03])
    after, cost = system.step(STEPS, z, -system.equilibrium.optimum.gain @ np.append(1, z))
    assert_allclose(system.terminal(z), cost + np.exp(-DISCOUNT * DT) * system.terminal(after))


WRAPPERS = {
    "delay": lambda system: delayed(system, 0, 2),
    "rate": lambda system: RateLimited(remembering(system), REACH),
    "move weight": lambda system: MoveWeighted(remembering(system), S),
    "constraint": constrained,
}


@pytest.mark.parametrize("inner, outer", list(itertools.product(WRAPPERS, repeat=2)))
def test_the_local_model_of_any_pair_is_its_steps_own(inner, outer, bare, random):
    """These steps are linear, and their costs piecewise quadratic, so it is exact."""
    system = WRAPPERS[outer](WRAPPERS[inner](bare))
    point = random.uniform(0.5, 1, 4 + system.memory)

    @jax.jit
    def both(point):
        def step(point):
            return system.step(3, point[:-2], point[-2:])

        slopes, form = jax.jacfwd(step)(point)[0].T, jax.hessian(lambda p: step(p)[1])(point) / 2
        return (step(point)[0], slopes, form), system.expand(3, point[:-2], point[-2:], np.eye(2))

    for true, ours in zip(*both(point), strict=True):
        assert_allclose(ours, true, atol=1e-12)


def test_a_field_keeps_its_rate_at_each_node_and_pays_for_asking_for_more(bare):
    """The modes are a rotation, so that the bounds are no box in the coefficients."""
    modes, reach = np.array([[0.6, 0.8], [-0.8, 0.6]]), np.array([0.2, 0.3])
    field = Expansion(np.zeros(2), modes, -np.ones(2), np.full(2, 0.4), modes, reach)
    system = Saturated(delayed(bare, 0), Saturation(field, 3 * np.eye(2)))
    last, kept = np.minimum(BEFORE @ modes, 0.4), []
    for wanted in CONTROLS @ modes:
        last = np.clip(wanted, last - reach, np.minimum(last + reach, 0.4))
        kept.append(modes @ last)
    states, _, costs = rollout(bare, START, lambda k, z: (jax.numpy.array(kept)[k], None))
    charge = 3 * DECAY @ np.sum((CONTROLS - kept) ** 2, axis=1)
    jax.tree.map(assert_allclose, run(system), (states, costs.sum() + charge))
    assert_allclose(system.memories(CONTROLS)[1:], kept)


def with_gain(gain):
    return system_of(replace(problem(), model=jaxpod.sampled_model((A, gain * B), dt=DT)))


def test_a_parameter_is_interpolated_whether_it_stays_or_follows_a_signal():
    nodes, gains = np.array([[0.5], [1.0], [2.0]]), np.linspace(0.6, 1.9, STEPS + 1)
    spline, system = through(nodes, None, 1), Scheduled.of([with_gain(p) for (p,) in nodes])
    fixed = system.at(spline.weights(np.array([[1.4]]))[0])
    jax.tree.map(assert_allclose, run(fixed), run(with_gain(1.4)))
    moving = Following(system, spline).at(Signal(spline.coordinates(gains[:, None])))
    pushes = gains[:-1, None] * CONTROLS @ B.T
    states = list(itertools.accumulate(pushes, lambda y, push: A @ y + push, initial=START))
    assert_allclose(run(moving)[0], states)


def test_a_run_is_the_same_when_its_coordinates_change_on_the_way(bare):
    turn, window = np.array([[0.6, 0.8], [-0.8, 0.6]]), np.arange(STEPS + 1) // 4
    turned = jaxpod.sampled_model((turn @ A @ turn.T, turn @ B), dt=DT)
    changes = np.array([[np.eye(2), turn.T], [turn, np.eye(2)]])
    both = stacked([bare, system_of(replace(problem(), model=turned))])
    (states, cost), (true, _, true_cost) = run(Windowed(bare, both, changes, window)), exact()
    assert_allclose(states, np.where(window[:, None], true @ turn.T, true))
    assert_allclose(cost, true_cost)
