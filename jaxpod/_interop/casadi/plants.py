"""A CasADi function or a do-mpc model as a `Model`."""

import itertools
import textwrap
from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi
import jax.numpy as jnp
import numpy as np

from ..._base import checks
from ..._base.tree import Array, Scalar, is_traced, updated
from ..._models.constructors import general_model, linear_model, sampled_model
from ..._models.model import Model
from ..._reduction.degree import degree
from ..linear import in_time_base, sampling_time
from .functions import translated
from .roots import root_of

_ROLES = "x", "u", "p", "z", "t"  # the states, inputs, parameters, algebraic states and time


class SymbolicPlant(NamedTuple):
    """x' or x⁺, and then any algebraic equations' residuals, as a function of the `_ROLES`."""

    function: Any  # of columns
    names: dict[str, tuple[str, ...]]  # of each role's entries


def from_casadi(function: Any, dt: Any, parameters: Any, like: Any) -> Model:
    checks.instance("A CasADi system", function, casadi.Function, "a Function of (y, u)")
    if function.has_free() or function.class_name() not in ("SXFunction", "MXFunction"):
        translated(function)  # It is refused now, by its own name, if it ever would be.
    roles, results = function.name_in(), function.name_out()
    if not {"x", "u"} <= set(roles) <= set(_ROLES):
        roles = list(_ROLES[: min(function.n_in(), 3)])
    if len(roles) != function.n_in() or len(roles) < 2 or ("z" in roles and "alg" not in results):
        raise ValueError(
            f"The function is {function}, but must take (y, u) or (y, u, p). Or name its inputs "
            'x and u, and any of p, t and z, whose equations are an output named "alg".'
        )
    symbols = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
    given, kind = dict(zip(roles, symbols, strict=True)), type(symbols[0])
    names = {role: _names(given[role]) if role in given else () for role in _ROLES}
    columns = {role: kind.sym(role, len(names[role])) for role in _ROLES}
    shaped = [kind(each.sparsity(), columns[role]) for role, each in given.items()]
    found = dict(zip(results, function.call(shaped), strict=True))
    residuals = [found.pop("alg")] if "z" in roles else []
    joined = _joined(list(columns.values()), [_rates(found, given["x"].numel()), *residuals])
    return _model(SymbolicPlant(joined, names), dt, parameters, like)


def _rates(outputs: dict[str, Any], size: int) -> Any:
    """Pick the dynamics from among outputs that may hold a cost too."""
    fitting = [name for name, each in outputs.items() if each.numel() == size]
    if "ode" not in outputs and len(fitting) > 1:
        raise ValueError(
            f'Any of {", ".join(fitting)} may be the dynamics. Name that output "ode".'
        )
    return outputs["ode" if "ode" in outputs else [*fitting, *outputs][0]]


def from_do_mpc(system: Any, dt: Any, parameters: Any, like: Any) -> Model:
    if not hasattr(system, "model_type") or not system.flags["setup"]:
        raise ValueError("as_model takes do-mpc's Model, once its setup() has been called.")
    x, u, z, tvp, p, w = (getattr(system, name) for name in ("x", "u", "z", "tvp", "p", "w"))
    kind = type(x.cat)
    own = [kind.sym(role, each.size) for role, each in zip("xuzvp", (x, u, z, tvp, p), strict=True)]
    at = *own, np.zeros(w.size)
    inputs = [*own[:2], casadi.vertcat(own[4], own[3]), own[2], kind(0, 1)]
    joined = _joined(inputs, [system._rhs_fun(*at), system._alg_fun(*at)])
    names = {"x": _labels(x), "u": _labels(u), "p": _labels(p) + _labels(tvp), "z": _labels(z)}
    dt = sampling_time(system.model_type == "discrete" or 0, dt)
    return _model(SymbolicPlant(joined, names | {"t": ()}), dt, parameters, like)


def _joined(inputs: list, outputs: list) -> Any:
    column = casadi.densify(casadi.vertcat(*map(casadi.vec, outputs)))
    return casadi.Function("plant", inputs, [column])


def _names(symbols: Any) -> tuple[str, ...]:
    if isinstance(symbols, casadi.SX):
        return tuple(map(str, symbols.nonzeros()))
    return _numbered([(each.name(), each.nnz()) for each in symbols.primitives() if each.nnz()])


def _labels(struct: Any) -> tuple[str, ...]:
    return _numbered([(name, struct[name].numel()) for name in struct.keys()])  # noqa: SIM118


