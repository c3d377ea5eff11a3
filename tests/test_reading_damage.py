"""No file crashes the interpreter or exhausts its memory, and no cut file gives other numbers."""

import gzip
import io
import struct
import tracemalloc
import warnings
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from reading import OCTAVE, A, B, full, refused, write_v73

from jaxpod import read_system
from jaxpod._files.formats import isolated
from jaxpod._files.formats.market import read_market
from jaxpod._files.formats.values import Allowance, Refused

HUGE = 10**9
BANNER = b"%%MatrixMarket matrix coordinate real general\n"


def written(write, *values, **options):
    write(stream := io.BytesIO(), *values, **options)
    return stream.getvalue()


SAMPLES = {
    "A.mtx": written(scipy.io.mmwrite, scipy.sparse.coo_array(A + A.T)),
    "A.mm": written(scipy.io.mmwrite, A),
    "A.mtx.gz": gzip.compress(written(scipy.io.mmwrite, A), mtime=0),
    "A.npy": written(np.save, A),
    "A.npz": written(scipy.sparse.save_npz, scipy.sparse.csr_array(A)),
    "A.csv": written(np.savetxt, A, delimiter=",", fmt="%.1f"),
    "text.txt": (OCTAVE / "text.mat").read_bytes(),
    "kinds.txt": (OCTAVE / "kinds.txt").read_bytes(),
    "y0.csv": b"node;y\r\n1;0,5\r\n2;-1,25\r\n3;2\r\n",
}
INSERTS = st.sampled_from([b"", b"-", b".", b",", b"\n", b"9" * 12, b"nan"]) | st.binary(max_size=3)


@st.composite
def damaged(draw, data):
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(data)))
        data = data[:start] + draw(INSERTS) + data[start + draw(st.integers(0, 3)) :]
    return data[: draw(st.none() | st.integers(0, len(data)))]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    def read(name, data):
        folder = tmp_path_factory.mktemp("test_sample")
        (path := folder / name).write_bytes(data)
        np.save(folder / "B.npy", B)
        if name.startswith("y0"):
            np.save(folder / "A.npy", A)
            return read_system(folder, initial=path)
        return read_system(folder if name.startswith("A") else path)

    return read


@pytest.mark.parametrize("name", SAMPLES)
@settings(max_examples=40)
@given(st.data())
def test_a_damaged_file_is_read_or_refused(read, name, data):
    try:
        with warnings.catch_warnings(action="ignore"):
            system = read(name, data.draw(damaged(SAMPLES[name])))
    except ValueError as error:
        assert "test_sample" in str(error) or "initial state" in str(error)
    else:
        assert np.isfinite(full(system.model.matrices()["A"])).all()


@pytest.mark.parametrize("name", ["A.mtx", "A.mm", "A.mtx.gz", "A.npy", "A.npz", "text.txt"])
@given(st.data())
def test_a_cut_file_never_gives_another_matrix(read, name, data):
    whole = SAMPLES[name]
    try:
        system = read(name, whole[: data.draw(st.integers(0, len(whole) - 1))])
    except ValueError:
        return
    expected = A + A.T if name == "A.mtx" else A
    np.testing.assert_array_equal(full(system.model.matrices()["A"]), expected)


@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(-1e300, 1e300)),
    st.sampled_from([np.asarray, scipy.sparse.coo_array]),
)
def test_matrix_market_gives_back_every_digit(tmp_path_factory, matrix, layout):
    scipy.io.mmwrite(path := tmp_path_factory.mktemp("market") / "A.mtx", layout(matrix))
    np.testing.assert_array_equal(full(read_market(path, Allowance())), matrix)


