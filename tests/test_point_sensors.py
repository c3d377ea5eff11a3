"""Point sensors, against the functions that were sampled."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpod
from jaxpod import advection_diffusion, point_sensors

PLACES = np.array([1, 1.013, 1.37, 2, 2.6, 2.981, 3])


def line(boundary, dx=0.05, **options):
    return advection_diffusion((1, 3), dx, 1.0, boundary=boundary, **options)


def wave(x):
    return np.sin(np.pi * x + 0.3)


def pinned(x):
    return (x - 1) * (3 - x) * np.exp(x / 3)


CASES = {
    "dirichlet": (lambda: line("dirichlet"), pinned, 1e-6),
    "neumann": (lambda: line("neumann"), wave, 1e-5),
    "periodic": (lambda: line("periodic"), wave, 2e-6),
    "mixed": (lambda: line(("dirichlet", "neumann")), lambda x: np.sin(x - 1), 1e-6),
    "driven": (lambda: line("dirichlet", boundary_control="right"), np.log, 1e-6),
    "cells": (lambda: jaxpod.fokker_planck((1, 3), 0.05, 1.0, np.sin), np.sin, 1e-6),
    "fourier": (lambda: jaxpod.kuramoto_sivashinsky((1, 3), 8), wave, 1e-13),
    "chebyshev": (lambda: jaxpod.ginzburg_landau((1, 3), 16), pinned, 1e-13),
}


@pytest.mark.parametrize("name", CASES)
def test_a_sensor_reads_the_function_and_its_gradient_the_slope(name):
    build, function, tolerance = CASES[name]
    model = build()
    y, scales = function(model.nodes), np.ones(1)
    if name == "chebyshev":
        scales = np.array([1.0, -2.0])
        y = y * np.repeat(scales, 16)
    exact = np.kron(scales, function(PLACES))
    assert_allclose(point_sensors(model, PLACES) @ y, exact, atol=tolerance)

    def read(model, places):
        return jax.jvp(lambda p: point_sensors(model, p) @ y, (places,), (np.ones(7),))

    readings, slopes = jax.jit(read)(model, PLACES)
    assert_allclose(readings, exact, atol=tolerance)
    exact_slopes = np.kron(scales, function(PLACES + 1e-20j).imag * 1e20)
    assert_allclose(slopes, exact_slopes, atol=200 * tolerance)


def test_rough_data_leave_no_kink_at_a_node(random):
    model = line("dirichlet", 0.25)
    y = random.standard_normal(model.size)
    assert_allclose(point_sensors(model, model.nodes), np.eye(model.size), atol=1e-12)
    h = 1e-5
    far, before, at, after, beyond = (
        point_sensors(model, model.nodes + k * h) @ y for k in range(-2, 3)
    )
    assert_allclose((far - 2 * before + at) / h**2, (at - 2 * after + beyond) / h**2, atol=0.1)


def test_a_rectangle_is_read_the_right_way_round_and_wraps():
    model = advection_diffusion(((0, 2), (0, 1)), (0.05, 0.02), 1.0, boundary="periodic")
    points = np.array([[0.31, 0.77], [1.99, 0.005], [-0.4, 1.3]])

    def function(a, b):
        return wave(a) * np.cos(2 * np.pi * b)

    C = point_sensors(model, points)
    assert_allclose(C @ function(*model.nodes), function(*points.T), atol=1e-5)
    assert_allclose(point_sensors(model, points[0]), C[:1])


def test_the_coarsest_grid_is_read_by_a_parabola():
    assert_allclose(point_sensors(line("dirichlet", 1.0), 1.5), [[0.75]])


def test_bad_places_and_models_are_refused():
    with pytest.raises(ValueError, match="outside the domain"):
        point_sensors(line("neumann"), [2.0, 3.1])
    with pytest.raises(ValueError, match="needs shape"):
        point_sensors(line("neumann"), np.ones((3, 2)))
    with pytest.raises(ValueError, match="ready-made PDE"):
        point_sensors(jaxpod.linear_model(-np.eye(2), np.ones(2)), 0.5)
