"""Environments, executors and logs are used as their libraries document, and no run is lost."""

import concurrent.futures
import errno
import multiprocessing
import threading

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete, Tuple
from helpers import ROOT, approx

import jaxpod
from jaxpod import Interval, Quadratic, Simulator, TrustWarning, as_simulator, learn
from jaxpod._base.monitor import monitored
from jaxpod._learning.campaign import Campaign
from jaxpod._learning.environment import Environment
from jaxpod._learning.episode import Episode
from jaxpod._learning.exploration import RunBudget
from jaxpod._learning.objective import Objective
from jaxpod._learning.parametric import over_samples
from jaxpod._learning.rewards.experience import EpisodeOrder
from jaxpod._learning.runner import Runner

SEEDS = pytest.mark.parametrize("seed", range(3))
UNIT, LINE = Interval(-1, 1), Box(-9, 9, (1,), float)


class Tank(gymnasium.Env):
    action_space, observation_space, closed = Box(-1, 1, (1,)), LINE, 0

    def __init__(self, gain=1.0, noise=0.0):
        self.gain, self.noise = gain, noise

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.y = self.np_random.uniform(-1, 1, 1)
        return self.y, {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.y = 0.95 * self.y + 0.2 * self.gain * np.sum(action) + self.noise * np.random.randn()
        return self.y, -float(self.y @ self.y), False, False, {}

    def close(self):
        Tank.closed += 1


def first_runs(plant, controls=UNIT, log=None, executor=None):
    """The exploring runs of `learn`, which need no solve."""
    objective = Objective.of(plant, np.zeros(1), 2.0, 10, controls, Quadratic(0.1))
    with monitored(False) as monitor:
        runner = Runner.of(plant, log, executor, monitor)
        return Campaign(runner, objective, RunBudget(40), 0).begun()[1]


def states_of(*given, **options):
    return np.ravel([run.states for run in first_runs(*given, **options)])


@SEEDS
def test_keys_are_read_in_their_spaces_order_however_they_come(seed):
    random, names = np.random.default_rng(seed), list("abcd")
    env = Tank()
    env.observation_space = Tuple([Dict([(name, LINE) for name in names[::-1]]), Discrete(9)])

    def observed():
        return {name: np.array([names.index(name)]) for name in random.permutation(names)}, 7

    env.reset, env.step = lambda seed: (observed(), {}), lambda _: (observed(), 0, False, False, {})
    plant = as_simulator(env, 1.0)
    assert plant.reset(0).tolist() == plant.step(np.zeros(1)).tolist() == [3, 2, 1, 0, 7]


def test_an_older_gym_a_time_limit_and_wider_bounds_are_named():
    env = Tank()
    env.reset = lambda: np.array([1.0, 2.0])
    with pytest.raises(ValueError, match=r"gym before 0\.26"):
        as_simulator(env, 1.0).reset(0)
    plant = as_simulator(gymnasium.Wrapper(gymnasium.wrappers.TimeLimit(Tank(), 9)), 0.2)
    with pytest.raises(ValueError, match="TimeLimit is 9"):
        learn(plant, 2.0, 10, UNIT, Quadratic())
    with pytest.raises(TrustWarning, match="action_space"):
        learn(plant, 1.0, 5, Interval(-2, 1), Quadratic())


def test_several_discrete_actions_and_a_vector_are_taken():
    env = Tank()
    env.action_space = MultiDiscrete([3, 2], start=[-1, 4])
    plant = as_simulator(env, 1.0)
    assert plant.reset(0) * 0.95 + 0.2 * 4 == approx(plant.step(np.array([-0.9, 7.0])))
    vector = as_simulator(gymnasium.vector.SyncVectorEnv([Tank] * 3), 0.2)
    assert states_of(vector) == approx(states_of(as_simulator(Tank(), 0.2)))


@pytest.mark.parametrize("mode", list(gymnasium.vector.AutoresetMode))
def test_no_step_of_a_vector_spans_a_reset(mode):
    makers = [lambda n=n: gymnasium.wrappers.TimeLimit(Tank(), n) for n in (3, 10)]
    environment = Environment(gymnasium.vector.SyncVectorEnv(makers, autoreset_mode=mode))
    episodes = list(EpisodeOrder("run", 0, 20, None, np.ones(1)).run(environment).episodes())
    assert len(episodes[0].rewards) == 3 and episodes[0].is_whole
    for y, u, rewards, is_terminated, _ in episodes:
        assert y[1:, 0] == approx(0.95 * y[:-1, 0] + 0.2 * u[:, 0], abs=1e-6) and not is_terminated
        assert rewards == approx(-(y[1:, 0] ** 2))


def closures():
    y = None

    def reset(seed):
        nonlocal y
        return (y := np.random.default_rng(seed).uniform(-1, 1, 1))

    def step(u):
        nonlocal y
        return (y := 0.95 * y + 0.2 * u)

    return Simulator(reset, step, 1, 0.2)


class Remade(Tank, gymnasium.utils.EzPickle):
    def __init__(self):
        gymnasium.utils.EzPickle.__init__(self)
        Tank.__init__(self)
        self.lock = threading.Lock()


def changed():
    env = Remade()
    env.gain = -3.0
    return as_simulator(env, 0.2)


SHARED = closures()


def shared_reset(seed):
    return SHARED.reset(seed)


def shared_step(u):
    threading.Event().wait(1e-3)
    return SHARED.step(u)


@pytest.mark.parametrize(
    "make", [closures, changed, lambda: Simulator(shared_reset, shared_step, 1, 0.2)]
)
def test_a_copy_on_an_executor_runs_as_the_plant_does(make):
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        assert states_of(make(), executor=pool) == approx(states_of(make()))


def test_plants_with_parameters_are_closed_and_a_log_of_other_ones_is_named(tmp_path):
    def runs(samples, executor=None):
        plant = over_samples(lambda p: as_simulator(Tank(), 0.2), samples)
        objective = Objective.of(plant, np.zeros(1), 2.0, 10, UNIT, Quadratic(0.1))
        objective = objective._replace(parameters=samples)
        with monitored(False) as monitor:
            runner = Runner.of(plant, tmp_path, executor, monitor)
            return Campaign(runner, objective, RunBudget(40), 0).begun()[1]

    before = Tank.closed
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        assert len(runs(np.ones((2, 1)), executor=pool)) <= Tank.closed - before
    with pytest.raises(ValueError, match=r"logged with parameters = \[1.\]"):
        runs(np.zeros((2, 1)))


def test_copies_are_closed_and_a_pool_that_forks_is_refused():
    before, plant = Tank.closed, as_simulator(Tank(), 0.2)
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        assert len(first_runs(plant, executor=pool)) <= Tank.closed - before
    pool = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(ValueError, match="spawn"):
        first_runs(plant, executor=pool)


def test_the_runs_that_ended_outlive_a_cancelled_one(tmp_path):
    class Cancelling(concurrent.futures.Executor):
        count = 0

        def submit(self, work, *given):
            future, self.count = concurrent.futures.Future(), self.count + 1
            future.cancel() if self.count == 5 else future.set_result(work(*given))
            return future

    with pytest.raises(RuntimeError, match="lost run run-0004"):
        first_runs(closures(), log=tmp_path, executor=(pool := Cancelling()))
    assert len(list(tmp_path.iterdir())) == pool.count - 1 > 5


def test_a_full_disk_costs_only_the_log(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", full)
    with pytest.warns(TrustWarning, match="No space left"):
        assert states_of(closures(), log=tmp_path) == approx(states_of(closures()))


@SEEDS
def test_a_log_of_another_plant_or_of_wider_bounds_is_refused(seed, tmp_path):
    np.random.seed(seed)
    noise, gain = 1e-3 * seed, [1.05, -1.0, 2.0][seed]
    logged = states_of(as_simulator(Tank(noise=noise), 0.2), log=tmp_path)
    assert states_of(as_simulator(Tank(noise=noise), 0.2), log=tmp_path) == approx(logged)
    with pytest.raises(ValueError, match="of another plant"):
        first_runs(as_simulator(Tank(gain, noise), 0.2), log=tmp_path)
    with pytest.raises(ValueError, match="beyond these bounds"):
        first_runs(as_simulator(Tank(), 0.2), Interval(-0.1, 0.1), tmp_path)


def test_logged_experience_of_format_1_opens_and_must_be_of_this_environment(tmp_path):
    (tmp_path / "run-0000.npz").write_bytes((ROOT / "tests/data/experience1.npz").read_bytes())
    with pytest.raises(ValueError, match="of another plant"):
        jaxpod.learn_policy(Tank(-1.0), 250, log=tmp_path)


@pytest.mark.parametrize("bound", [1.0, 1e3, np.inf])
def test_exploration_is_sized_by_what_the_plant_does(bound):
    peaks = [abs(run.states).max() for run in first_runs(closures(), Interval(-bound, bound))]
    assert 0.5 < np.median(peaks[4:]) < 20


def test_exploration_finds_an_input_that_acts_only_beyond_a_threshold():
    assert max(run.controls.max() for run in first_runs(closures(), Interval(0.01, 0.2))) > 0.17


def test_an_end_at_the_goal_is_no_failure():
    objective = Objective.of(closures(), np.zeros(1), 2.0, 10, UNIT, Quadratic(0.0))
    states, rest = np.array([[1.0], [0.5], [0.0]]), (np.zeros((2, 1)), np.zeros((3, 0)), 3)
    assert objective.cost(Episode(states, *rest, True)) == approx(0.2 * 1.25)
    assert objective.cost(Episode(states[::-1], *rest, True)) == np.inf
    assert objective.cost(Episode(states, *rest, False)) == np.inf
