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


def as_model(
    system: Any, *, dt: Scalar | None = None, parameters: Any = None, like: Any = None
) -> Model:
    """The state equation of a CasADi, do-mpc, python-control, SciPy, pyMOR or opinf system.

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
    - CasADi's `Function`, SX or MX, from (y, u) or (y, u, p) to y'; or do-mpc's `Model`: write the
      outputs yourself. It is translated to JAX, and keeps its names. Algebraic states are solved
      for, and are no part of y. A `Function` has them if its inputs are named x, u, z and any of p
      and t, and its outputs ode and alg.

    Args:
        system: One of those objects. A `Model` is returned as it is.
        dt: The time that one step takes, for a system in discrete time that does not hold it:
            opinf's, do-mpc's, or one with `dt=True`. With it, a CasADi function gives the next y.
        parameters: For CasADi or do-mpc: their values, in order or as a dict. They may be traced,
            so that `Region` can vary them. do-mpc's time-varying ones follow its others.
        like: For CasADi or do-mpc: a usual state, where the stiff linear part is found. Zero by
            default. A first guess at any algebraic states may follow, which is otherwise one.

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
    packages = {kind.__module__.partition(".")[0] for kind in type(system).__mro__}
    if packages & {"casadi", "do_mpc"}:
        from .casadi.plants import from_casadi, from_do_mpc

        return (from_do_mpc if "do_mpc" in packages else from_casadi)(system, dt, parameters, like)
    if parameters is not None or like is not None:
        raise ValueError("parameters and like are only for CasADi and do-mpc. Leave them out.")
    if isinstance(system, Model):
        if dt is not None:
            raise ValueError("This is a Model already, with its own time base. Leave dt out.")
        return system
    for kind in type(system).__mro__:
        for package, convert in _CONVERTERS.items():
            if f"{kind.__module__}.".startswith(f"{package}."):
                return convert(system, dt)
    raise ValueError(
        f"as_model takes a CasADi, do-mpc, python-control, SciPy, pyMOR or opinf system, not "
        f"{type(system).__name__}. For plain matrices, use linear_model or sampled_model."
    )