def _numbered(parts: list[tuple[str, int]]) -> tuple[str, ...]:
    return tuple(name + f"_{i}" * (size > 1) for name, size in parts for i in range(size))


def _model(equations: SymbolicPlant, dt: Any, parameters: Any, like: Any) -> Model:
    function, names = equations
    size, inputs, hidden = (len(names[role]) for role in "xuz")
    _check_shapes(equations, dt)
    p, flat = _values(parameters, names), translated(function)
    like = np.zeros(size) if like is None else np.ravel(checks.real("like", like))
    if len(like) not in (size, size + hidden):
        raise ValueError(f"like has {len(like)} entries, but needs {', '.join(names['x'])}.")
    guess = like[size:] if len(like) > size else np.ones(hidden)

    def f(y: Array, u: Array, t: Scalar = 0.0) -> Array:
        def both(z: Array) -> Array:
            return flat(jnp.concatenate([y, u, p, z, jnp.full(len(names["t"]), t)]))

        return both(root_of(lambda z: both(z)[size:], guess) if hidden else guess)[:size]

    if not (is_traced(p) or names["t"] or hidden) and (linear := _if_linear(equations, f, p)):
        model = in_time_base(linear, dt)
    elif dt is None:
        model = general_model(None, f, inputs, like=like[:size])
    else:
        model = sampled_model(f, size, inputs, dt)
    return updated(model, _name="CasADi", state_names=names["x"], input_names=names["u"])


def _if_linear(equations: SymbolicPlant, f: Any, p: Array) -> Model | None:
    """Take the matrices from CasADi, which has them in double precision."""
    function = equations.function
    y, u = (casadi.MX.sym(role, function.sparsity_in(i)) for i, role in enumerate("yu"))
    value, zero = function(y, u, p, [], []), (np.zeros(y.nnz()), np.zeros(u.nnz()))
    if degree(f, zero, (1, 1)) > 1:
        return None
    parts = casadi.jacobian(value, y), casadi.jacobian(value, u), value
    A, B, constant = casadi.Function("parts", [y, u], parts)(0, 0)
    return None if constant.full().any() else linear_model(A.sparse(), B.full())


def _check_shapes(equations: SymbolicPlant, dt: Any) -> None:
    function, names = equations
    size, hidden = len(names["x"]), len(names["z"])
    if function.nnz_out(0) != size + hidden or not names["u"] or len(names["t"]) > 1:
        listed = _listed(names)
        raise ValueError(
            f"The function gives {function.nnz_out(0)} number(s) from {listed}. It must take the "
            "state and then at least one input, and give as many numbers as the state has."
        )
    if names["t"] and dt is not None:
        raise ValueError("A model in discrete time cannot read t. Make the time a state.")
    pattern = casadi.DM(function.jac_sparsity(0, _ROLES.index("z")), 1)
    if hidden and casadi.sprank(pattern[size:, :]) < hidden:
        raise ValueError(
            f"The algebraic equations do not determine {', '.join(names['z'])}, so their index is "
            "above one. Lower it, as casadi.dae_reduce_index does."
        )


def _values(given: Any, names: dict[str, tuple[str, ...]]) -> Array:
    """Flatten the parameters by columns, as CasADi does. A dict may name a whole vector."""

    def flat(values: Any) -> Array:
        values = getattr(values, "cat", values)  # of a struct
        values = values.full() if isinstance(values, casadi.DM) else values
        return checks.real("parameters", values).ravel("F")

    wanted = names["p"]
    if isinstance(given, Mapping):
        parts = {name: flat(values) for name, values in given.items()}
        own = _numbered([(name, len(values)) for name, values in parts.items()])
        entries = dict(zip(own, itertools.chain(*parts.values()), strict=True))
        given = [entries[each] for each in wanted] if sorted(own) == sorted(wanted) else None
    if len(values := flat([] if given is None else given)) != len(wanted):
        raise ValueError(
            f"The system is read as {_listed(names)}. So as_model needs a value for each of the "
            f"parameters ({', '.join(wanted)}), as `parameters`: in that order, or in a dict."
        )
    return values


def _listed(names: dict[str, tuple[str, ...]]) -> str:
    parts = {role: textwrap.shorten(", ".join(each), 120) for role, each in names.items() if each}
    return "; ".join(f"{role} = ({each})" for role, each in parts.items())
