"""Each wrapper of a policy against a closed form. No solves."""

import jax
import numpy as np
import pytest
from helpers import ROOT
from numpy.testing import assert_allclose

import jaxpod
from jaxpod import Finite, Interval
from jaxpod._base import network
from jaxpod._base.tree import stacked, updated
from jaxpod._export import source
from jaxpod._export.layers import of_layer
from jaxpod._export.parts import Part
from jaxpod._files.saved.policy import of_policy
from jaxpod._objective.controls import Moves
from jaxpod._policies.formulas import Riccati, Scales, Schedule
from jaxpod._policies.guarded import WEAK, Guard, Guarded, Predictor
from jaxpod._policies.offset import Cancelling
from jaxpod._policies.policy import Corrected
from jaxpod._policies.previewing import Preview, Previewing
from jaxpod._policies.remembering import Remembering
from jaxpod._policies.rounded import Rounded
from jaxpod._policies.scheduled import GainScheduled
from jaxpod._systems.following import Signal
from jaxpod._systems.spline import through

K, H = np.array([[1.0, 0.3, 0.0], [-0.5, 0.0, 0.2]]), np.array([[4.0, 1.0], [1.0, 0.5]])
Z = np.array([0.4, 0.1, -0.3])  # one unknown, and then the last control
NODES = np.array([[0.5], [1.0], [2.0]])


def riccati(factor=1.0):
    gain = np.pad(factor * K, ((0, 0), (1, 0)))
    return Riccati(
        np.zeros((1, 3)), gain[None], np.eye(4)[None], factor * H[None], np.zeros((1, 2))
    )


@pytest.fixture(scope="module")
def lqr():
    scales = Scales(np.eye(3)[None], np.ones(2), np.zeros(2), 0.0, np.zeros(1), 0.0)
    parts = network.blank([7, 4, 2], 0), np.zeros(1, int), Interval(-np.ones(2), np.ones(2))
    return jax.device_put(Corrected(riccati(), scales, *parts))


def test_a_blank_network_leaves_the_clipped_riccati_law(lqr):
    assert_allclose([lqr(5, Z), lqr(5, 4 * Z)], [-K @ Z, [-1, 1]])


def test_a_rate_keeps_each_input_near_the_last(lqr):
    moves = Moves(np.zeros(2), np.array([0.2, 9]), np.zeros((2, 2)))
    assert_allclose(Remembering(lqr, moves)(0, Z), [-0.1, 0.26])


def test_the_member_that_costs_least_more_is_not_the_nearest(lqr):
    members = -K @ Z + np.array([[0.1, 0.0], [0.0, 0.2], [-0.2, 0.2]])
    assert_allclose(Rounded(lqr, Finite(members))(0, Z), members[1])


def test_an_offset_is_taken_off_the_control_and_added_to_the_last_one(lqr):
    offset = np.array([0.1, -0.2])
    assert_allclose(Cancelling(lqr, offset, 1)(0, Z), -K @ (Z + np.append(0, offset)) - offset)
    assert_allclose(Cancelling(lqr, 9 * offset, 0)(0, Z), [-1, 1])


def test_a_guard_moves_the_cheaper_input_further_and_only_if_it_must(lqr):
    def guarded(ceiling):
        predictor = Predictor(np.array([[[-ceiling, 0, 1.0, 1.0]]]), None, None, None)
        return jax.device_put(Guarded(lqr, Guard(predictor, np.array([[0, 1.0]]), 0.0, 0.0)))(0, Z)

    excess, shares = (-K @ Z).sum() + 0.5, np.array([1, 8]) / 9
    left = (WEAK / (1 + WEAK)) ** 8
    assert_allclose(guarded(-0.5), -K @ Z - excess * (1 - left) * shares)
    assert_allclose(guarded(0.5), -K @ Z)


@pytest.fixture(scope="module")
def scheduled(lqr):
    values = Schedule(stacked([riccati(p) for (p,) in NODES]), None)
    return GainScheduled(lqr, updated(through(NODES, None, 1), values=values), NODES[1])


def test_a_gain_that_is_linear_in_a_parameter_is_scheduled_exactly(scheduled):
    weights = scheduled.spline.weights(np.array([[1.4], [2.0]]))
    assert_allclose(scheduled.at(weights[0])(0, Z), -1.4 * K @ Z)
    assert_allclose(scheduled.at(weights[1]).price(0), 2 * H.trace())


def test_a_preview_tells_the_network_of_the_coming_changes(scheduled):
    signal = scheduled.spline.coordinates(np.array([[0.6], [0.8], [1.5], [1.1]]))
    preview = Preview(np.eye(1), np.zeros((2, 1)))
    policy = Previewing(scheduled, preview).at(Signal(signal))
    assert_allclose(policy.riccati_at(1).context, (signal[2:] - signal[1]).ravel())
    assert_allclose(policy(1, Z), -0.8 * K @ Z)


def test_each_layer_takes_its_own_part_of_a_schedule(scheduled):
    moves = Moves(np.zeros(2), np.ones(2), np.zeros((2, 2)))
    policy = Remembering(scheduled, moves).changed(GainScheduled, point=np.array([1.4]))
    riccati = policy.layer(GainScheduled).schedule().riccati
    assert_allclose(policy.taking(Schedule(riccati, None))(0, Z), -1.4 * K @ Z)
    box = np.array([[-9, -9], [9, 0.1], [0.2, 9], [0, 0]])
    assert_allclose(policy.taking(Schedule(riccati, box))(0, Z), [-0.1, 0.1])


def test_rounding_stays_outermost_and_can_be_taken_off(lqr):
    members, offset = np.array([[0.0, 0.0], [-1.0, 0.0]]), np.array([0.4, 0.0])
    rounded = Rounded(lqr, Finite(members))
    cancelling = rounded.wrapped_in(Cancelling, offset, 0)
    assert_allclose([rounded(0, Z), cancelling(0, Z)], members)
    assert_allclose(cancelling.without(Rounded)(0, Z), -K @ Z - offset)


def test_a_wrapper_that_the_file_or_the_c_code_would_lose_is_refused(lqr):
    policy = Cancelling(lqr, np.ones(2), 0)
    with pytest.raises(NotImplementedError, match="Cancelling"):
        of_policy(policy)
    with pytest.raises(NotImplementedError, match="Cancelling"):
        of_layer(policy, policy, np.float64)


def test_a_template_that_has_no_place_in_the_c_code_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "of_law", lambda *_: Part({}, {}, "dead_band"))
    with pytest.raises(NotImplementedError, match="no place for dead_band"):
        jaxpod.export(jaxpod.load(ROOT / "tests" / "data" / "format8.npz"), tmp_path / "law.c")
