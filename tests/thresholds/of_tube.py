from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
from numpy import inf

from jaxpod import Interval, Tube
from jaxpod._base.tree import updated
from jaxpod._methods import grid_law, report
from jaxpod._methods.tube import ensemble, frames, method, passes
from jaxpod._operators.matrices import Diagonal
from jaxpod._reduction import frames as whitening
from jaxpod._simulation.ensemble import Ensemble
from jaxpod.hjb._search import Search, around, on_interval

from . import needs


def a_pass(achieved, predicted=None, outer=None, typical=1.0):
    predicted = achieved if predicted is None else predicted
    return passes.Pass(None, None, achieved, predicted, 0.0, typical, outer or achieved)


def narrowed(make_pass, optimum=1.0):
    """The spreads and noises that were tried, and the best pass."""
    tried = []
    best, _, _ = Tube()._narrow(lambda *at: tried.append(at) or make_pass(*at), optimum)
    return np.array(tried), best


@needs(passes, _PREDICTED=0, _WORTHWHILE=0)
def a_law_that_is_as_good_as_optimal_takes_one_pass():
    assert len(narrowed(lambda *_: a_pass(1 + 1e-6, 1.001))[0]) == 1


@needs(passes, _FLOOR=0)
def an_optimum_of_zero_is_reached_to_round_off():
    assert len(narrowed(lambda *_: a_pass(1e-12, 1e-9), optimum=0.0)[0]) == 1


@needs(method, _QUIETEST=0)
def a_tube_that_is_never_predicted_keeps_some_width():
    assert narrowed(lambda *_: a_pass(1.0, 1.005))[0][:, 1].min() > 1e-3


@needs(passes, _LOPSIDED=inf)
@needs(method, _NARROWEST=0)
def a_spread_that_dwarfs_the_run_shrinks_but_not_to_nothing():
    assert 1e-5 < narrowed(lambda *_: a_pass(1.0, 2.0, outer=100.0))[0][:, 0].min() < 1e-2
    assert narrowed(lambda *_: a_pass(1.0, 2.0, outer=1.3))[0][:, 0].min() == 0.1


@needs(method, _TOO_LITTLE=0, NOTICEABLE=inf)
@needs(report, _FAR_OFF=inf, NOTICEABLE=inf)
def only_a_poor_tube_warns():
    def doubts(**found):
        costs = {"achieved_cost": 1.0, "predicted_cost": 1.05, "uncontrolled_cost": 0.999}
        good = costs | {"converged": True, "gap": 1e-3, "captured": np.array([0.97])}
        best = SimpleNamespace(scale=1.0, law=SimpleNamespace(modes=12))
        return len(list(Tube()._doubts(None, best, SimpleNamespace(**good | found))))

    assert doubts() == 0 and doubts(gap=0.05) == doubts(captured=np.array([0.8])) == 1
    assert doubts(predicted_cost=2.0) == doubts(uncontrolled_cost=0.9) == 1


@needs(ensemble, _RUNAWAY=inf)
def a_member_that_runs_away_does_not_widen_the_tube():
    assert ensemble.sound(np.array([1, 2, 5, 1e9, 1])).tolist() == [True, True, True, False, True]


@needs(ensemble, _LEAST_SHARE=0)
def an_input_that_the_optimum_leaves_idle_is_still_explored():
    optimum = SimpleNamespace(plan=SimpleNamespace(curvatures=np.eye(2)[None]))
    sampler = ensemble.Sampler(None, optimum, Interval([-1, -1], [1, 1]), 8, None, 0.0, 0)
    quiet = Ensemble(np.zeros((3, 2, 1)), np.tile([0.5, 0], (3, 1, 1)), np.ones((3, 2)))
    assert sampler._span(quiet)[1] > 0


def framed(spectrum):
    deviations = np.random.default_rng(0).standard_normal((3, 64, len(spectrum))) * spectrum
    shots = ensemble.Snapshots(0 * deviations[:, 0], deviations, np.zeros((2, 64, 1)), 1.0, 1.0)
    return frames.frame(shots, Diagonal(np.ones(len(spectrum))), [4, 8], 0.999, 1).frames


@needs(frames, _ENOUGH=0)
def modes_double_only_while_they_capture_too_little():
    assert [framed(rate ** np.arange(9.0)).axes.shape[1] for rate in (0.3, 0.7)] == [4, 8]


@needs(whitening, _VARIANCE_FLOOR=1e-30)
def a_flat_ensemble_leaves_room_for_a_small_disturbance():
    flat = framed(np.array([1, 0, 0, 0.0]))
    assert abs(flat.inverse_axes[1] @ flat.duals[0] @ np.full(4, 0.01)).max() < 1


@needs(grid_law, _REACH=1e9)
def bounds_far_out_do_not_hide_the_controls_in_use():
    used = updated(whitening.blank_frames(1, 1, 1, 1, 1), control_radii=np.ones((1, 1)))
    reduced = SimpleNamespace(is_linear_quadratic=False, lifted=True)
    wide = Interval([-1e6], [1e6])
    box = around(wide, *grid_law.stage_at(used, reduced, wide, None, 0).usual)
    _, u = on_interval(lambda u: jnp.log1p((u[0] - 1.2) ** 2), box, Search(7, 1), None)
    assert abs(u[0] - 1.2) < 0.05
