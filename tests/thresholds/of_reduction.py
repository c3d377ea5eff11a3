from unittest import mock

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from helpers import spot
from jax.tree_util import Partial
from numpy import inf

import jaxpod
from jaxpod._base.tree import pytree
from jaxpod._baselines.paths import hold
from jaxpod._methods import large
from jaxpod._methods.law import Solution
from jaxpod._methods.report import Report
from jaxpod._problem import discretise
from jaxpod._reduction import deim, hyper, intermediate, probes, subspace
from jaxpod._reduction.intermediate import Intermediate, Needs

from . import needs

X = np.linspace(0, 1, 600)
MODES = np.cos(np.pi * np.arange(4)[:, None] * X)
SAMPLES = np.random.default_rng(0).uniform(-1, 1, (160, 4))


def channel(width=0.03):
    model = jaxpod.advection_diffusion((0, 1), 1 / 600, 1e-4, 1.0, actuator=spot(0.5, 0.05, 1))
    problem = jaxpod.Problem(
        model, spot(0.2, width, 1)(model.nodes), 0.5, 50, jaxpod.Interval(-1, 1)
    )
    return problem, Needs(problem.initial[None], problem.initial[None])


@needs(probes, SETTLED=1e9)
@needs(intermediate, _DEPENDENT=0)
def a_first_reduction_grows_until_it_is_right_and_stays_orthonormal():
    problem, wanted = channel(0.003)
    space = Intermediate(problem, np.zeros(599), wanted)
    space.grow()
    np.testing.assert_allclose(space.duals @ space.modes.T, np.eye(len(space.modes)), atol=1e-8)
    A, start = problem.model.matrices()["A"], problem.initial
    exact = scipy.sparse.linalg.expm_multiply(0.5 * A, start)
    small = scipy.linalg.expm(0.5 * space.duals @ (A @ space.modes.T)) @ space.duals @ start
    assert np.linalg.norm(small @ space.modes - exact) < 1e-3 * np.linalg.norm(exact)
    assert len(space._add(space.modes[:2] + space.modes[2:4])) == 0


@needs(probes, _MOST_SETTLED=0.999)
def one_probe_on_a_watershed_does_not_keep_the_space_growing():
    earlier = probes.Probes(np.ones((5, 16, 3)), None, None)
    assert earlier._replace(states=np.ones((5, 16, 3)) + np.eye(16, 1)).agree_with(earlier)


@needs(probes, _RUNAWAY=inf)
def a_probe_that_blows_up_stays_finite():
    model = jaxpod.semilinear_model([[0]], [1], lambda y: y**2)
    problem = jaxpod.Problem(model, 1.0, 4.0, 40, jaxpod.Interval(-1, 1))
    whole = subspace.Subspace(np.zeros(1), np.eye(1), np.eye(1))
    with np.errstate(all="ignore"):
        assert abs(probes.probe(problem, whole, np.ones((1, 1)), None).states).max() < 100


@pytree
class Idle:
    def __call__(self, y, t):
        return jnp.zeros(1)

    def lifted(self, space, cost):
        return self


def hasty(self):
    """In place of `Intermediate.grow`: it adds nothing."""
    return self._probe()


@needs(large, _AGREED=inf, _EXTENSIONS=0)
def the_full_model_extends_a_space_that_it_finds_wrong():
    def solve(small, space):
        cost = hold(small, small.initial[None], 0.0).totals[0]
        return Solution(Idle(), Report(*[None] * 5, cost, None, None, True), [])

    with mock.patch.object(Intermediate, "grow", hasty):
        assert large.reduce_first(*channel(), solve).report.reduction_error < 3e-3


@needs(hyper, _FAITHFUL=inf)
def a_function_that_no_few_entries_give_is_kept_whole():
    whole = hyper.Projected(Partial(lambda y: jnp.roll(y, jnp.argmax(y))), 0 * X, MODES, MODES)
    assert hyper.hyper_reduced(whole, (SAMPLES,)) is whole


@needs(hyper, _EXACT=inf)
def only_a_quadratic_is_taken_for_one():
    def is_quadratic(function):
        whole = hyper.Projected(Partial(function), 0 * X, MODES, None)
        return hyper._is_quadratic(whole, (SAMPLES[:8], SAMPLES[:8, :1], SAMPLES[:8, 0]))

    assert is_quadratic(lambda y, u, t: y @ y) and not is_quadratic(lambda y, u, t: y**2 @ y)


@needs(deim, _NEGLIGIBLE=0)
def round_off_in_the_snapshots_takes_no_entries():
    snapshots = SAMPLES @ MODES
    assert len(deim.interpolation([snapshots], snapshots[:, :1])[0][0]) < 200


@needs(subspace, _GROWTH=inf)
def an_unstable_mode_does_not_hide_the_others():
    model = jaxpod.linear_model(np.diag([30.0, -1]), [1, 1])
    plant = discretise(jaxpod.Problem(model, 0.0, 1.0, 10, jaxpod.Interval(-1, 1)))
    responses = subspace._adjoints.__wrapped__(plant, np.zeros(2), np.zeros(1), np.ones((1, 2)))
    assert abs(responses).max() < 100
