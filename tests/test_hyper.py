"""Hyper-reduction never replaces a function by one with another value or derivative."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import approx, spot
from jax.experimental import sparse
from jax.tree_util import Partial

import jaxpod
from jaxpod._reduction.degree import degree
from jaxpod._reduction.forms import ProjectedFunction, form_of
from jaxpod._reduction.hyper import hyper_reduced

N = 1200
X = np.linspace(0, 1, N)
MODES = np.cos(np.pi * np.arange(4)[:, None] * X)
CELLS = np.arange(N - 1)[:, None] + np.arange(2)
SLOPE = scipy.sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(N, N), format="csr")


def convection(y, u, t):
    """As one assembles finite elements."""
    local = jnp.einsum("ijk,ej,ek->ei", np.arange(8.0).reshape(2, 2, 2), y[CELLS], y[CELLS])
    assembled = jax.ops.segment_sum(local.ravel(), CELLS.ravel(), N)
    coo, csr = (kind.from_scipy_sparse(SLOPE) for kind in (sparse.BCOO, sparse.BCSR))
    return (assembled + (coo @ y) * (csr @ y + u[0])).at[0].set(1.0)


@jax.custom_jvp
def root(y):
    """Of r + r³ = y, by bisection, whose own derivative is zero."""

    def halve(k, r):
        return r + jnp.where(r + r**3 < y, 4.0, -4.0) * 0.5**k

    return jax.lax.fori_loop(0, 30, halve, 0 * y)


root.defjvp(lambda y, dy: (r := root(*y), dy[0] / (1 + 3 * r**2)))


@jax.custom_jvp
def blunted(y):
    return y**2


blunted.defjvp(lambda y, dy: (blunted(*y), jnp.tanh(y[0]) * dy[0]))


def minmod(y, u, t):
    ahead, behind = jnp.roll(y, -1) - y, y - jnp.roll(y, 1)
    return N * y * jnp.where(ahead * behind > 0, jnp.minimum(abs(ahead), abs(behind)), 0)


@pytest.mark.parametrize(
    "function, expected",
    [
        (convection, 2),
        (lambda y, u, t: jnp.where(X > 0.5, y / 3, u[0]) + jnp.exp(X), 1),
        (lambda y, u, t: jnp.fft.irfft(jnp.fft.rfft(y**2.0)) * y, 3),
        (lambda y, u, t: jnp.linalg.solve(np.eye(3), y[:3] * y[:3]), 2),
        (lambda y, u, t: jax.lax.fori_loop(0, 5, lambda _, z: jnp.roll(z, 1) + y * y, y), 2),
        (lambda y, u, t: jax.lax.fori_loop(0, 5, lambda _, z: z * y, y), math.inf),
        (lambda y, u, t: jax.lax.scan(lambda z, e: (z + u[0] * e, z * e), 0.0, y)[1], 3),
        (lambda y, u, t: y**2 + jnp.maximum(y - 1e9, 0), math.inf),
        (lambda y, u, t: y**2 + jnp.where(t > 1e9, 1.0, 0.0), math.inf),
        (lambda y, u, t: y.astype(int) * y, math.inf),
        (lambda y, u, t: y / (1 + y), math.inf),
        (lambda y, u, t: y * jax.lax.stop_gradient(y), math.inf),
        (lambda y, u, t: blunted(y), math.inf),
    ],
)
def test_a_degree_is_read_from_the_operations(function, expected):
    assert degree(function, (X, np.zeros(1), 0.0), (1, 1, math.inf)) == expected


def penalised(y, u, t):
    return jnp.mean((y - 1) ** 2 + 100 * jnp.maximum(y - 0.7, 0) ** 2) + 0.01 * u @ u


@pytest.mark.parametrize(
    "function, form, scale, time",
    [
        (convection, "its exact tensor", 30, 0.5),
        (penalised, "", 10, 0.5),
        (minmod, "", 1, 0.5),
        (lambda y, u, t: y**2 + (abs(t - 0.4321) < 1e-3) * spot(0.3, 0.02, 9)(X), "", 1, 0.4321),
        (lambda y, u, t: root(5 * y), "sampled", 1, 0.5),
        (lambda y, u, t: X * blunted(y + jnp.roll(y, 1)), "sampled", 1, 0.5),
    ],
    ids=["finite elements", "a penalty", "minmod", "a pulse", "a root", "a rule in a stencil"],
)
@pytest.mark.long
def test_a_form_has_the_functions_value_and_derivatives(function, form, scale, time, random):
    is_cost = function is penalised
    whole = ProjectedFunction(Partial(function), 0.01 * X, MODES, None if is_cost else MODES / N)
    x, u = random.uniform(-0.1, 0.1, (320, 4)), random.uniform(-1, 1, (320, 1))
    cheap = hyper_reduced(whole, (x, u, random.integers(0, 11, 320) / 10))
    assert form_of(cheap).startswith(form)

    @jax.jit
    def derivatives(each):
        def at(x):
            return each(x, np.array([0.4]), time)

        point = scale * np.array([0.09, -0.05, 0.02, 0.07])
        return at(point), jax.jacrev(at)(point), jax.hessian(at)(point)

    for ours, true in zip(derivatives(cheap), derivatives(whole), strict=True):
        assert np.linalg.norm(ours - true) <= 0.01 * np.linalg.norm(true)


@pytest.mark.long
def test_a_penalty_that_the_first_runs_never_meet_is_paid():
    model = jaxpod.advection_diffusion((0, 1), 1 / 600, 0.1, actuator=spot(0.5, 0.2, 1))
    start, limits = 0.05 * np.sin(np.pi * model.nodes), jaxpod.Interval(-10, 10)
    with jax.enable_x64(False):
        report = jaxpod.solve(
            jaxpod.Problem(model, start, 1.0, 10, limits, jaxpod.Cost(penalised))
        ).report
    assert report.achieved_cost == approx(0.50866, rel=1e-3)
    assert "running cost: " in report.reduction and report.reduction in repr(report)


@jax.custom_vjp
def opaque(x):
    return 2 * x


opaque.defvjp(lambda x: (2 * x, None), lambda _, change: (2 * change,))


def through_a_reference(y, u, t):
    reference = jax.new_ref(jnp.zeros(N))
    reference[...] = y**3
    return reference[...]


@pytest.mark.parametrize(
    "function",
    [
        lambda y, u, t: jax.random.uniform(jax.random.key(0), (N,)) * y**3,
        lambda y, u, t: opaque(jnp.asarray(X)) * y**3,
        lambda y, u, t: jax.lax.scan(lambda y, _: (y, None), y**3, length=0)[0],
        through_a_reference,
        lambda y, u, t: jnp.take(y**3, np.arange(N) + 600, mode="fill", fill_value=0) + y**3,
        lambda y, u, t: (
            jnp.asarray(y**3).at[np.arange(N) * 2].get(mode="fill", fill_value=5) + y**3
        ),
        lambda y, u, t: jax.random.permutation(jax.random.key(1), y) ** 3,
    ],
)
def test_what_cannot_be_analysed_is_right_or_kept_whole(function, random):
    whole = ProjectedFunction(Partial(function), 0 * X, MODES, MODES / N)
    samples = random.standard_normal((64, 4)), np.zeros((64, 1)), np.zeros(64)
    at = random.standard_normal(4), np.zeros(1), 0.0
    exact = whole(*at)
    np.testing.assert_allclose(
        hyper_reduced(whole, samples)(*at), exact, atol=0.01 * max(abs(exact))
    )


def test_large_constants_are_arguments_of_the_compiled_code():
    D = sparse.BCSR.from_scipy_sparse(
        scipy.sparse.random_array((N, N), density=0.05, rng=0).tocsr()
    )
    model = jaxpod.semilinear_model(-scipy.sparse.eye_array(N), X, lambda y: y * (D @ y))
    call = jax.jit(lambda model, y: model._f(y, 0.0, 0.0))
    assert len(call.lower(model, X).as_text()) < 20_000
    np.testing.assert_allclose(call(model, X), X * (D @ X))
