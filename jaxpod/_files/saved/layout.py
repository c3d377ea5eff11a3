"""The entries of a saved file and their shapes, spelt out so that no renaming can change them."""

import numpy as np

# A letter is a size that the first entry to use it fixes. A ? marks a group that may be absent.
_CONTROLS = {"interval?": {"lower": "m", "upper": "m"}, "finite?": {"values": "k m"}}
_REPORT = {
    "report?": {"windows": "a", "captured": "b", "singular_values": "b c", "costs": "d"}
    | dict.fromkeys(
        ["predicted_cost", "achieved_cost", "uncontrolled_cost", "outside", "converged"], ""
    )
}
MEASURES = ["gap", "worst_gap", "reduction_error", "lost", "slowest_rate", "settled"]
MEASURES += ["cost_with_sensors", "cost_with_state", "gap_error", "excess", "forced"]
MEASURES += ["gap_starts", "full_starts", "full_cost", "lqr_cost", "fit_error", "loss"]
_NOTES = {"reduction": "", "untold": "U", "simulator_steps": "d"}  # the fields that are no number
LATER = MEASURES + list(_NOTES)

GRID = {
    "frames": {"modes": "W l n", "duals": "W l n", "control_centres": "N m", "control_radii": "N m"}
    | {"window": "N+1", "centres": "N+1 n", "axes": "N+1 l l", "inverse_axes": "N+1 l l"},
    "reduced": {"dynamics": "N l 1+l+m", "cost": "N 1+l+m 1+l+m"},
    "value": {"quadratic": "N 1+l 1+l", "table": "N ..."},
    "correction?": {"coefficients": "N l+1 q"},
    "lifted?": {"bulges": "N n", "times": "N 3", "weights": "N 3", "check": "N"},
    "time": {"step": "", "restarts?": "N"},
    **_CONTROLS,
    **_REPORT,
}
_ANCHORS = {"state": "j", "curvature": "m m", "gain": "m 1+j", "value": "1+j 1+j", "context": "x"}
_PREDICTOR = {
    "features?": "M f 1+l+m+q",
    "0?": "f+1 e",
    "1?": "e+1 e",
    "2?": "e+1 l",
    "reach?": "l l",
}
REGION = {
    "spaces": {"centre": "W n", "modes": "W l n", "duals": "W l n"},
    "time": {"step": "", "discount": "", "window": "K", "radii": "K 2", "partition?": "2"},
    "anchors": {name: f"K {shape}" for name, shape in _ANCHORS.items()},
    "scales": {
        "state": "W j j",
        "control": "m",
        "usual": "m",
        "floor": "",
        "values": "K",
        "fade": "",
        "attention?": "x",
    },
    "policy": {"0": "j+m+x+1 h", "1": "h+1 h", "2": "h+1 h", "3": "h+1 m"},
    "critic": {"0": "j+m+x+1 g", "1": "g+1 g", "2": "g+1 g", "3": "g+1 1"},
    "family": {
        "samples": "s j",
        "held_back": "t j",
        "count": "",
        "held": "",
        "disturbance?": "j j",
    },
    "moves?": {"reach": "m", "weight": "m m", "before": "m", "delay": "m"},
    "field?": {"centre": "Y", "modes": "m Y", "lower": "Y", "upper": "Y"}
    | {"duals?": "m Y", "reach?": "Y", "before?": "Y"},
    "preview?": {"lens": "A V", "changes": "H p"},
    "atlas?": {"mean": "p", "axes": "A p", "extent": "", "nodes": "C p", "solver": "C+1+A C"}
    | {"units": "p", "point": "p", "parameters": "q", "box?": "C 4 m"},
    "nodes?": {name: f"C K {shape}" for name, shape in _ANCHORS.items()},
    "outlook?": {"linear": "M O I", "features?": "M F I", "0?": "F+1 E", "1?": "E+1 E"}
    | {"2?": "E+1 O", "reach?": "O O"},
    "guard?": {"rows": "G 1+O", "margin": "", "softness": "", "passes": ""},
    "sensors?": {"C": "r n", "noise": "r"},
    "filter?": {"offsets": "m D", "is_told": "q", "mean": "l+q+D", "root": "l+q+D l+q+D"}
    | {"process_root": "l+q+D l+q+D", "output": "r 1+l+q+D", "unmodelled": "r", "residual?": "o n"}
    | {"displacement": "l D", "exposure": "G l"},
    "fading?": {"shares": "l+q+D", "departure": "1+l l"},
    "motion?": {"linear": "M l 1+l+m+q", **_PREDICTOR},
    **_CONTROLS,
    **_REPORT,
}
_MAY_BE_EMPTY = "x", "q", "D", "U", "V", "H", "G"
_WHOLE = "frames/window", "time/window"
_MAY_BE_INFINITE = (
    "interval/",
    "field/lower",
    "field/upper",
    "field/reach",
    "value/table",
    "moves/reach",
    "atlas/box",
)
_MAY_BE_NAN = "report/", "measures/", "lifted/check"


