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
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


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
        (b"coordinate complex general\n2 2 1\n1 1 1 7\n", "complex"),
        (b"coordinate real symmetric\n2 2 2\n1 2 3\n2 1 3\n", "one triangle"),
        (b"array real symmetric\n2 2\n1\n2\n", "one triangle|truncated"),
    ],
)
def test_a_doubtful_matrix_market_file_is_refused(data, message, read_market):
    with pytest.raises(ValueError, match=message):
        read_market(data)


def test_a_matlab_object_is_not_taken_for_its_handle(tmp_path):
    write_v73(path := tmp_path / "s.mat", A=A, B=B.astype(np.uint32))
    with h5py.File(path, "a") as file:
        file["B"].attrs["MATLAB_object_decode"] = 3
    with pytest.raises(ValueError, match="MATLAB object"):
        read_system(path)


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
    with pytest.raises(ValueError, match=message):
        read_initial(data)
