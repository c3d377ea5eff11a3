import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import jaxpod
from jaxpod._reduction.frames import whitened_frames
from jaxpod._reduction.pod import leading_modes

WEIGHT = np.diag(np.arange(1.0, 9)) + 0.3
MODEL = jaxpod.linear_model(np.eye(8), np.ones(8), weight=WEIGHT)


@given(st.integers(0, 1000), st.sampled_from([1, 12]), st.integers(0, 8), st.integers(-8, 8))
def test_modes_are_orthonormal_and_optimal_whatever_the_rank(seed, count, rank, exponent):
    random, scale = np.random.default_rng(seed), 10.0**exponent
    snapshots = scale * random.standard_normal((count, rank)) @ random.standard_normal((rank, 8))
    basis = jaxpod.pod(snapshots, 3, MODEL)
    modes = np.asarray(basis.modes)
    np.testing.assert_allclose(modes @ WEIGHT @ modes.T, np.eye(3), atol=1e-10)
    values = scipy.linalg.svdvals(snapshots @ scipy.linalg.sqrtm(WEIGHT))
    missed = snapshots - snapshots @ WEIGHT @ modes.T @ modes
    error = np.sum(missed @ WEIGHT * missed)
    assert error == pytest.approx(np.sum(values[3:] ** 2), rel=1e-8, abs=1e-18 * scale**2)


def test_the_derivative_is_finite_for_dependent_snapshots():
    slope = jax.grad(lambda S: jaxpod.pod(S, 1).modes[0, 0] ** 2)(np.ones((4, 5)))
    np.testing.assert_allclose(slope, [[0.08, -0.02, -0.02, -0.02, -0.02]] * 4, atol=1e-12)


@pytest.mark.parametrize("count", [5, 12])
def test_the_derivative_matches_finite_differences(count, random):
    def summary(snapshots, stretch):
        model = jaxpod.linear_model(np.eye(8), np.ones(8), weight=WEIGHT + stretch * np.eye(8))
        basis = jaxpod.pod(snapshots, 3, model)
        return (basis.modes**2).sum(axis=0) + basis.singular_values[1]

    snapshots, change = random.standard_normal((2, count, 8))
    ahead, behind = (summary(snapshots + h * change, 1 + h) for h in (1e-6, -1e-6))
    slope = jax.jvp(summary, (snapshots, 1.0), (change, 1.0))[1]
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-6, atol=1e-6)


def test_the_indicator_sums_singular_values_or_their_squares():
    basis = jaxpod.pod(np.diag([3.0, 2.0, 1.0]), 1)
    assert (basis.captured(), basis.captured("squared")) == pytest.approx((3 / 6, 9 / 14))
    assert jaxpod.pod(np.zeros((3, 3)), 1).captured() == 1


def test_the_sketch_finds_the_singular_values_of_its_window(random):
    model = jaxpod.advection_diffusion((0, 1), 0.02, 1.0)
    snapshots = random.standard_normal((10, 8, 49)) * 0.4 ** np.arange(49)
    sketch = leading_modes(snapshots[2:7].reshape(-1, 49), model._inner, 4)
    exact = jaxpod.pod(snapshots[2:7].reshape(-1, 49), 4, model)
    np.testing.assert_allclose(sketch.singular_values[:4], exact.singular_values[:4], rtol=1e-4)


def test_frames_do_not_depend_on_the_signs_of_the_modes(random):
    deviations, window = random.standard_normal((3, 16, 8)), np.zeros(3, int)
    ensemble, points = (np.zeros((3, 8)), deviations, np.ones((2, 16, 1))), []
    for signs in [1, 1, 1, 1], [-1, 1, -1, 1], [-1, -1, -1, -1]:
        frames = whitened_frames(*ensemble, [np.diag(signs) @ np.eye(4, 8)], window, np.eye(8))
        points.append(frames.decode(1, np.arange(1.0, 5)))
    np.testing.assert_allclose(points[1:], [points[0]] * 2, atol=1e-12)
