"""The paper's frames: in each window, a fixed box of POD coordinates."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._base.tree import Array
from ..._operators import matrices
from ..._operators.matrices import Matrix
from ..._reduction.frames import Frames
from ..._reduction.pod import Basis
from ..._reduction.windows import window_of_each_time

_FEWEST_STORED = 8


class Boxes(NamedTuple):
    middles: np.ndarray  # (windows, rank)
    radii: np.ndarray

    def on_lattice(self, spacing: float) -> tuple["Boxes", tuple[int, ...]]:
        """Boxes of one shape that hold these, with nodes at whole multiples of `spacing`."""
        first = np.floor((self.middles - self.radii) / spacing)
        cells = np.max(np.ceil((self.middles + self.radii) / spacing) - first, axis=0)
        radii = np.broadcast_to(cells * spacing / 2, first.shape)
        return Boxes(first * spacing + radii, radii), tuple(int(each) + 1 for each in cells)


def enclose(paths: np.ndarray, ends: list[int], bases: list[Basis], inner: Matrix) -> Boxes:
    """The smallest boxes around `paths`, shape (runs, times, n)."""
    coordinates = [
        paths[:, start : stop + 1] @ _duals(basis, inner).T
        for (start, stop), basis in zip(pairwise(ends), bases, strict=True)
    ]
    lower = np.stack([each.min(axis=(0, 1)) for each in coordinates])
    upper = np.stack([each.max(axis=(0, 1)) for each in coordinates])
    radii = (upper - lower) / 2
    return Boxes((lower + upper) / 2, np.maximum(radii, 1e-4 * (radii.max() or 1)))


def box_frames(
    boxes: Boxes, ends: list[int], bases: list[Basis], inner: Matrix, bounds: tuple[Array, Array]
) -> Frames:
    window, (lower, upper) = window_of_each_time(ends), map(np.asarray, bounds)
    # Padded to a power of two, so that the number of windows seldom recompiles anything.
    stored = max(_FEWEST_STORED, 2 ** (len(bases) - 1).bit_length())
    padded = bases + bases[-1:] * (stored - len(bases))
    modes = np.stack([basis.modes for basis in padded])
    centres = np.einsum("wr,wrn->wn", boxes.middles, modes[: len(bases)])
    identity, radii = np.eye(modes.shape[1]), boxes.radii[window, None]
    return Frames(
        modes=modes,
        duals=np.stack([_duals(basis, inner) for basis in padded]),
        window=window,
        centres=centres[window],
        axes=identity * radii,
        inverse_axes=identity / radii,
        control_centres=np.tile((lower + upper) / 2, (ends[-1], 1)),
        control_radii=np.tile((upper - lower) / 2, (ends[-1], 1)),
    )


def _duals(basis: Basis, inner: Matrix) -> Array:
    return matrices.apply(inner, np.asarray(basis.modes))
