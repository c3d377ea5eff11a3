"""Plants from CasADi and do-mpc: every operation's values and slopes, and then whole models."""

import warnings

import casadi as ca
import jax
import numpy as np
import pytest
import scipy.integrate
from helpers import approx

import jaxpod
from jaxpod import Interval, Problem, Quadratic, as_model
from jaxpod._interop.casadi.functions import translated
from jaxpod._interop.casadi.scalar import NAMES, OPERATIONS

with warnings.catch_warnings(action="ignore"):
    import do_mpc

ANY = Interval(-np.inf, np.inf)
GRID = [[-1, -0.2, 0.1, 0.5, 0.8, 1.2], [-0.9, -0.5, 0, 0.4, 1]]
VALUES = np.sin(np.arange(60.0))
_z, _p = ca.SX.sym("z", 2), ca.SX.sym("p")
ROOT = ca.rootfinder("r", "newton", {"x": _z, "p": _p, "g": _z**3 + _z + 0.2 * _z[::-1] - _p})


def check_alike(function, points):
    """The tolerance is that of CasADi's erfinv."""
    x = ca.MX.sym("x", function.nnz_in(0))
    theirs = ca.Function("g", [x], [ca.vec(function(x)), ca.jacobian(function(x), x)])
    ours = translated(function)
    found = jax.jit(jax.vmap(lambda x: (ours(x), jax.jacrev(ours)(x))))(points)
    for point, value, slopes in zip(points, *found, strict=True):
        wanted = theirs(point)
        np.testing.assert_allclose(value, wanted[0].full().ravel(), 1e-6, 1e-10)
        np.testing.assert_allclose(slopes, wanted[1].full(), 1e-6, 1e-9)


def test_every_scalar_operation_has_casadis_values_and_slopes(random):
    x, codes = ca.SX.sym("x", 2), {name: code for code, name in NAMES.items()}
    positive = {"LOG": 1, "SQRT": 1, "POW": 1, "CONSTPOW": 1, "ACOSH": 2}
    binary = "ADD SUB MUL DIV POW LT LE EQ NE AND OR FMOD REMAINDER COPYSIGN FMIN FMAX ATAN2 HYPOT"
    results = [ca.if_else(x[0] > 0, x[1], 0), (1 + x[0]) ** 0.3, ca.floor(4 * x[0])]
    for name in sorted(set(OPERATIONS) - {"IF_ELSE_ZERO", "CONSTPOW", "LIFT", "PRINTME", "ASSIGN"}):
        first = x[0] + positive.get(name, 0)
        is_binary = name in binary.split()
        results.append(
            ca.SX.binary(codes[name], first, x[1]) if is_binary else ca.SX.unary(codes[name], first)
        )
    check_alike(ca.Function("f", [x], [ca.vertcat(*results)]), random.uniform(-1, 1, (16, 2)))


def twice(x):
    inner = ca.MX.sym("inner", 3)
    f = ca.Function("f", [inner], [ca.logsumexp(inner), ca.solve(ca.diag(inner) + 4, inner)])
    return ca.vertcat(*map(ca.vec, f.map(2)(ca.horzcat(x, x**2))), f(-x)[1])


MATRICES = {
    "products": lambda x: ca.vertcat(x @ x.T @ x, ca.dot(x, x), ca.cross(x, x**2), ca.kron(x, x)),
    "norms": lambda x: ca.vertcat(ca.norm_1(x), ca.norm_2(x), ca.norm_inf(x), ca.mmin(x)),
    "solve": lambda x: ca.solve(ca.diag(x) + 3 * ca.DM.eye(3) + np.tri(3), ca.horzcat(x, x**2)),
    "transposed": lambda x: ca.gradient(ca.sumsqr(ca.solve(ca.diag(x) + 2 * np.tri(3), x)), x),
    "inverse": lambda x: ca.inv(ca.diag(x + 3) + 1)[:, 1] * ca.vertsplit(x, [0, 2, 3])[1],
    "branches": lambda x: ca.if_else(x[0] > 0, ca.sin(x), x**2, True),
    "cases": lambda x: ca.conditional(ca.floor(2 * x[0]), [x, x**2], -x, True),
    "linear table": lambda x: ca.interpolant("t", "linear", GRID[:1], VALUES[:6])(2 * x.T),
    "linear tables": lambda x: ca.interpolant("t", "linear", GRID, VALUES)(2 * x[:2]),
    "smooth table": lambda x: ca.interpolant("t", "bspline", GRID[:1], VALUES[:6])(1.5 * x[0]),
    "smooth tables": lambda x: ca.interpolant("t", "bspline", GRID, VALUES)(x[1:]),
    "spline": lambda x: ca.bspline(
        x[0], ca.DM([1, 3, 2, 0]), [[-1] * 3 + [0] + [1] * 3], [2], 1, {}
    ),
    "indexing": lambda x: ca.MX.interpn_linear([ca.MX(ca.DM(GRID[0][:3]))], x, [x[0]]),
    "root": lambda x: ROOT(0, 5 * x[0]),
    "calls": twice,
}


