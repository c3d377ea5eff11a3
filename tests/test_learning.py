"""Laws from simulators that JAX never sees, and models from logged runs."""

import os
from concurrent.futures import ThreadPoolExecutor

import distributed
import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import ROOT, approx
from in_c import Exported, needs_compiler
from jax.tree_util import Partial

import jaxpod
from jaxpod import Interval, Problem, Quadratic, Simulator, learn
from jaxpod._base.tree import updated
from jaxpod._learning.regression import Data, regress

DT, STEPS = 0.1, 20
X = np.linspace(0, 1, 12)
SPRING, PUSH = scipy.linalg.expm(DT * np.array([[0, 1], [-1, 0.2]])), np.array([0, DT])
SETTINGS = DT * STEPS, STEPS, Interval(-2, 2), Quadratic(0.1)


def rod(y, u, xp=np):
    """Allen-Cahn, with a heater on its left."""
    ends = xp.concatenate([y[:1], y, y[-1:]])
    return y + DT * (3 * (ends[2:] - 2 * y + ends[:-2]) + y - y**3 + (X < 0.5) * u[0])


def bumps(random):
    return random.uniform(-1, 1, 3) / [1, 2, 3] @ np.cos(np.pi * np.arange(3)[:, None] * X)


def spring(y, u):
    return SPRING @ y + PUSH * u[0]


class Box:
    def __init__(self, step=spring, draw=lambda random: random.uniform(-1, 1, 2), show=np.copy):
        self.advance, self.draw, self.show, self.calls, self.seen = step, draw, show, 0, []

    def reset(self, seed):
        self.y = self.draw(np.random.default_rng(seed))
        self.seen.append([])
        return self.show(self.y)

    def step(self, u):
        self.calls, self.y = self.calls + 1, self.advance(self.y, u)
        self.seen[-1].append(u[0])
        return self.show(self.y)

    def plant(self, **options):
        return Simulator(self.reset, self.step, 1, DT, **options)


def springs_cost(law, seeds=range(6), show=np.copy, **options):
    """The law's, over the optimum's."""
    problem = Problem(jaxpod.sampled_model((SPRING, PUSH), dt=DT), 0.0, *SETTINGS, **options)
    ours = least = 0
    for seed in seeds:
        y, memory = np.random.default_rng(seed).uniform(-1, 1, 2), None
        least += jaxpod.open_loop(problem, y).cost
        for k in range(STEPS):
            if isinstance(law, jaxpod.Loop):
                memory, u = law.step(memory or law.start(), show(y))
            else:
                u = law(show(y), k * DT)
            ours, y = ours + DT * (y @ y + 0.1 * u @ u), spring(y, np.asarray(u))
    return ours / least


@pytest.mark.long
@needs_compiler
def test_a_law_from_a_black_box_is_near_the_true_optimum(tmp_path):
    box = Box(rod, bumps)
    law = learn(box.plant(weight=np.eye(12) / 12), *SETTINGS, budget=32 * STEPS + 7)
    assert box.calls <= 32 * STEPS and abs(np.concatenate(box.seen)).max() <= 2
    model = jaxpod.sampled_model(lambda y, u: rod(y, u, jnp), 12, 1, DT, np.eye(12) / 12)
    unseen = [bumps(np.random.default_rng(seed)) for seed in range(8)]
    assert jaxpod.assess(Problem(model, 0.0, *SETTINGS), law, unseen).gap < 2e-3
    report = law.report
    assert report.predicted_cost == approx(report.achieved_cost, rel=0.02)
    assert report.achieved_cost < report.uncontrolled_cost and "on the fit" in repr(report)
    assert len(jaxpod.plots.learning(law).lines) >= 2
    jaxpod.save(law, tmp_path / "law.npz")
    assert repr(saved := jaxpod.load(tmp_path / "law.npz")) == repr(law)
    assert Exported(saved, tmp_path).call("control", unseen[0], 0.5) == approx(law(unseen[0], 0.5))


@pytest.fixture(scope="module")
def plain():
    box = Box()
    return learn(box.plant(), *SETTINGS, budget=400 * STEPS), box.calls


@pytest.mark.long
def test_it_stops_once_the_cost_no_longer_falls(plain):
    law, calls = plain
    assert law.report.converged and calls < 100 * STEPS and springs_cost(law) < 1.001


