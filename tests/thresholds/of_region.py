import itertools
import warnings
from types import SimpleNamespace

import numpy as np
from numpy import inf

import jaxpod
from jaxpod._baselines.paths import hold
from jaxpod._methods.region import (
    audit,
    basis,
    closed_loop,
    design,
    doubts,
    evaluation,
    reduced,
    rounds,
    schedule,
    targets,
)
from jaxpod._methods.sensing import audit as sensing
from jaxpod._operators.matrices import Diagonal
from jaxpod._reduction.subspace import Subspace
from jaxpod._simulation.ensemble import Ensemble
from jaxpod._simulation.simulate import alone

from . import needs


def stages_taken(gap, gain):
    """By a law whose estimated gap, and whose gain on held-back starts, are these in each stage."""
    history, taken = [schedule.Validation([], 0.0, 0.0, gap(0), 50)], []
    for stage in itertools.islice(schedule.stages(history, can_restart=True), 30):
        taken.append(stage)
        score = history[-1].score - gain(len(taken))
        history.append(schedule.Validation([], score, 0.0, gap(len(taken)), 50))
    return taken


@needs(schedule, _EXACT=0)
def an_exact_first_law_is_kept():
    assert not stages_taken(lambda _: 1e-7, lambda _: 0)


@needs(schedule, _GOOD_ENOUGH=0)
def a_law_that_is_good_enough_stops():
    assert len(stages_taken(lambda stage: 0.3**stage / 100, lambda stage: 0.3**stage / 50)) < 6


@needs(schedule, _GAIN=0, _LAST_RATE=0)
def a_crawl_ends():
    assert len(stages_taken(lambda _: 1e-3, lambda _: 1e-6)) < 10


@needs(schedule, HARD=inf, _PATIENCE=inf)
def a_family_that_stays_far_off_starts_again():
    assert stages_taken(lambda _: 0.05, lambda _: 0.01)[8].is_hard


@needs(rounds, _SETTLED=0, _STRAGGLERS=0)
def runs_end_once_nearly_all_have_settled():
    distances = np.exp(-np.outer([0] + [0.2] * 99, np.arange(100)))
    assert rounds.settling_steps(distances) < 20


@needs(evaluation, _STEEPEST=inf)
def a_chaotic_gradient_does_not_swamp_the_rest():
    slope = evaluation.clipped_slope(np.array([1e9, 0]), np.ones(2), np.ones(()))
    assert 2 < slope[0] < 1e3


@needs(basis, RUNAWAY=inf)
def runs_that_grow_without_bound_stay_out_of_the_modes():
    norms = np.exp(np.outer([-1, -1, 0.1, 2, 3], np.arange(5)))
    assert basis.held(norms, 5)[:, -1].tolist() == [True, True, True, False, False]


def modes_for(departures, seen=(), can_split=False):
    size = departures.shape[-1]
    seen, paths = np.reshape(seen, (-1, size)), np.zeros((1, 1, size))
    shots = basis.Snapshots(np.zeros(size), departures, None, paths, seen, len(departures))
    return basis.choose_modes(shots, Diagonal(np.ones(size)), None, 0, can_split)


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


@needs(basis, _CAPTURED=0)
def a_richer_family_gets_more_modes():
    assert modes_for(noise(20, 5, 60) * 0.8 ** np.arange(60)).spaces.size == 32


@needs(basis, _SEEN=0)
def the_modes_hold_what_a_sensor_sees_however_faint():
    windows = modes_for(noise(20, 5, 60) * 0.5 ** np.arange(60), seen=np.eye(60)[-1])
    assert np.linalg.norm(windows.spaces.modes[0, :, -1]) > 0.99


@needs(basis, _SAVING=0)
def windows_that_save_nothing_are_not_made():
    assert len(modes_for(noise(40, 9, 48), can_split=True).ends) == 2


@needs(design, _ERROR=0)
def only_a_reduced_model_that_errs_gets_more_modes():
    assert design.needs_more_modes(0.02, inf) and not design.needs_more_modes(1e-4, inf)


