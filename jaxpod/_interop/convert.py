"""Another library's system as a `Model`."""

from typing import Any

from .._base.tree import Scalar
from .._models.model import Model
from .fitted import from_opinf
from .linear import from_control, from_pymor, from_scipy

_CONVERTERS = {
    "control": from_control,
    "scipy.signal": from_scipy,
    "pymor": from_pymor,
    "opinf": from_opinf,
}


def as_model(system: Any, *, dt: Scalar | None = None) -> Model:
    """The state equation of a python-control, SciPy, pyMOR or opinf system.

    The model keeps the system's own state, inputs, mass matrix and time base. Its norm is
    Euclidean unless said otherwise below. Outputs belong to the cost, and a start to the
    `Problem`. So to weigh the system's outputs C y + D u in place of its whole state, use
    `Quadratic(output=C, feedthrough=D)`, with C and D as follows.

    - python-control's or SciPy's `StateSpace`: `system.C` and `system.D`.
    - pyMOR's `LTIModel`: `_, _, C, D, _ = system.to_abcde_matrices()`. In continuous time, a
      symmetric positive definite E gives the norm.
    - pyMOR's `SecondOrderModel`: the state is the positions, then the velocities (in discrete
      time, the next positions), as in `system.to_lti()`. Take C and D from that `LTIModel`. In
      continuous time, if M and K are symmetric positive definite, ‖y‖² is twice the energy.
    - opinf's fitted `ContinuousModel`, `DiscreteModel` or `ROM`, with constant, linear,
      quadratic, cubic, quartic, input and state-input operators: there are no outputs. The state
      of a ROM is the reduced one, `rom.encode(q)`, and `rom.decode(y)` leads back.

    Args:
        system: One of those objects. A `Model` is returned as it is.
        dt: The time that one step takes, for a system in discrete time that does not hold it:
            opinf's, or one with `dt=True`.

    Returns:
        A `Model`, whose `dt` is set if the system is in discrete time.

    Raises:
        ValueError: For what a `Model` cannot stand for, such as a transfer function, a delay,
            free parameters, an index above two or an unknown operator; and if `dt` is missing or
            contradicts the system.

    Warns:
        TrustWarning: If a ROM lifts, shifts or scales its states, since a cost on the model is
            then not a cost on the original state.
    """
    if isinstance(system, Model):
        if dt is not None:
            raise ValueError("This is a Model already, with its own time base. Leave dt out.")
        return system
    for kind in type(system).__mro__:
        for package, convert in _CONVERTERS.items():
            if f"{kind.__module__}.".startswith(f"{package}."):
                return convert(system, dt)
    raise ValueError(
        f"as_model takes a python-control, SciPy, pyMOR or opinf system, not "
        f"{type(system).__name__}. For plain matrices, use linear_model or sampled_model."
    )
