"""The entries of a regional law in earlier formats, brought up to date."""

import numpy as np


def migrated(arrays: dict[str, np.ndarray], version: int) -> dict[str, np.ndarray]:
    """Bring the entries of an earlier format up to date."""
    if version < 3:
        arrays = _from_format_2(arrays)
    if version < 6:
        arrays = _from_format_5(dict(arrays))
    return _from_format_7(dict(arrays)) if version < 8 else arrays


def _from_format_7(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    def shape(name: str) -> tuple[int, ...]:
        return np.shape(arrays.get(name, []))

    if shape("moves/delay") == ():
        arrays["moves/delay"] = np.full(shape("moves/before"), arrays["moves/delay"])
    if "filter/offsets" in arrays:
        modes = shape("spaces/modes")[1:2]
        arrays["filter/displacement"] = np.zeros(modes + shape("filter/offsets")[1:])
        arrays["filter/exposure"] = np.zeros(shape("guard/rows")[:1] + modes)
    return arrays


def _from_format_5(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    if (boxes := arrays.get("atlas/box")) is not None:
        before = np.broadcast_to(arrays.get("moves/before", 0.0), boxes[:, :1].shape)
        arrays["atlas/box"] = np.concatenate([boxes, before], axis=1)
    if "moves/reach" in arrays:
        arrays["moves/delay"] = np.array(0)
    if "guard/rows" in arrays:  # It shared the filter's step.
        arrays["guard/passes"], take = (
            np.array(1),
            arrays.get if "sensors/C" in arrays else arrays.pop,
        )
        for name in [each for each in arrays if each.startswith("motion/")]:
            arrays[name.replace("motion/", "outlook/")] = take(name)  # type: ignore[assignment]
    return arrays


def _from_format_2(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    arrays = arrays | {"scales/fade": np.zeros(())}
    if "atlas/mean" in arrays:
        # The networks' context ends with the coordinates of the target that the law is aimed at.
        mean, axes, extent = (arrays[f"atlas/{name}"] for name in ("mean", "axes", "extent"))
        point = mean + extent * arrays["anchors/context"][0, -len(axes) :] @ axes
        new = {"units": np.ones(len(mean)), "point": point, "parameters": np.zeros(0, int)}
        arrays |= {f"atlas/{name}": part for name, part in new.items()}
    if "filter/linear" in arrays:
        arrays["motion/linear"] = arrays.pop("filter/linear")
        for old, name in ("process", "process_root"), ("covariance", "root"):
            variances, axes = np.linalg.eigh(np.asarray_chkfinite(arrays.pop(f"filter/{old}")))
            arrays[f"filter/{name}"] = (axes * np.sqrt(np.maximum(variances, 0))).T
        arrays["filter/offsets"] = np.zeros((len(arrays["scales/control"]), 0))
        arrays["filter/is_told"] = np.zeros(0, bool)
    return arrays
