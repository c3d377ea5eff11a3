"""Offset-free control: constant disturbances that the filter estimates along with the state.

There are as many as sensors, so that every reading can be explained when steady (Pannocchia and
Rawlings, 2003). One for each of the cost's outputs adds to the inputs, and the law cancels it. The
rest are biases on the sensors, which leave those outputs alone.
"""

import numpy as np
import scipy.linalg

from ...._base.tree import Array
from ...._laws.region import RegionLaw
from ...._laws.sensors import Sensors
from ...._objective.costs import Tracking
from ...._problem import Problem

_REMEDY = "Put the cost on fewer outputs, with Quadratic(output=...)"


def check_offset_free(problem: Problem, sensors: Sensors | None) -> None:
    """Refuse a problem whose outputs no loop could hold exactly on an unknown plant."""
    cost = problem._cost
    if sensors is None or not problem.infinite or not isinstance(cost, Tracking):
        lack = "a Quadratic cost" if problem.infinite else "a Problem with infinite=True"
        raise ValueError(f"offset_free needs {lack if sensors else 'solve(..., sensors=...)'}.")
    if cost.feedthrough is not None:
        raise ValueError("offset_free holds outputs that the sensors read. Remove the feedthrough.")
    if (outputs := cost.targets.shape[1]) > problem.model.inputs:
        raise ValueError(
            f"offset_free cannot hold {outputs} outputs with {problem.model.inputs} input(s): they "
            f"are too few. {_REMEDY}, or add inputs."
        )
    wanted, (mixture, C) = _outputs(problem), _mixture(problem, sensors.C)
    if (unread := abs(wanted - mixture @ C).max(axis=1) > 1e-4 * abs(wanted).max(axis=1)).any():
        raise ValueError(
            f"offset_free needs each of the cost's outputs to be a reading, or a sum of readings, "
            f"but the sensors are too few for output {unread.argmax()}. {_REMEDY}, or add a sensor."
        )


def directions(
    problem: Problem, law: RegionLaw, step: Array, C: Array, units: Array
) -> tuple[Array, Array]:
    """Give the disturbances' effects on the inputs and on the readings, a column for each.

    `step` is the reduced one at equilibrium. They are of the size of the controls, and of `units`.
    """
    size, inputs, scale = law.modes, law.inputs, law.scales.control
    F, G = step[:, 1 : 1 + size], step[:, 1 + size : 1 + size + inputs]
    # The steady states that the inputs can hold, and their outputs.
    whitening = law.scales.state[0][:size, :size].T
    unscale = np.linalg.inv(whitening)
    steady = scipy.linalg.null_space(
        whitening @ np.hstack([(F - np.eye(size)) @ unscale, G * scale])
    )
    gains = _outputs(problem) @ law.spaces.modes[0].T @ unscale @ steady[:size]
    _, sizes, axes = np.linalg.svd(gains / (abs(gains).max(axis=1, keepdims=True) + 1e-300), False)
    if sizes.min() < 1e-4:
        raise ValueError(
            f"offset_free cannot hold these outputs: in the steady state the inputs do not move "
            f"each apart from the others. {_REMEDY}, or move an input."
        )
    pushes = np.eye(inputs) if len(axes) == inputs else np.linalg.qr(steady[size:] @ axes.T)[0]
    mixture, _ = _mixture(problem, C, units)
    biases = scipy.linalg.null_space(mixture / abs(mixture).max(axis=1, keepdims=True))
    effects = scipy.linalg.block_diag(scale[:, None] * pushes, units[:, None] * biases)
    return effects[:inputs], effects[inputs:]


def _outputs(problem: Problem) -> np.ndarray:
    output = problem._tracking.output
    return np.eye(problem.model.size) if output is None else np.asarray(output)


def _mixture(
    problem: Problem, C: Array, units: Array | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the cost's outputs by the readings in these units. Also returns C in them."""
    scaled = np.asarray(C / (np.abs(C).max(axis=1) + 1e-300 if units is None else units)[:, None])
    return _outputs(problem) @ np.linalg.pinv(scaled, 1e-9), scaled
