"""Systems and initial states, as other programs save them."""

import gzip
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from reading import OCTAVE, Y0, A, B, C, E, assert_is_the_system, full, refused, write_v73

from jaxpod import read_system
from jaxpod._files.formats.octave import read_octave
from jaxpod._files.formats.values import Allowance, Unreadable
from jaxpod._files.paths import writing


@pytest.mark.parametrize("kind", ["v5", "struct", "v7.3", "npz"])
def test_every_container_with_its_quirks(kind, tmp_path):
    sparse = A.astype(np.int16) if kind == "npz" else scipy.sparse.csc_matrix(A, dtype=np.int16)
    variables = {"a": sparse, "B": B.T.astype(np.uint8), "M": np.float32(E), "C": C.T, "X0": Y0}
    variables |= {"m": 1, "R": np.eye(3)}
    path = tmp_path / ("system.npz" if kind == "npz" else "system.MAT")
    if kind == "npz":
        np.savez(path, **variables, notes={"needs": "pickle"})
    elif kind == "v7.3":
        write_v73(path, **variables)
    else:
        scipy.io.savemat(path, {"sys": variables} if kind == "struct" else variables, False)
    assert_is_the_system(read_system(path))
    path.write_bytes(path.read_bytes()[:200])
    with refused("truncated"):
        read_system(path)


def test_a_folder_of_matrix_market_files(tmp_path):
    parts = {"A": scipy.sparse.coo_matrix(A), "B": B, "E": E, "C": C, "y0": Y0[:, None]}
    for name, value in parts.items():
        scipy.io.mmwrite(tmp_path / f"rod_{name}.mtx", value)
    (tmp_path / "rod_B.mtx").rename(tmp_path / "rod.B")
    (tmp_path / "rod_E.mtx.gz").write_bytes(gzip.compress((tmp_path / "rod_E.mtx").read_bytes()))
    (tmp_path / "rod_E.mtx").unlink()
    (tmp_path / "README").write_text("A rod.")
    assert_is_the_system(read_system(tmp_path))


@pytest.fixture
def read_market(tmp_path):
    def read(data):
        scipy.io.mmwrite(tmp_path / "B.mtx", np.ones((2, 1)))
        (tmp_path / "A.mtx").write_bytes(b"%%MatrixMarket matrix " + data)
        return read_system(tmp_path).model.matrices()["A"]

    return read


@pytest.mark.parametrize(
    "data",
    [
        b"coordinate real general\n2 2 3\n1 1 1.5D+02\n2 1 -2.5d-1\n1 2 -.25\n",
        b"coordinate integer symmetric\r\n% \x81\xe9\r\n2 2 2\r\n1 1 +15e1\r\n1 2 -0.25",
        b"coordinate real general\n2 2 3\n1 1.0 150\n2e0 1 -0.25\n1.0 2.0 -0.25\n",
        b"ARRAY REAL SYMMETRIC\n2 2\n\n 150\n-0.25\n0\n",
    ],
)
def test_matrix_market_numbers_are_read_whole(data, read_market):
    np.testing.assert_array_equal(read_market(data), [[150, -0.25], [-0.25, 0]])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"coordinate real general\n2 2 2\n1 1 1\n2 2 1,5\n", "Line 4 .* decimal points"),
        (b"coordinate real general\n2 2 1\n1 1 1 7\n", "needs 3 number"),
        (b"coordinate real general\n2 2 2\n1 1 1\n", "truncated"),
        (b"coordinate real general\n2 2 1\n1 1.5 -3.5\n", "Entry 1 has the index 1.5"),
        (b"coordinate real general\n2 2 1\n0 1 -3.5\n", "index 0, .* from 1 to 2"),
        (b"coordinate real skew-symmetric\n2 2 1\n1 1 3\n", "one triangle"),
        (b"coordinate complex general\n2 2 1\n1 1 1 7\n", "complex"),
        (b"coordinate real symmetric\n2 2 2\n1 2 3\n2 1 3\n", "one triangle"),
        (b"array real symmetric\n2 2\n1\n2\n", "one triangle|truncated"),
    ],
)
def test_a_doubtful_matrix_market_file_is_refused(data, message, read_market):
    with refused(message):
        read_market(data)


