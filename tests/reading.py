"""One small system, and the ways to save and compare it that the tests of the readers share."""

import contextlib
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.sparse

A, B = np.array([[-2, 1, 0], [0, -3, 1], [0, 0, -1]]), np.array([[1], [0], [2]])
E, C, Y0 = np.diag([1.0, 2, 3]), np.array([[0.0, 1, 1]]), np.array([0.5, -1.25, 2])
OCTAVE = Path(__file__).parent / "data" / "octave"


def full(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else np.asarray(matrix)


def assert_is_the_system(system):
    parts = system.model.matrices()
    found = parts["A"], parts["B"], parts["mass"], system.output, system.initial
    for each, expected in zip(found, (A, B, E, C, Y0), strict=True):
        np.testing.assert_array_equal(full(each), expected)


@contextlib.contextmanager
def refused(pattern):
    """Folders are cut from the message first, since pytest names them after the test."""
    with pytest.raises(ValueError) as caught:
        yield
    message = re.sub(r"\S*[/\\]pytest-\S*[/\\]test_\w+", "", str(caught.value))
    assert re.search(pattern, message), message


def write_v73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if scipy.sparse.issparse(value):
                group = file.create_group(name)
                group.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
                group.update(data=value.data, ir=value.indices, jc=value.indptr)
            else:
                file[name] = np.atleast_2d(value).T
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
