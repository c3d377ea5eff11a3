"""The named arrays in a MATLAB file, a NumPy archive or a folder of Matrix Market files."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from .market import has_banner, read_market
from .paths import reading


class Unreadable(NamedTuple):
    """A variable that is no matrix. It matters only if the system needs it."""

    what: str


_OBJECT = Unreadable("a MATLAB object; save its matrices instead")


def read_variables(path: Path) -> dict[str, Any]:
    """Each is a NumPy array, a SciPy-sparse array or `Unreadable`. Fields are `struct.field`."""
    if path.is_dir():
        return dict(_matrix_market(path))
    suffix = path.suffix.lower()
    if suffix == ".npz":
        with reading(path, "a NumPy archive"):
            return dict(_npz(path))
    if suffix == ".mat":
        import h5py  # Imported late, like Matplotlib: most programs never need it.

        with reading(path, "a MATLAB file"), warnings.catch_warnings():
            # SciPy calls every MATLAB object "None", and warns of the second.
            warnings.filterwarnings("ignore", 'Duplicate variable name "None"')
            if not h5py.is_hdf5(path):
                return dict(_mat5(scipy.io.loadmat(path, spmatrix=False), ""))
            with h5py.File(path, "r") as file:
                return dict(_mat73(file, ""))
    raise ValueError(f"Cannot read {path}. Give a .mat or .npz file, or a folder of .mtx files.")


def _numeric(value: Any) -> Any:
    if scipy.sparse.issparse(value):
        return value
    is_numeric = isinstance(value, np.ndarray) and value.dtype.kind in "biufc"
    return value if is_numeric else Unreadable("not numeric")


def _npz(path: Path) -> Iterator[tuple[str, Any]]:
    with path.open("rb") as stream:
        archive = np.load(stream, allow_pickle=False)
        for name in archive.files:
            try:
                yield name, _numeric(archive[name])
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                yield name, Unreadable("pickled; save a sparse matrix in .mat or .mtx instead")


def _mat5(variables: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if name.startswith("__"):
            continue
        if isinstance(value, scipy.io.matlab.MatlabOpaque):
            yield prefix + name, _OBJECT
        elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            fields = {field: value[field].item() for field in value.dtype.names}
            yield from _mat5(fields, f"{prefix}{name}.")
        else:
            yield prefix + name, _numeric(value)


def _mat73(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for name, node in group.items():
        if name.startswith("#"):
            continue
        if "MATLAB_object_decode" in node.attrs:
            yield prefix + name, _OBJECT
        elif "MATLAB_sparse" in node.attrs:
            # A sparse matrix of zeros has neither data nor row indices.
            starts, data, rows = (node.get(part, np.zeros(0))[()] for part in ("jc", "data", "ir"))
            shape = int(np.ravel(node.attrs["MATLAB_sparse"])[0]), starts.size - 1
            parts = _complex(data).ravel(), rows.ravel().astype(int), starts.ravel().astype(int)
            matrix = scipy.sparse.csc_array(parts, shape)
            matrix.check_format()
            yield prefix + name, matrix
        elif hasattr(node, "items"):
            yield from _mat73(node, f"{prefix}{name}.")
        elif node.attrs.get("MATLAB_empty", 0):
            yield prefix + name, np.zeros((0, 0))
        elif node.attrs.get("MATLAB_class") in (b"char", "char"):
            yield prefix + name, Unreadable("text")
        else:
            # MATLAB stores columns first, so HDF5 shows the transpose.
            yield prefix + name, _numeric(_complex(np.asarray(node[()])).T)


def _complex(data: np.ndarray) -> np.ndarray:
    return data["real"] + 1j * data["imag"] if data.dtype.names == ("real", "imag") else data


def _matrix_market(folder: Path) -> Iterator[tuple[str, Any]]:
    for file in sorted(folder.iterdir()):
        if not file.is_file() or file.name.startswith("."):
            continue
        name = file.stem if file.suffix.lower() == ".gz" else file.name
        if name.lower().endswith((".mtx", ".mm")):
            name = name.rsplit(".", 1)[0]
        elif not has_banner(file):  # Benchmark collections name their files `model.A`.
            continue
        try:
            yield name, read_market(file)
        except ValueError as error:
            yield name, Unreadable(str(error))