@pytest.mark.parametrize("name", MATRICES)
def test_a_graph_of_matrices_has_casadis_values_and_slopes(name, random):
    x = ca.MX.sym("x", 3)
    function = ca.Function("f", [x], [ca.densify(MATRICES[name](x))])
    check_alike(function, random.uniform(-1, 1, (8, 3)))


def test_a_long_stencil_takes_as_few_operations_as_a_short_one(random):
    def stencil(size):
        y = ca.SX.sym("y", size)
        return ca.Function("f", [y], [ca.diff(ca.vertcat(0, y, 0), 2) + y - y**3])

    short, long = (jax.make_jaxpr(translated(stencil(n)))(np.zeros(n)).eqns for n in (20, 400))
    assert len(long) == len(short)
    check_alike(stencil(40), random.normal(size=(2, 40)))


def tank(kind="SX", time="continuous"):
    """The outflow is an algebraic state."""
    model = do_mpc.model.Model(time, kind)
    level, heat = model.set_variable("_x", "level"), model.set_variable("_x", "heat", (2, 1))
    valve, outflow = model.set_variable("_u", "valve"), model.set_variable("_z", "outflow")
    inflow, drain = model.set_variable("_tvp", "inflow"), model.set_variable("_p", "drain")
    model.set_rhs("level", inflow + valve - outflow, process_noise=True)
    model.set_rhs("heat", -heat / level + ca.vertcat(valve, heat[0]))
    model.set_alg("torricelli", outflow**2 - drain * level)
    model.setup()
    return model


def tanks_rates(t, y, u=0.3, drain=2.0, inflow=0.5):
    return np.r_[inflow + u - np.sqrt(drain * y[0]), -y[1:] / y[0] + [u, y[1]]]


@pytest.mark.parametrize("kind", ["SX", "MX"])
def test_a_do_mpc_model_runs_as_scipy_integrates_it(kind):
    model, start = as_model(tank(kind), parameters={"inflow": 0.5, "drain": 2.0}), [1.0, 2, 3]
    assert model.state_names == ("level", "heat_0", "heat_1") and model.input_names == ("valve",)
    run = jaxpod.simulate(Problem(model, start, 2.0, 10, ANY), np.full((10, 1), 0.3))
    exact = scipy.integrate.solve_ivp(tanks_rates, (0, 2), start, rtol=1e-10).y[:, -1]
    assert run.states[-1] == approx(exact, rel=1e-3)


def test_a_discrete_model_is_differentiated_in_its_parameters():
    def level(p):
        model = as_model(tank(time="discrete"), dt=0.5, parameters=p)
        return jaxpod.simulate(Problem(model, [2.0, 0, 0], 0.5, 1, ANY), [[0.3]]).states[1, 0]

    value, slopes = jax.value_and_grad(level)(np.array([2.0, 0.5]))
    assert value == approx(-1.2) and slopes == approx([-0.5, 1.0])


def test_inputs_are_known_by_their_names_and_a_linear_function_gives_matrices():
    x, v, u, t = (ca.MX.sym(name) for name in ("place", "speed", "force", "t"))
    rates = ca.vertcat(v, 3 * u - 2 * x)
    linear = as_model(ca.Function("f", [u, ca.vertcat(x, v)], [rates], ["u", "x"], ["ode"]))
    assert linear.state_names == ("place", "speed") and linear._f is None
    assert linear.matrices()["A"].ravel() == approx([0, 1, -2, 0])
    timed = as_model(ca.Function("f", [t, x, u], [u * t], ["t", "x", "u"], ["ode"]))
    assert jaxpod.simulate(Problem(timed, 0.0, 2.0, 1, ANY), [[1.0]]).states[1] == approx([2.0])


