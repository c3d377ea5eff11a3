"""Policies from observations, rewards and ends alone."""

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, MultiDiscrete
from helpers import approx
from in_c import Exported, needs_compiler

import jaxpod
from jaxpod import TrustWarning, learn_policy
from jaxpod._learning.rewards.dynamics import ObservedHistory, Transitions
from jaxpod._learning.rewards.experience import RewardedEpisode

pytestmark = pytest.mark.optimised(1)


class Cart(gymnasium.Env):
    """It shows only its position, in odd units. Two opposed motors push it."""

    action_space = MultiDiscrete([2, 2])
    observation_space = Dict({"place": Box(-np.inf, np.inf, (1,), float)})
    steps = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.v = self.np_random.uniform(-1, 1), 0.0
        return self.observed(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        Cart.steps += 1
        self.v += 0.05 * (action[0] - action[1])
        self.x += self.v
        return self.observed(), 100 - self.x**2, False, False, {}

    def observed(self):
        return {"place": np.array([300 + 1e-2 * self.x])}


def cart():
    return gymnasium.wrappers.TimeLimit(Cart(), 25)


def mean_return(env, policy, seeds):
    total = 0.0
    for seed in seeds:
        observation, state, ends = env.reset(seed=seed)[0], None, ()
        while not any(ends):
            action, state = policy.predict(observation, state)
            observation, reward, *ends, _ = env.step(action)
            total += reward
    return total / len(seeds)


@pytest.mark.long
@needs_compiler
def test_a_pendulum_is_swung_up_and_its_law_is_saved_and_exported(tmp_path):
    policy = learn_policy(gymnasium.make("Pendulum-v1"), 3000)
    assert mean_return(gymnasium.make("Pendulum-v1"), policy, range(1000, 1020)) > -250
    jaxpod.save(policy.law, tmp_path / "law.npz")
    y = np.array([0.8, 0.6, -1.0])
    in_c = Exported(jaxpod.load(tmp_path / "law.npz"), tmp_path).call("control", y, 7.0)
    assert in_c == approx(policy.predict(y)[0], rel=1e-5)
    assert policy.predict(np.tile(y, (4, 1)))[0].shape == (4, 1) and policy.report.model.size == 3


@pytest.mark.long
def test_a_history_stands_for_the_state_in_a_vector_of_environments():
    before, policy = Cart.steps, learn_policy(gymnasium.vector.SyncVectorEnv([cart] * 2), 1500)
    assert Cart.steps - before <= 1500 and policy.lags > 0
    assert mean_return(cart(), policy, range(8)) > 2500 - 3  # Standing still loses 8.


@pytest.mark.long
def test_an_initial_policy_that_is_never_beaten_is_kept():
    """It knows where the cart is, and the observations are blank."""
    env = cart()
    blind = gymnasium.wrappers.TransformObservation(
        env, lambda _: {"place": np.random.rand(1)}, None
    )

    def initial(_):
        push = -env.unwrapped.x - 3 * env.unwrapped.v
        return [push > 0.1, push < -0.1]

    np.random.seed(0)
    with pytest.warns(TrustWarning, match="keeps to `initial`"):
        policy = learn_policy(blind, 300, initial=initial)
    assert policy.predict(blind.reset(seed=0)[0])[0].tolist() == initial(None)


@pytest.mark.long
def test_a_policy_that_is_no_better_than_a_constant_action_warns():
    """Its observations are blank, and the cart starts at rest, so any push is a loss."""
    blind = gymnasium.wrappers.TransformObservation(
        cart(), lambda _: {"place": np.random.rand(1)}, None
    )
    np.random.seed(0)
    with pytest.warns(TrustWarning, match="a constant action"):
        learn_policy(blind, 500)


@pytest.mark.parametrize(
    "lengths, ends",
    [([9, 9, 9], 0), ([9, 4, 9, 6], 2), ([9, 4, 6], 3), ([9], 1)],
    ids=["always at the limit", "sometimes sooner", "at no fixed time", "once"],
)
def test_a_time_limit_that_is_called_a_termination_is_no_states_doing(lengths, ends, random):
    episodes = [
        RewardedEpisode(random.random((n + 1, 2)), random.random((n, 1)), -np.ones(n), True, True)
        for n in lengths
    ]
    assert Transitions.of(episodes, ObservedHistory(np.zeros(1))).ends.sum() == ends


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda env: gymnasium.wrappers.TransformReward(env, lambda _: 1.0), "nothing to learn"),
        (lambda env: gymnasium.wrappers.TransformReward(env, lambda _: np.nan), "NaN"),
        (lambda _: object(), "gymnasium environment"),
    ],
)
def test_an_environment_that_cannot_be_learnt_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        learn_policy(change(cart()), 250)