def test_a_matlab_object_is_not_taken_for_its_handle(tmp_path):
    write_v73(path := tmp_path / "s.mat", A=A, B=B.astype(np.uint32))
    with h5py.File(path, "a") as file:
        file["B"].attrs["MATLAB_object_decode"] = 3
    with refused("MATLAB object"):
        read_system(path)


def test_other_names_are_mapped_and_doubts_are_listed(tmp_path):
    np.savez(path := tmp_path / "s.npz", K=-A, B=B, E=E, M=2 * E, C=C, y0=Y0)
    with refused(r"no A.*--names A=NAME.*K \(3×3\), B \(3×1\)"):
        read_system(path)
    with refused("E and M could each be E"):
        read_system(path, names={"A": "-K"})
    assert_is_the_system(read_system(path, names={"A": "-K", "M": "E"}))


@pytest.fixture
def read_initial(tmp_path):
    def read(data):
        np.savez(tmp_path / "s.npz", A=A, B=B)
        (tmp_path / "y0.csv").write_bytes(data)
        return read_system(tmp_path / "s.npz", initial=tmp_path / "y0.csv").initial

    return read


@pytest.mark.parametrize(
    "data",
    [
        b"0.5 -1.25 2",
        b"\xef\xbb\xbf0.5,-1.25,2,\r\n\r\n",
        b"Temp\xe9rature\r\n0,5\r\n-1,25\r\n2\r\n",
        b'"0,5";"-1,25";"2"\n;;\n',
        b",0\n0,0.5\n1,-1.25\n2,2.0\n",
        b"Rod, run 7\n\nnode,y\n-,K\n1,0.5\n2,-1.25\n3,2\n",
        b"# a comment\n5.0D-01\n-1.25E+00\n+2.\n",
        "y0\t0.5\t−1.25\t2".encode("utf-16"),
    ],
)
def test_an_initial_state_from_a_spreadsheet(data, read_initial):
    np.testing.assert_array_equal(read_initial(data), Y0)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"1\n2\n", "2 row"),
        (b"0.1,5.0\n0.2,6.0\n0.3,7.0\n", "3 row.s. of 2"),
        (b"y\n1\n#DIV/0!\n3\n", "line 3 has '#DIV/0!'"),
        (b"node,y\n1,\n2,\n3,\n", "no gaps"),
        (b"1\nn/a\n3\n", "'n/a'"),
        (b"1,,3\n", "no gaps"),
        (b'"1,500"\n"2,250"\n"3,000"\n', "thousands"),
        (b"1\nnan\n3\n", "NaN"),
        (b"", "not a table"),
    ],
)
def test_a_doubtful_initial_state_is_refused(data, message, read_initial):
    with refused(message):
        read_initial(data)


@pytest.mark.parametrize("name", ["y0.npy", "y0.mat", "y0.mtx", "text.mat"])
def test_an_initial_state_in_a_matrix_format(name, tmp_path):
    np.savez(tmp_path / "s.npz", A=A, B=B)
    np.save(tmp_path / "y0.npy", Y0)
    scipy.io.savemat(tmp_path / "y0.mat", {"start": Y0})
    scipy.io.mmwrite(tmp_path / "y0.mtx", scipy.sparse.coo_array(Y0[:, None]))
    path = (OCTAVE if name == "text.mat" else tmp_path) / name
    np.testing.assert_array_equal(read_system(tmp_path / "s.npz", initial=path).initial, Y0)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.coo_array])
@pytest.mark.parametrize(
    "matrix",
    [abs(A).astype(np.uint32), A + A.T, [[0, -1, -2], [1, 0, -3], [2, 3, 0.0]], np.zeros((3, 3))],
)
def test_matrix_market_as_scipy_writes_it(matrix, layout, tmp_path):
    scipy.io.mmwrite(tmp_path / "A.mtx", layout(matrix))
    scipy.io.mmwrite(tmp_path / "B.mtx", layout(B.astype(np.uint64)))
    np.testing.assert_array_equal(full(read_system(tmp_path).model.matrices()["A"]), matrix)


def sparse_writer(layout):
    def write(path, value):
        scipy.sparse.save_npz(path, scipy.sparse.coo_array(value).asformat(layout))

    return write


