"""No argument loses a mask in silence."""

import numpy as np
import pytest

import jaxpod
from jaxpod import Interval, Problem, Quadratic, linear_model, simulate
from jaxpod._base import checks

MODEL = linear_model(-np.eye(2), np.eye(2))
PROBLEM = Problem(MODEL, 1.0, 1.0, 2, Interval(-1, 1))

# Each takes a matrix of shape (2, 2).
USES = {
    "A": lambda M: linear_model(M, [1, 0]),
    "B": lambda M: linear_model(np.eye(2), M),
    "mass": lambda M: linear_model(np.eye(2), [1, 0], mass=M),
    "a list of rows": lambda M: linear_model(list(M), [1, 0]),
    "lists of entries": lambda M: linear_model([list(row) for row in M], [1, 0]),
    "initial": lambda M: Problem(MODEL, M[0], 1.0, 2, Interval(-1, 1)),
    "one number": lambda M: Problem(MODEL, 1.0, M[0, 0], 2, Interval(-1, 1)),
    "a bound": lambda M: Interval(-1, M[0]),
    "a finite set": jaxpod.Finite,
    "a weight": Quadratic,
    "a moving target": lambda M: Problem(
        MODEL, 0, 1, 2, PROBLEM.controls, Quadratic(1, 0, lambda t: M[0])
    ),
    "starts": jaxpod.Region,
    "sensors": lambda M: jaxpod.Sensors(M, 0.1),
    "controls": lambda M: simulate(PROBLEM, M),
    "a law's control": lambda M: simulate(PROBLEM, lambda y, t: M[0]),
    "a disturbance": lambda M: simulate(PROBLEM, 0.0, disturbance=M),
    "a law's state": lambda M: jaxpod.lqr(PROBLEM)(M[0], 0.0),
    "a norm": MODEL.norm,
    "a complex number": lambda M: jaxpod.ginzburg_landau(nodes=8, cubic=(1j * M)[0, 0]),
}


@pytest.mark.parametrize("name", USES)
def test_a_masked_entry_is_refused_and_an_empty_mask_accepted(name):
    USES[name](np.ma.masked_array(np.eye(2), False))
    with pytest.raises(ValueError, match="masked"):
        USES[name](np.ma.masked_array(np.eye(2), [[True, False], [False, False]]))


def test_a_masked_reading_is_a_missing_one():
    masked = np.ma.masked_array([1, 7], [False, True])
    for reading in masked, list(masked), [1.0, np.nan], [1, None]:
        np.testing.assert_array_equal(checks.reading(reading, 2), [1, np.nan])
    with pytest.raises(ValueError, match=r"needs \(3,\)"):
        checks.reading(masked, 3)


def test_pandas_missing_cells_are_masked_ones():
    pandas = pytest.importorskip("pandas")
    whole = pandas.DataFrame([[1, 0], [0, 2]]).convert_dtypes()
    np.testing.assert_array_equal(linear_model(whole, [1, 0]).matrices()["A"], [[1, 0], [0, 2]])
    for holed in whole.mask(whole == 2), whole.astype(float).mask(whole == 2):
        with pytest.raises(ValueError, match="missing"):
            linear_model(holed, [1, 0])
        np.testing.assert_array_equal(checks.reading(holed.iloc[1], 2), [0, np.nan])
