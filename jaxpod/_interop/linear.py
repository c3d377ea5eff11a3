"""The linear systems of python-control, SciPy and pyMOR."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .._base import checks
from .._base.memory import fits_on_host
from .._models.constructors import linear_model, sampled_model
from .._models.model import Model, NotANorm
from .._models.second_order import second_order_model


def from_control(system: Any, dt: Any) -> Model:
    import control

    if isinstance(system, control.TransferFunction):
        raise _no_state("control.ss(system)")
    if not isinstance(system, control.StateSpace):
        raise ValueError(
            f"as_model takes python-control's StateSpace, not {type(system).__name__}. Linearise "
            "it, or write its dynamics in JAX for general_model."
        )
    if system.dt is None:
        raise ValueError(
            "The system has dt=None, so it could be continuous or discrete. Build it with dt=0, "
            "or with its sampling time."
        )
    return in_time_base(linear_model(system.A, system.B), sampling_time(system.dt, dt))


def from_scipy(system: Any, dt: Any) -> Model:
    import scipy.signal

    if isinstance(system, scipy.signal.TransferFunction | scipy.signal.ZerosPolesGain):
        raise _no_state("system.to_ss()")
    checks.instance("A SciPy system", system, scipy.signal.StateSpace, "a StateSpace")
    return in_time_base(linear_model(system.A, system.B), sampling_time(system.dt or 0, dt))


def from_pymor(system: Any, dt: Any) -> Model:
    from pymor.models.iosys import LTIModel, SecondOrderModel

    kinds = LTIModel, SecondOrderModel
    checks.instance("A pyMOR system", system, kinds, "an LTIModel or a SecondOrderModel")
    if system.parameters:
        raise ValueError(
            f"The system depends on the parameters {', '.join(system.parameters)}. Fix them: "
            "take its to_matrices(mu=...), and build a system from those. If it varies in time, "
            "use general_model."
        )
    if isinstance(system, SecondOrderModel):
        model, _ = second_order_model(*system.to_matrices()[:4])
    else:
        A, B, _, _, E = system.to_abcde_matrices()
        try:
            model = linear_model(A, B, mass=E)
        except NotANorm:
            model = linear_model(A, B, mass=E, weight=scipy.sparse.eye_array(A.shape[0]))
    return in_time_base(model, sampling_time(system.sampling_time, dt))


def sampling_time(own: Any, given: Any) -> Any:
    """None in continuous time. `own` is the system's: zero for that, and True if it is unknown."""
    if own is True:
        if given is None:
            raise ValueError(
                "The system is in discrete time, but does not say how long a step takes. "
                "Give that: as_model(system, dt=...)."
            )
        return given
    if given is not None and not np.isclose(checks.scalar("dt", given), own, atol=0):
        base = f"has the sampling time {own:g}" if own else "is in continuous time"
        raise ValueError(f"dt is {given}, but the system {base}. Leave dt out.")
    return own or None


def in_time_base(model: Model, dt: Any) -> Model:
    """The linear `model` itself, or with a `dt`, its matrices read as E y⁺ = A y + B u."""
    if dt is None:
        return model
    if model._algebra is not None:
        raise ValueError(
            "The system is in discrete time, and its E is singular. Give the continuous system, or "
            "eliminate the algebraic unknowns first."
        )
    A, B, E = (model.matrices()[name] for name in ("A", "B", "mass"))
    E = scipy.sparse.csc_array(E)
    if (E - scipy.sparse.eye_array(model.size)).count_nonzero():
        remedy = "Reduce the system first."
        fits_on_host("Dividing a discrete-time system by its E", 8.0 * model.size**2, remedy)
        solve = scipy.sparse.linalg.splu(E).solve
        A, B = solve(checks.real("A", A)), solve(B)
    return sampled_model((A, B), dt=dt)


def _no_state(conversion: str) -> ValueError:
    return ValueError(
        f"A transfer function has no state to feed back. Choose one with {conversion}, convert "
        "that, and take C and D from it."
    )