@pytest.mark.long
def test_a_region_varies_the_parameters(random):
    def make(p):
        model = as_model(tank(), parameters=[p[0], 0.5], like=[1, 0, 0])
        return Problem(
            model, [1.0, 0, 0], 2.0, 10, Interval(0, 2), Quadratic(0.1, target=[1.0, 0.5, 0.5])
        )

    starts = random.uniform([0.6, 0, 0], [1.5, 1, 1], (132, 3))
    law = jaxpod.solve(make, jaxpod.Region(starts[4:], parameters=[[1.0], [3.0]], goal=2e-3))
    assert jaxpod.assess(make([2.4]), law.at([2.4]), starts[:4]).gap < 5e-3


def mistakes():
    x, u, z = ca.MX.sym("x"), ca.MX.sym("u"), ca.MX.sym("z")
    stepper = ca.integrator("stepper", "cvodes", {"x": x, "u": u, "ode": u - x}, 0, 1.0)
    spread = ca.MX(ca.DM([1, 2, 3]))
    spread.nz[u] = x
    yield ca.Function("f", [x, u], [stepper(x0=x, u=u)["xf"]]), {}, "stepper.*Cvodes.*learn"
    yield ca.Function("f", [x, u], [ca.sum1(spread)]), {}, "OP_SETNONZEROS_PARAM.*learn"
    yield ca.Function("f", [x, u], [x * z], {"allow_free": True}), {}, "free variables z"
    yield ca.Function("f", [x], [x]), {}, r"must take \(y, u\)"
    yield ca.Function("f", [x, u], [ca.vertcat(x, u)]), {}, r"2 number.*x = \(x\)"
    yield ca.Function("f", [x, u, z], [z, x - u], ["x", "u", "z"], ["ode", "alg"]), {}, "index"
    yield ca.Function("f", [x, u], [x**2, u - x]), {}, 'Name that output "ode"'
    yield x, {}, "a Function"
    yield tank(), {}, r"parameters \(drain, inflow\)"
    yield tank(), {"parameters": {"drain": 1, "inflw": 1}}, r"parameters \(drain, inflow\)"
    yield tank(), {"parameters": [1, 1], "dt": 0.1}, "continuous time"
    yield tank(time="discrete"), {"parameters": [1, 1]}, "how long a step takes"
    yield do_mpc.model.Model("continuous"), {}, "setup"


@pytest.mark.parametrize("system, options, message", list(mistakes()))
def test_a_mistake_is_named(system, options, message):
    with pytest.raises(ValueError, match=message):
        as_model(system, **options)


def test_errors_and_plots_use_the_names():
    model, limits = as_model(tank(), parameters=[2, 0.5]), jaxpod.Limits(upper=3, output=[0, 0, 1])
    with pytest.raises(ValueError, match="level, heat_0, heat_1"):
        Problem(model, [1, 2], 1.0, 4, ANY)
    run = jaxpod.simulate(problem := Problem(model, 1.0, 1.0, 4, ANY, limits=limits), [0.3])
    assert jaxpod.plots.controls(run).get_ylabel() == "valve"
    assert jaxpod.plots.limits(problem, run).lines[0].get_label() == "heat_1"
    assert jaxpod.plots.state(problem, run).get_xticklabels()[0].get_text() == "level"


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_a_matrix_of_parameters_keeps_its_rows_and_a_cost_is_passed_over(kind):
    x, u, K, values = kind.sym("x", 2), kind.sym("u"), kind.sym("K", 2, 2), [[0, 1], [-2, -3]]
    function = ca.Function("f", [x, u, K], [u**2, K @ x + u])
    for given in values, ca.DM(values), {"K": values}:
        assert as_model(function, parameters=given).matrices()["A"].tolist() == values


@jax.enable_x64(False)
@pytest.mark.parametrize("unit", [1e-9, 1e-4, 1e6])
def test_algebraic_states_of_any_size_are_found_in_single_precision(unit):
    """The second is zero but for round-off."""
    x, u, z = ca.SX.sym("x"), ca.SX.sym("u"), ca.SX.sym("z", 2)
    equations = ca.vertcat((z[0] / unit) ** 2 - x, z[1] + (z[0] / unit) ** 2 - x)
    function = ca.Function(
        "f", [x, u, z], [u - z[0] / unit + z[1], equations], ["x", "u", "z"], ["ode", "alg"]
    )
    run = jaxpod.simulate(Problem(as_model(function), 4.0, 1.0, 10, ANY), [0.0])
    assert run.states[-1] == approx([2.25], rel=1e-3)


@jax.enable_x64(False)
def test_a_constant_that_single_precision_cannot_offset_is_named():
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    with pytest.warns(jaxpod.TrustWarning, match="X64"):
        as_model(ca.Function("f", [x, u], [u - 1e38 * ca.exp(-30400 / x)]))