@pytest.mark.parametrize("name", ["v4", "v6", "v7", "hdf5"])
def test_damaged_matlab_files_are_read_or_refused(name, tmp_path, random, monkeypatch):
    monkeypatch.setattr(isolated, "_SECONDS", 10)
    whole, paths = (OCTAVE / f"{name}.mat").read_bytes(), [tmp_path / f"{k}" for k in range(30)]
    for path in paths:
        data = np.frombuffer(whole, np.uint8).copy()
        data[random.integers(len(data), size=3)] = random.integers(256, size=3)
        path.write_bytes(data[: random.choice([len(data), random.integers(len(data))])])
    *results, last = isolated.read_isolated([*paths, OCTAVE / f"{name}.mat"], Allowance())
    assert len(results) == 30 and any(isinstance(each, Refused) for each in results)
    np.testing.assert_array_equal(full(last["A"]), A)


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        (struct.pack("<5i", 0, 0, 1, 1, 2), struct.pack("<5i", 0, 0, 1, 1, HUGE)),  # a row index
        (struct.pack("<2i", 9, 40), struct.pack("<2i", 20_000, 40)),  # the values' type
    ],
)
def test_a_mat_file_that_crashes_scipy_is_refused(right, wrong, read):
    data = written(scipy.io.savemat, {"A": scipy.sparse.csc_array(A * 1.0), "B": B})
    assert data.count(right) == 1
    with refused("damaged"):
        read("s.mat", data.replace(right, wrong))


def test_a_sparse_index_out_of_range_is_refused(read, tmp_path):
    matrix = scipy.sparse.csc_array(A)
    matrix.indices[-1] = HUGE
    write_v73(tmp_path / "s.mat", A=matrix, B=B)
    with refused("damaged"):
        read_system(tmp_path / "s.mat")
    with refused("damaged"):
        read("A.npz", written(scipy.sparse.save_npz, matrix))


def declared_npy():
    header = {"descr": "<f8", "fortran_order": False, "shape": (HUGE, HUGE)}
    return written(np.lib.format.write_array_header_1_0, header)


def declared_npz():
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("A.npy", declared_npy())
    return stream.getvalue()


def declared_mat(variables):
    data = written(scipy.io.savemat, variables)
    return data.replace(struct.pack("<4i", 5, 8, 3, 3), struct.pack("<4i", 5, 8, HUGE, HUGE))


def declared_hdf5():
    with h5py.File(stream := io.BytesIO(), "w") as file:
        file.create_dataset("A", (HUGE, HUGE), float, chunks=(8, 8))
    return stream.getvalue()


TOO_LARGE = {
    "A.mtx": lambda: BANNER + b"%d %d 1\n1 1 1\n" % (HUGE, HUGE),
    "A.mm": lambda: BANNER + b"3 3 %d\n1 1 1\n" % HUGE,
    "A.mtx.gz": lambda: gzip.compress(BANNER) + gzip.compress(b"\n" * 10**7) * 200,
    "A.npy": declared_npy,
    "A.npz": lambda: written(scipy.sparse.save_npz, scipy.sparse.coo_array((HUGE, HUGE))),
    "s.npz": declared_npz,
    "dense.mat": lambda: declared_mat({"A": A, "B": B}),
    "sparse.mat": lambda: declared_mat({"A": scipy.sparse.csc_array(A), "B": B}),
    "hdf5.mat": declared_hdf5,
    "range.txt": lambda: b"# name: A\n# type: range\n# base, limit, increment\n0 1e15 1\n",
    "deep.txt": lambda: b"# name: s\n# type: scalar struct\n# length: 1\n" * 5000,
    "y0.csv": lambda: b"1.000000000\n" * 10**5,
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_a_size_beyond_the_limits_is_refused_before_it_takes_memory(name, read):
    data = TOO_LARGE[name]()
    tracemalloc.start()
    try:
        with refused(r"limit (is|of) \d"):
            read(name, data)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_a_huge_matrix_matters_only_if_it_is_needed(tmp_path):
    np.save(tmp_path / "A.npy", A)
    np.save(tmp_path / "B.npy", B)
    (tmp_path / "other.mtx").write_bytes(TOO_LARGE["A.mtx"]())
    assert "other (not a matrix)" in read_system(tmp_path).description


def test_a_sparse_b_is_not_filled_beyond_the_limit(tmp_path):
    for name in "AB":
        (tmp_path / f"{name}.mtx").write_bytes(BANNER + b"100000 100000 0\n")
    with refused("B is 100000×100000 and must be stored in full"):
        read_system(tmp_path)


def test_hdf5_links_are_not_followed(tmp_path):
    write_v73(path := tmp_path / "s.mat", B=B)
    write_v73(tmp_path / "other.mat", A=A)
    with h5py.File(path, "a") as file:
        file["A"] = h5py.ExternalLink("other.mat", "A")
    with refused("a link to data elsewhere"):
        read_system(path)
    with h5py.File(path, "a") as file:
        file["loop"] = file["/"]
    with refused("nested 16 deep"):
        read_system(path)
