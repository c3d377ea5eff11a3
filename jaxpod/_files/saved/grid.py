"""A grid law as named arrays, and back."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..._base import checks
from ..._base.functions import checked_function
from ..._base.tree import Array, as_pytree, updated
from ..._laws.grid import GridLaw
from ..._reduction.frames import Frames
from ..._reduction.nonlinearity import Correction
from ..._reduction.projection import LiftedCost, ReducedSteps
from ...hjb._sweep import MOST_CANDIDATES
from ...hjb._value import GridShape, Value
from .groups import Groups


def flattened(law: GridLaw) -> tuple[dict[str, Any], Groups]:
    """The header's own fields, and the arrays by group."""
    reduced, lifted = law.reduced, law.reduced.lifted
    groups = {
        "frames": vars(law.frames),
        "reduced": {"dynamics": reduced.dynamics, "cost": reduced.cost},
        "value": vars(law.ahead),
        "time": {"step": law.dt, "restarts": law.restarts},
    }
    if reduced.correction is not None:
        groups["correction"] = {"coefficients": reduced.correction.coefficients}
    if lifted is not None:
        groups["lifted"] = vars(lifted) | {
            "running": None,
            "check": _check_values(law, lifted.running),
        }
    method = "tube" if law.layout.quadratic else "alla-falcone"
    return {"method": method, "candidates": int(law.candidates)}, groups


def rebuilt(header: dict[str, Any], groups: Groups, controls: Any, running: Any) -> GridLaw:
    ahead, correction, lifted = Value(**groups["value"]), None, None
    layout = GridShape(
        ahead.quadratic.shape[-1] - 1, ahead.table.shape[1:], header["method"] == "tube"
    )
    checks.count("its table's rank", len(layout.shape), 1, min(6, layout.size))
    if "correction" in groups:
        correction = Correction(groups["correction"]["coefficients"], len(layout.shape))
    if parts := groups.get("lifted"):
        lifted = LiftedCost(as_pytree(running), parts["bulges"], parts["times"], parts["weights"])
    return GridLaw(
        frames=Frames(**groups["frames"]),
        reduced=ReducedSteps(**groups["reduced"], correction=correction, lifted=lifted),
        ahead=ahead,
        controls=controls,
        dt=groups["time"]["step"],
        restarts=groups["time"].get("restarts"),
        candidates=checks.count("its candidates", header["candidates"], 3, MOST_CANDIDATES),
        layout=layout,
    )


def with_running(law: GridLaw, running: Callable[..., Array], saved: np.ndarray) -> GridLaw:
    """Give a law its running cost, if that has the values that were `saved`."""
    running = checked_function(
        "The running cost", running, (law.size,), (law.inputs,), (), shape=()
    )
    allowed = 1e-4 * np.abs(np.nan_to_num(saved)).max()
    if not np.allclose(_check_values(law, running), saved, 1e-3, allowed, equal_nan=True):
        raise ValueError(
            "`running` is not the function that this controller was solved with: its values "
            "differ. Pass the same one, and use retune to change it."
        )
    lifted = updated(law.reduced.lifted, running=running)
    return updated(law, reduced=updated(law.reduced, lifted=lifted))


def _check_values(law: GridLaw, running: Callable[..., Array]) -> np.ndarray:
    """The running cost along the middle of the frames, by which to know the function again."""
    frames, times = law.frames, law.dt * np.arange(float(law.steps))
    controls = frames.control_centres + frames.control_radii
    return np.asarray(jax.vmap(running)(frames.centres[:-1], controls, times))
