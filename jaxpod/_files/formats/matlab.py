"""MATLAB's files up to v7. Only `worker` calls this: SciPy's parser can crash."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from .values import OBJECT, Allowance, Variables, numeric


def read_matlab(path: Path, allowance: Allowance) -> Variables:
    listed = []
    with contextlib.suppress(TypeError):  # SciPy cannot list a file that holds an object.
        listed = scipy.io.whosmat(path, appendmat=False)
    trial = Allowance(allowance.numbers)
    too_large = {
        name: excess
        for name, shape, kind in listed
        if (excess := trial.excess(shape, 0 if kind in ("sparse", "logical") else None))
    }
    wanted = [name for name, _, _ in listed if name not in too_large] if too_large else None
    loaded = scipy.io.loadmat(path, appendmat=False, spmatrix=False, variable_names=wanted)
    return dict(_flattened(loaded, "", allowance)) | too_large


def _flattened(fields: Variables, prefix: str, allowance: Allowance) -> Iterator[tuple[str, Any]]:
    for name, value in fields.items():
        if name.startswith("__"):
            continue
        allowance.count_variable(prefix.count("."))
        if isinstance(value, scipy.io.matlab.MatlabOpaque):
            yield prefix + name, OBJECT
        elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            members = {field: value[field].item() for field in value.dtype.names}
            yield from _flattened(members, f"{prefix}{name}.", allowance)
        else:
            stored = value.data.size if scipy.sparse.issparse(value) else None
            yield prefix + name, allowance.excess(np.shape(value), stored) or numeric(value)
