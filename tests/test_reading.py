"""Systems and initial states, as other programs save them."""

import gzip

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from jaxpod import read_system

A, B = np.array([[-2, 1, 0], [0, -3, 1], [0, 0, -1]]), np.array([[1], [0], [2]])
E, C, Y0 = np.diag([1.0, 2, 3]), np.array([[0.0, 1, 1]]), np.array([0.5, -1.25, 2])


def assert_is_the_system(system):
    parts = system.model.matrices()
    found = parts["A"], parts["B"], parts["mass"], system.output, system.initial
    for each, expected in zip(found, (A, B, E, C, Y0), strict=True):
        np.testing.assert_array_equal(each, expected)


def write_v73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if scipy.sparse.issparse(value):
                group = file.create_group(name)
                group.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
                group.update(data=value.data, ir=value.indices, jc=value.indptr)
            else:
                file[name] = np.atleast_2d(value).T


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
    with pytest.raises(ValueError, match="truncated"):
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


def test_other_names_are_mapped_and_doubts_are_listed(tmp_path):
    np.savez(path := tmp_path / "s.npz", K=-A, B=B, E=E, M=2 * E, C=C, y0=Y0)
    with pytest.raises(ValueError, match=r"no A.*--names A=NAME.*K \(3×3\), B \(3×1\)"):
        read_system(path)
    with pytest.raises(ValueError, match="E and M could each be E"):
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
        (b"1\n#N/A?\n", "1 row"),
        (b"1\nn/a\n3\n", "'n/a'"),
        (b"1,,3\n", "no gaps"),
        (b'"1,500"\n"2,250"\n"3,000"\n', "thousands"),
        (b"1\nnan\n3\n", "NaN"),
        (b"", "not a table"),
    ],
)
def test_a_doubtful_initial_state_is_refused(data, message, read_initial):
    with pytest.raises(ValueError, match=message):
        read_initial(data)