@needs(reduced, _FLATTEST=0)
def a_mode_that_holds_only_round_off_is_not_magnified():
    assert abs(reduced.half_whitening(noise(9, 9, 3) * [1, 0.1, 1e-7])).max() < 100


def coarsely_integrated(model):
    problem = jaxpod.Problem(model, 1.0, 1.0, 4, jaxpod.Interval(-1, 1))
    run, whole = jaxpod.simulate(problem, 0.0), Subspace(np.zeros(1), np.eye(1), np.eye(1))
    small = reduced.projected_coarsely(problem, whole, alone(run))
    return abs(hold(small, np.ones((1, 1)), 0.0).totals[0] / run.cost - 1)


@needs(reduced, _LINEAR_TOLERANCE=inf)
def a_stiff_linear_model_keeps_its_panels():
    assert coarsely_integrated(jaxpod.linear_model([[-20]], [1])) < 2e-3


@needs(reduced, _TOLERANCE=inf)
def a_stiff_nonlinear_model_keeps_its_panels():
    assert coarsely_integrated(jaxpod.semilinear_model([[-20]], [1], lambda y: -(y**3))) < 2e-2


@needs(audit, _ROUGH=inf)
def a_law_far_from_the_nearest_optimum_is_measured_against_others():
    def optimise(runs, stop, explore=True):
        return [SimpleNamespace(cost=0.5 if explore else 0.95)]

    runs = Ensemble(np.zeros((1, 2, 1)), np.zeros((1, 1, 1)), np.ones((1, 1)))
    assert audit.least_costs(SimpleNamespace(optimise=optimise), runs, is_hard=False) == 0.5


@needs(closed_loop, AT_REST=0, HORIZONS=1)
def a_slow_decay_settles_and_another_equilibrium_does_not():
    starts = np.array([[1.0], [0.5], [-0.5], [-1]])
    share = closed_loop.settled_share(lambda y: np.where(y > 0.9, y, y / 2), starts, np.zeros(1))
    assert share == 0.75


def warnings_of(is_disturbed=False, **found):
    good = {"gap": 1e-4, "worst_gap": 1e-3, "reduction_error": 1e-3, "converged": True}
    report = SimpleNamespace(lost=0, slowest_rate=None, **good | found)
    return " ".join(doubts.doubts(None, report, 100, is_disturbed))


@needs(doubts, _LARGE=inf, _LARGE_FOR_ONE=inf, _LARGE_IF_DISTURBED=0)
def only_a_poor_law_warns():
    assert not warnings_of() and not warnings_of(gap=0.05, is_disturbed=True)
    assert "5.0%" in warnings_of(gap=0.05) and "misjudges" in warnings_of(reduction_error=0.05)
    assert "one held-back start" in warnings_of(worst_gap=0.3)


@needs(targets, _THIN=0)
def round_off_in_the_targets_is_no_direction():
    samples = np.outer(np.linspace(0, 1, 20), np.ones(5)) + 1e-7 * noise(20, 5)
    assert targets.chart(samples).axes.any(axis=1).sum() == 1


@needs(targets, _MARGIN=inf)
def only_a_target_beyond_the_samples_warns():
    atlas = targets.chart(np.linspace(0, 1, 5)[:, None])
    with warnings.catch_warnings(record=True, action="always") as caught:
        atlas.weights(1.01), atlas.weights(1.5)
    assert len(caught) == 1


@needs(sensing, _NEUTRAL=0)
def a_conserved_mode_need_not_be_seen():
    assert not list(sensing._blind_spots(np.diag([1 + 1e-12, 0.5]), np.eye(2)[1:], 0.1))


@needs(sensing, _BLIND=0)
def an_unstable_mode_must_be_seen():
    assert list(sensing._blind_spots(np.diag([1.1, 0.5]), np.array([[1e-7, 1]]), 0.1))


@needs(sensing, _DEAR=inf)
def only_sensors_that_cost_dearly_warn():
    assert list(sensing._dearness(10.0, 1.0, 0.1)) and not list(sensing._dearness(1.5, 1.0, 0.1))