def check(arrays: dict[str, np.ndarray], layout: dict[str, dict[str, str]]) -> dict[str, int]:
    """Raises `ValueError` at the first entry that does not fit. Returns the sizes by letter."""
    sizes: dict[str, int] = {}
    known = {
        f"measures/{name}": _NOTES.get(name, "") for name in LATER if f"measures/{name}" in arrays
    }
    for group, entries in layout.items():
        prefix = group.rstrip("?") + "/"
        if group.endswith("?") and not any(name.startswith(prefix) for name in arrays):
            continue
        for name, shape in entries.items():
            if (key := prefix + name.rstrip("?")) in arrays:
                known[key] = shape
            elif not name.endswith("?"):
                raise ValueError(f"it has no {key}")
    if strays := sorted(arrays.keys() - known.keys()):
        raise ValueError(f"its format has no {strays[0]}")
    if ("interval/lower" in arrays) == ("finite/values" in arrays):
        raise ValueError("it needs exactly one set of controls")
    for key, shape in known.items():
        _check_shape(key, arrays[key].shape, shape.split(), sizes)
        _check_values(key, arrays[key], sizes)
    if "j" in sizes and "moves/reach" not in arrays and sizes["j"] != sizes["l"]:
        raise ValueError("its anchors do not suit its modes")
    return sizes


def _check_shape(
    key: str, shape: tuple[int, ...], pattern: list[str], sizes: dict[str, int]
) -> None:
    if pattern[-1:] == ["..."]:
        pattern = pattern[:-1] + [str(max(length, 2)) for length in shape[len(pattern) - 1 :]]
    needed = []
    for index, terms in enumerate(pattern):
        if terms.isalpha() and index < len(shape):
            sizes.setdefault(terms, max(shape[index], terms not in _MAY_BE_EMPTY))
        needed.append(
            sum(int(term) if term.isdigit() else sizes.get(term, 0) for term in terms.split("+"))
        )
    if tuple(needed) != shape:
        raise ValueError(f"{key} has shape {shape}, where the other entries need {tuple(needed)}")


def _check_values(key: str, array: np.ndarray, sizes: dict[str, int]) -> None:
    if key == "measures/reduction" and array.dtype.kind == "U":
        return
    if array.dtype.kind not in ("iu" if key in _WHOLE else "biuf"):
        raise ValueError(f"{key} holds {array.dtype}")
    if key in _WHOLE and not 0 <= array.min() <= array.max() < sizes["W"]:
        raise ValueError(f"{key} names a window that is not there")
    is_broken = np.isnan(array) if key.startswith(_MAY_BE_INFINITE) else ~np.isfinite(array)
    if is_broken.any() and not key.startswith(_MAY_BE_NAN):
        raise ValueError(f"{key} holds NaN or infinity")
    if key == "time/step" and array <= 0:
        raise ValueError("its time step is not positive")