def are_the_same(law, other):
    """But for the starts that their reports had time to check."""
    pairs = zip(*(jax.tree.leaves((x, x.report.costs)) for x in (law, other)), strict=True)
    return all(np.array_equal(*pair) for pair in pairs)


@pytest.mark.long
def test_a_second_call_resumes_from_the_log(plain, tmp_path):
    def interrupted(y, u):
        if box.calls == 30 * STEPS + 5:
            raise KeyboardInterrupt
        return spring(y, u)

    box = Box(interrupted)
    with pytest.raises(KeyboardInterrupt):
        learn(box.plant(), *SETTINGS, budget=400 * STEPS, log=tmp_path)
    box = Box()
    law = learn(box.plant(), *SETTINGS, budget=400 * STEPS, log=tmp_path)
    assert box.calls == plain[1] - (30 - 1) * STEPS  # One run is replayed, to check the log.
    assert are_the_same(law, plain[0])
    with pytest.raises(ValueError, match="was logged with seed"):
        learn(box.plant(), *SETTINGS, seed=1, log=tmp_path)
    (tmp_path / "run-0000.npz").write_text("half")
    with pytest.raises(ValueError, match=r"run-0000\.npz is truncated"):
        learn(box.plant(), *SETTINGS, log=tmp_path)


def test_a_log_of_format_1_still_opens(tmp_path):
    (tmp_path / "run-0000.npz").write_bytes((ROOT / "tests/data/run1.npz").read_bytes())
    with pytest.raises(ValueError, match="in run run-0001"):
        learn(Box(lambda y, u: 1 / 0).plant(), *SETTINGS, log=tmp_path)


@pytest.mark.long
def test_threads_give_the_same_law_from_copies_of_the_simulator(plain):
    with ThreadPoolExecutor(3) as pool:
        law = learn((box := Box()).plant(), *SETTINGS, budget=400 * STEPS, executor=pool)
    assert box.calls == 0 and are_the_same(law, plain[0])


@pytest.mark.long
def test_a_dask_cluster_outlives_a_worker(tmp_path):
    matrices, flag, state = (SPRING, PUSH), tmp_path / "died", {}

    def reset(seed):
        state["y"] = np.random.default_rng(seed).uniform(-1, 1, 2)
        return state["y"]

    def step(u):
        if u.any() and not flag.exists():
            flag.touch()
            os._exit(1)
        state["y"] = matrices[0] @ state["y"] + matrices[1] * u[0]
        return state["y"]

    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, **local) as cluster, cluster.get_client() as client:
        plant = Simulator(reset, step, 1, DT)
        law = learn(plant, *SETTINGS, budget=12 * STEPS, executor=client.get_executor())
    assert flag.exists() and springs_cost(law) < 1.01