WRITERS = {f"{each}.npz": sparse_writer(each) for each in ("csr", "csc", "coo", "dia", "bsr")} | {
    "npy": np.save,
    "npz": np.savez,
    "mat": lambda path, value: scipy.io.savemat(path, {"data": value}),
    "txt": np.savetxt,
    "csv": lambda path, value: np.savetxt(path, value, delimiter=","),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_folder_with_one_matrix_a_file(kind, tmp_path):
    for name, value in {"A": A, "B": B, "mass": E, "C": C, "x0": Y0[None]}.items():
        WRITERS[kind](tmp_path / f"rod_c60{name}.{kind.split('.')[-1]}", value)
    (tmp_path / "notes.txt").write_text("A rod.")
    (tmp_path / "other.mtx").write_text("%%MatrixMarket matrix array real general\n9 9\n1\n")
    assert_is_the_system(read_system(tmp_path))


def test_a_large_table_and_two_files_of_one_name(tmp_path, random):
    np.savetxt(tmp_path / "A.csv", matrix := random.normal(size=(100, 100)), delimiter=",")
    np.save(tmp_path / "B.npy", np.ones(100))
    np.testing.assert_array_equal(read_system(tmp_path).model.matrices()["A"], matrix)
    np.savetxt(tmp_path / "B.txt", np.zeros(100))
    with refused("B.txt differs"):
        read_system(tmp_path)
    with refused("Give the folder"):
        read_system(tmp_path / "B.npy")


@pytest.mark.parametrize("name", ["text", "zipped", "hdf5", "v7", "v6", "v4", "struct"])
def test_a_system_as_octave_saves_it(name):
    assert_is_the_system(read_system(next(OCTAVE.glob(f"{name}.*"))))


def test_octaves_own_binary_format_gets_advice():
    with refused("save -v7"):
        read_system(OCTAVE / "binary.mat")


def test_every_kind_of_octave_variable():
    variables = read_octave(OCTAVE / "kinds.txt", Allowance())
    expected = {
        "span": [[0, 0.1, 0.2, 0.3]],
        "wide": [[1, 2, 3], [4, 5, 6]],
        "whole": [[1, 2, 3], [4, 5, 6]],
        "order": np.eye(3)[:, [1, 2, 0]],
        "nested.inner.flag": [[1]],
        "cube": np.arange(1, 9).reshape(2, 2, 2, order="F"),
        "empty": np.zeros((0, 0)),
        "blank": np.zeros((2, 3)),
        "gaps": [[np.nan, np.inf]],
        "shared": [[3]],
    }
    for name, value in expected.items():
        assert variables[name].shape == np.shape(value)
        np.testing.assert_allclose(full(variables.pop(name)), value)
    assert list(variables) == [
        "note",
        "rows",
        "nothing",
        "cells",
        "records",
        "closure",
        "handle",
        "pair",
    ]
    assert all(isinstance(value, Unreadable) for value in variables.values())


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
def test_overwriting_keeps_the_mode(tmp_path):
    (path := tmp_path / "private").write_bytes(b"old")
    path.chmod(0o600)
    with writing(path, overwrite=True) as file:
        file.write(b"new")
    assert (path.stat().st_mode & 0o777, path.read_bytes()) == (0o600, b"new")


@pytest.mark.parametrize(
    "text, fault",
    [
        ("State matrix, run 3\n\n-1,0.5,0\n0,-2,0\n0,0,-3\n", None),
        ("A;;\n;;\n-1;0,5;0\n0;-2;0\n0;0;-3\n", None),
        ("-1,0.5,0\n0,,0\n0,0,-3\n", "line 2 has an empty cell"),
        ("Title\n-1 0.5 0\n0 -2 0\n0 0\n", "line 4 has an empty cell"),
        ("0,1,2\n-1.0,0.5,0.0\n0.0,-2.0,0.0\n", "pandas' headings"),
    ],
)
def test_a_matrix_is_read_below_a_title_and_a_gap_is_named(text, fault, tmp_path):
    (tmp_path / "A.csv").write_text(text)
    (tmp_path / "B.csv").write_text("1\n0\n1\n")
    if fault:
        with pytest.raises(ValueError, match=fault):
            read_system(tmp_path)
    else:
        A = read_system(tmp_path).model.matrices()["A"]
        np.testing.assert_array_equal(A, [[-1, 0.5, 0], [0, -2, 0], [0, 0, -3]])