class Spring(gymnasium.Env):
    """It shows only its position, far from zero, and ends if that goes too far."""

    action_space = gymnasium.spaces.Box(-2, 2, (1,))
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), float)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.y = self.np_random.uniform(-1, 1, 2)
        return 300 + self.y[:1], {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.y = spring(self.y, action)
        return 300 + self.y[:1], 0.0, bool(abs(self.y[0]) > 1.6), False, {}


@pytest.mark.long
@needs_compiler
def test_a_gymnasium_environment_gives_a_loop_on_its_observations(tmp_path):
    env = gymnasium.wrappers.TimeLimit(Spring(), STEPS)
    plant = jaxpod.as_simulator(env, DT, lambda env: env.unwrapped.y)
    loop = learn(plant, *SETTINGS, budget=24 * STEPS)
    assert 1 < springs_cost(loop, show=lambda y: 300 + y[:1]) < 1.15
    jaxpod.save(loop, tmp_path / "loop.npz")
    code, (_, u) = (
        Exported(jaxpod.load(tmp_path / "loop.npz"), tmp_path),
        loop.step(loop.start(), [300.2]),
    )
    assert code.run([[300.2]])[0] == approx(u)
    problem = Problem(jaxpod.sampled_model((SPRING, PUSH), dt=DT), [0.2, 0], *SETTINGS)
    assert jaxpod.simulate(problem, loop).readings[0] == approx([300.2], abs=1e-2)


def test_discrete_actions_and_the_end_of_an_episode_are_passed_on():
    plant = jaxpod.as_simulator(gymnasium.make("CartPole-v1"), 0.02)
    np.testing.assert_array_equal(plant.reset(3), plant.reset(3))
    states = [plant.step(np.ones(1)) for _ in range(30)]
    assert plant.inputs == 1 and states[5][1] > 0.5 and states[-1] is None
    with pytest.raises(ValueError, match="Box or Discrete"):
        jaxpod.as_simulator(object(), 0.1)


@pytest.mark.long
def test_the_history_of_a_reading_stands_for_the_state():
    loop = learn(Box(show=lambda y: y[:1]).plant(), *SETTINGS, budget=40 * STEPS)
    assert isinstance(loop, jaxpod.Loop) and "remembering" in loop.report.reduction
    assert loop.report.achieved_cost < 0.7 * loop.report.uncontrolled_cost


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:On the fit")
def test_rates_limits_no_end_and_a_control_held_over_several_steps():
    box, limits = (
        Box(draw=lambda random: [random.uniform(-1, 1), 0]),
        jaxpod.Limits(-0.4, 0.4, [0, 1]),
    )
    settings = 4.0, 20, Interval(-2, 2, rate=5), Quadratic(0.1)
    law = learn(box.plant(), *settings, budget=480, infinite=True, limits=limits)
    assert max(abs(np.diff([0, *run])).max() for run in box.seen[1:]) <= 1 + 1e-9
    assert law.report.excess < 2e-3 and law.report.slowest_rate < 0


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:On the fit")
def test_a_hundred_thousand_entries_any_cost_and_a_finite_set():
    shapes = np.cos(np.outer([1, 2], np.linspace(0, np.pi, 100_000))).astype(np.float32)
    box = Box(show=lambda y: y.astype(np.float32) @ shapes)
    cost = jaxpod.Cost(lambda y, u, t: 2 * jnp.mean(y**2) + 0.1 * u @ u)
    law = learn(box.plant(), DT * STEPS, STEPS, jaxpod.Finite([-1, 0, 1]), cost, budget=10 * STEPS)
    assert set(np.concatenate(box.seen)) == {-1, 0, 1}
    assert springs_cost(law, range(3), lambda y: y @ shapes) < 1.3


@pytest.mark.long
def test_a_run_that_blows_up_is_kept_as_far_as_it_is_sound():
    box = Box(lambda y, u: spring(y, u) * (np.nan if abs(u[0]) > 0.5 and box.calls < 200 else 1))
    law = learn(box.plant(), *SETTINGS, budget=400 * STEPS)
    assert min(map(len, box.seen[1:])) < STEPS and springs_cost(law) < 1.001


class Late(Box):
    """Each control arrives a step late, and a known force varies with the time."""

    def reset(self, seed):
        self.waiting = np.zeros(1)
        return super().reset(seed)

    def step(self, u):
        u, self.waiting = self.waiting + np.sin(len(self.seen[-1]) / 2), u
        return super().step(u)


@pytest.mark.long
def test_a_delay_a_forcing_in_time_and_set_points():
    cost, aims = Quadratic(0.1, target=[0.2], output=[1, 0]), [[-0.5], [0.5]]
    law = learn(Late().plant(), *SETTINGS[:3], cost, 24 * STEPS, delay=1, targets=aims, goal=2e-3)
    assert "forcing" in law.report.reduction
    true = jaxpod.sampled_model((SPRING, PUSH), dt=DT)
    true = updated(true, _f=Partial(lambda y, u, t: PUSH * jnp.sin(jnp.round(t / DT) / 2)))
    aimed, starts = Quadratic(0.1, target=[-0.4], output=[1, 0]), [[0.5, -0.5], [-0.8, 0.2]]
    for model in true, law.report.model:
        problem = Problem(model, 0.0, *SETTINGS[:3], aimed, delay=1)
        assert jaxpod.assess(problem, law.aim([-0.4]), starts).gap < 0.01


@pytest.mark.long
def test_a_learnt_law_reads_a_reference_ahead(random):
    cost, times = Quadratic(0.01, target=[0], output=[1, 0]), DT * np.arange(STEPS + 6)
    sizes, phases = random.uniform([0.2, 0], [0.5, 7], (65, 1, 2)).transpose(2, 0, 1)
    unseen, *signals = (sizes * np.sin(2 * times + phases))[..., None]
    law = learn(Box().plant(), *SETTINGS[:3], cost, 12 * STEPS, targets=signals, ahead=6, goal=3e-3)
    problem = Problem(jaxpod.sampled_model((SPRING, PUSH), dt=DT), 0.0, *SETTINGS[:3], cost)
    assert jaxpod.assess(problem, law, [[0.5, -0.5], [-0.8, 0.2]], targets=unseen).gap < 0.02


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxpod.TrustWarning")
def test_with_no_time_left_the_first_law_is_the_last(plain):
    law = learn((box := Box()).plant(), *SETTINGS, 400 * STEPS, seconds=0.1)
    assert len(law.report.costs) == 2 < len(plain[0].report.costs) and box.calls < plain[1]


def geared(p):
    """The parameters are the actuator's gain, which may have either sign, and the friction."""
    return SPRING - np.diag([0, DT * p[1]]), p[0] * PUSH


@pytest.mark.long
def test_a_law_takes_the_parameters_that_its_plants_were_made_with(random):
    def plant(p):
        return Box(lambda y, u: geared(p)[0] @ y + geared(p)[1] * u[0]).plant()

    samples = random.uniform([-1, 0], [2, 1], (64, 2))
    law = learn(plant, *SETTINGS, 24 * STEPS, parameters=samples, goal=2e-3)
    for p in [-0.6, 0.2], [1.5, 0.7]:
        problem = Problem(jaxpod.sampled_model(geared(p), dt=DT), 0.0, *SETTINGS)
        assert jaxpod.assess(problem, law.at(p), [[0.5, -0.5], [-0.8, 0.2]]).gap < 0.01


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxpod.TrustWarning")
def test_an_initial_law_that_is_never_beaten_is_returned():
    """It reads the state, while the sensor of a learnt law shows nothing."""
    box, random = Box(), np.random.default_rng(0)
    plant = box.plant(read=lambda: random.normal(size=1))
    law = learn(plant, *SETTINGS, 10 * STEPS, initial=lambda _: -box.y @ [1.2, 3.0])
    assert law.step(law.start(), [0.0])[1] == approx([-box.y @ [1.2, 3.0]])
    assert law.report.achieved_cost < law.report.uncontrolled_cost


@pytest.mark.parametrize(
    "box, options, message",
    [
        (Box(lambda y, u: {}["key"]), {}, r"step raised KeyError.* in run run-0000 .* at step 1\b"),
        (Box(lambda y, u: np.append(y, 0)), {}, r"shape \(3,\), in run run-0000 .* at step 1\b"),
        (Box(show=lambda y: (y, {})), {}, "as_simulator"),
        (Box(lambda y, u: y * np.nan), {}, "blew up at once"),
        (Box(lambda y, u: y, lambda _: np.ones(2)), {}, "never changed"),
        (Box(), {"budget": 100}, "Raise the budget to 160"),
        (Box(), {"modes": 3}, "Unknown setting 'modes'"),
        (Box(), {"executor": 4}, "concurrent.futures"),
    ],
)
def test_a_mistake_is_named(box, options, message):
    with pytest.raises(ValueError, match=message):
        learn(box.plant(), *SETTINGS, **options)


def logged(random, lengths, policy=lambda y, random: random.normal(0, 0.7, 1)):
    states, controls = [[bumps(random)] for _ in lengths], [[] for _ in lengths]
    for y, u, length in zip(states, controls, lengths, strict=True):
        for _ in range(length):
            u.append(policy(y[-1], random))
            y.append(rod(y[-1], u[-1]))
    return list(map(np.array, states)), list(map(np.array, controls))


@pytest.mark.parametrize("size, inputs", [(3, 1), (6, 2), (10, 3)])
def test_inputs_that_turn_the_state_are_fitted_far_from_the_runs(size, inputs, random):
    """Over a step they act to the second order too."""
    generators = random.normal(0, 0.04 / size**0.5, (inputs, size, size))

    def pairs(reach):
        x, u = random.normal(0, reach, (400, size)), random.uniform(-1, 1, (400, inputs))
        turns = scipy.linalg.expm(np.tensordot(u, generators - generators.mT, 1))
        return x, u, np.einsum("rab,rb->ra", turns, x)

    step = regress(Data.of(*pairs(0.5), np.arange(400)), np.eye(size), False)
    x, u, after = pairs(0.6)
    is_within = (abs(x) < step.nonlinear.box[1].min()).all(axis=1)
    errors = (step(np.hstack([x, u]), 0) - after)[is_within]
    assert np.linalg.norm(errors) < 0.01 * np.linalg.norm((after - x)[is_within])


def test_beyond_the_runs_a_fit_does_not_lean_on_an_entry_that_hardly_varied(random):
    """That entry is a trace of the first one's square, and so explains a little of the step."""
    x, u, noise = random.uniform(-1, 1, (3, 400, 1))
    trace, after = 1e-4 * (x**2 / 2 + noise), np.hstack([x**2 + u, 0 * x])
    step = regress(Data.of(np.hstack([x, trace]), u, after, np.arange(400)), np.eye(2), False)
    assert abs(step(np.array([[0.0, 0.01, 0.0]]), 0)).max() < 1


def test_a_fitted_model_tells_its_error_over_unseen_runs(random):
    states, controls = logged(random, range(15, 40))
    states[3][7, 2] = np.nan
    model, (truth, inputs) = jaxpod.fit_model(states, controls, DT), logged(random, [STEPS] * 8)
    problem = Problem(model, 0.0, *SETTINGS)
    runs = [jaxpod.simulate(problem, u, y[0]).states for y, u in zip(truth, inputs, strict=True)]
    error = np.linalg.norm(np.subtract(runs, truth)) / np.linalg.norm(truth)
    assert error < 3 * model.fit_error < 0.1 and "fit_error" in repr(model)


@pytest.mark.long
def test_a_law_on_a_large_fitted_model_has_its_error_in_the_report(random):
    (states, controls), lift = logged(random, [STEPS] * 20), np.repeat(np.eye(12), 100, axis=1)
    weight = scipy.sparse.eye_array(1200) / 100
    model = jaxpod.fit_model([y @ lift for y in states], controls, DT, weight)
    start, true = bumps(random), jaxpod.sampled_model(lambda y, u: rod(y, u, jnp), 12, 1, DT)
    law, problem = (
        jaxpod.solve(Problem(model, start @ lift, *SETTINGS)),
        Problem(true, start, *SETTINGS),
    )
    assert law.report.fit_error == approx(model.fit_error)
    cost = jaxpod.simulate(problem, lambda y, t: law(y @ lift, t)).cost
    assert cost == approx(jaxpod.open_loop(problem).cost, rel=0.02)


@pytest.mark.filterwarnings("ignore:Over whole runs")
@pytest.mark.parametrize("policy", [lambda y, _: np.ones(1), lambda y, _: -np.tanh(y[:1])])
def test_controls_that_never_varied_are_warned_of(policy, random):
    with pytest.warns(jaxpod.TrustWarning, match="never varied enough"):
        jaxpod.fit_model(*logged(random, [STEPS] * 20, policy), DT)


def through_a_callback(y, u):
    return jax.pure_callback(spring, jax.ShapeDtypeStruct(y.shape, y.dtype), y, u)


@pytest.mark.parametrize(
    "make",
    [
        lambda: jaxpod.sampled_model(lambda y, u: np.asarray(y), 2, 1, DT),
        lambda: jaxpod.sampled_model(through_a_callback, 2, 1, DT),
        lambda: jaxpod.general_model(np.eye(2), lambda y, u, t: through_a_callback(y, u), 1),
    ],
)
def test_what_jax_cannot_trace_or_differentiate_points_here(make):
    with pytest.raises(ValueError, match=r"jaxpod\.learn"):
        jaxpod.solve(Problem(make(), 1.0, *SETTINGS))


@pytest.mark.parametrize("run", [jaxpod.simulate, lambda *given: jaxpod.assess(*given, [0, 0])])
def test_a_simulator_in_place_of_a_problem_is_named(run):
    with pytest.raises(ValueError, match="not a simulator"):
        run(Box().plant(), 0.0)
