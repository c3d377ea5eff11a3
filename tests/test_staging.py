"""A function is its structure and its numbers, and means what it meant when it was handed over."""

import copy
import dataclasses
import functools
import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse
from numpy.testing import assert_allclose

import jaxpod
from jaxpod import Cost, Interval, Limits, Problem, Quadratic, simulate
from jaxpod._base.staged import staged
from jaxpod._base.tree import updated

Y = np.array([0.3, -0.7, 1.1])
UNIT = Interval(-1, 1)


def with_jvp(a):
    f = jax.custom_jvp(lambda y: jnp.sin(a * y))
    f.defjvp(lambda at, change: (f(*at), 3 * a * jnp.cos(at[0]) * change[0]))  # not the true one
    return f


def with_vjp(a):
    f = jax.custom_vjp(lambda y: jnp.sin(a * y))
    f.defvjp(lambda y: (f(y), a * jnp.cos(y)), lambda slope, back: (3 * a * slope * back,))
    return f


def by_diffrax(a):
    import diffrax

    term = diffrax.ODETerm(lambda t, y, _: -a * jnp.sin(y))
    return lambda y: diffrax.diffeqsolve(term, diffrax.Heun(), 0, 0.2, 0.1, y).ys[-1]


def by_sparse(a):
    return sparse.BCOO((np.full(2, 1.0 * a), np.eye(2, dtype=int)), shape=(3, 3)).__matmul__


def by_while(a):
    return lambda y: lax.while_loop(lambda y: y[0] < 2 * a, lambda y: y + a / 3 + y**2 / 9, y)


def by_iteration(a):
    return lambda y: jax.scipy.sparse.linalg.cg(lambda x: (a + y**2) * x, y, tol=1e-12)[0]


KINDS = {
    "plain": lambda a: lambda y: a * y - y**3,
    "array": lambda a: lambda y: (a + np.eye(3)) @ jnp.tanh(y),
    "indices": lambda a: lambda y: y[np.roll([0, 1, 2], int(a))] * (np.arange(3) < a),
    "exponent": lambda a: lambda y: (2 + y) ** (a + 0.25),
    "table": lambda a: lambda y: jnp.einsum("i,i->i", y, jnp.interp(y, np.sort(Y) * 2, a * Y)),
    "clip": lambda a: lambda y: jnp.clip(3 * y, -a, a),
    "complex": lambda a: lambda y: jnp.fft.ifft((1 + a * 1j) * jnp.fft.fft(y)).real,
    "sparse": by_sparse,
    "jit": lambda a: jax.jit(lambda y: jax.jit(lambda y: a * y)(y) ** 2),
    "scan": lambda a: lambda y: lax.scan(lambda c, x: (a * c + x, c * x), 1.0, y, reverse=True)[1],
    "cond": lambda a: lambda y: lax.cond(y[0] < a, lambda: a * y**2, lambda: y + a),
    "while": by_while,
    "checkpoint": lambda a: jax.checkpoint(lambda y: jnp.exp(a * y)),
    "solve": lambda a: lambda y: jnp.linalg.solve(a * jnp.eye(3) + jnp.outer(y, y), y),
    "iterative": by_iteration,
    "softplus": lambda a: lambda y: jax.nn.softplus(a * y) * jax.nn.relu(y),
    "custom_jvp": with_jvp,
    "custom_vjp": with_vjp,
    "in a loop": lambda a: lambda y: lax.fori_loop(0, 2, lambda _, y: with_jvp(a)(y), y),
    "diffrax": by_diffrax,
}


@functools.partial(jax.jit, static_argnums=1)
def value_and_slopes(f, jacobian):
    return f(Y), jacobian(f)(Y)


@pytest.mark.parametrize(
    "kind", [pytest.param(x, marks=[pytest.mark.long] * (x == "diffrax")) for x in KINDS]
)
def test_the_first_structure_with_new_numbers_is_the_new_function(kind):
    first, second = staged(KINDS[kind](2), (3,)), staged(own := KINDS[kind](1.3), (3,))
    assert first.structure == second.structure and not first.structure.fingerprint.objects
    jacobian = jax.jacfwd if kind == "while" else jax.jacrev
    found = value_and_slopes(updated(first, constants=second.constants), jacobian)
    for ours, theirs in zip(found, jax.jit(lambda y: (own(y), jacobian(own)(y)))(Y), strict=True):
        assert_allclose(ours, theirs, 1e-9, 1e-12)


def test_any_kind_of_number_leaves_one_structure():
    numbers = 0, 1, 2.5, np.float64(3), np.float32(4), np.array(5.0), jnp.array(6.0), np.int64(7)
    functions = [staged(KINDS["plain"](a), (3,)) for a in numbers]
    assert len({each.structure for each in functions}) == 1
    assert_allclose([each(Y) for each in functions], [a * Y - Y**3 for a in numbers])


def test_functions_that_differ_in_more_than_numbers_differ_in_structure():
    def scanned(length, reverse):
        return lambda y: lax.scan(lambda c, _: (c * c, c[0]), y, None, length, reverse)[1][:3]

    functions = [jnp.sin, jnp.cos, jnp.cumsum, jnp.cumprod, jnp.sort, jnp.flip, lax.stop_gradient]
    functions += [lambda y: y, lambda y: y**2, lambda y: y**3, lambda y: y**2.0, lambda y: y**3.0]
    functions += [lambda y: y - 2, lambda y: 2 - y, lambda y: y * y[0], lambda y: y * y[1]]
    functions += [lambda y, i=i: jnp.roll(y, i) for i in (1, 2)]
    functions += [lambda y, i=i: y.at[i].set(1.0) for i in (1, 2)]
    functions += [lambda y: y.at[1].add(1.0), lambda y: y.at[1].multiply(1.0)]
    functions += [lambda y, a=a: jnp.minimum(y, a) for a in (1.0, np.inf, -np.inf)]
    functions += [scanned(3, False), scanned(3, True), scanned(4, True)]
    functions += [lambda y: jnp.sin(2 * y), with_jvp(2), with_vjp(2)]
    assert len({staged(each, (3,)).structure for each in functions}) == len(functions)


def test_a_rule_of_ones_own_holds_to_the_fourth_order_and_then_says_so():
    def derivative(f, order):
        return functools.reduce(lambda f, _: jax.grad(f), range(order), f)

    f = staged(jax.nn.softplus, ())
    assert_allclose(*(jax.jit(derivative(each, 4))(0.3) for each in (f, jax.nn.softplus)))
    with pytest.raises(NotImplementedError, match="up to order 4"):
        jax.eval_shape(derivative(f, 5), 0.3)


def problem_of(f=None, **settings):
    model = jaxpod.semilinear_model(-np.eye(3), np.ones(3), f or jnp.sin)
    return Problem(model, Y, 1.0, 4, UNIT, **settings)


@pytest.mark.parametrize("kind", ["callback", "key", "platform"])
def test_what_cannot_be_lifted_still_gives_the_right_answer(kind):
    def called_back(a):
        f = jax.custom_jvp(
            lambda y: jax.pure_callback(lambda y: a * y, y, y, vmap_method="expand_dims")
        )
        f.defjvp(lambda at, change: (f(*at), a * change[0]))
        return f

    def keyed(a):
        key = jax.random.key(int(10 * a))
        return lambda y: y * (jax.random.key_data(key)[1] / 10.0)

    def by_platform(a):
        return lambda y: lax.platform_dependent(y, cpu=lambda y: a * y, default=jnp.sin)

    make = {"callback": called_back, "key": keyed, "platform": by_platform}[kind]
    for a in 0.5, 0.2:
        found, plain = (simulate(problem_of(f), 0.0).cost for f in (make(a), lambda y, a=a: a * y))
        assert_allclose(found, plain, 1e-6)


GROWTH, SETTINGS, TABLE = 0.0, types.SimpleNamespace(growth=0.0), np.zeros(3)


def set_growth(value):
    globals()["GROWTH"] = SETTINGS.growth = TABLE[:] = value


def by_global(y):
    return GROWTH * y


def scan_body(y, _):
    return GROWTH * y, None


def loop_body(_, y):
    return GROWTH * y


READERS = {
    "global": by_global,
    "attribute": lambda y: SETTINGS.growth * y,
    "array": lambda y: TABLE * y,
    "partial": jax.tree_util.Partial(by_global),
    "jit": jax.jit(by_global),
    "scan": lambda y: lax.scan(scan_body, y, length=1)[0],
    "fori_loop": lambda y: lax.fori_loop(0, 1, loop_body, y),
    "map": lambda y: lax.map(by_global, y),
    "cond": lambda y: lax.cond(y[0] < 99, by_global, jnp.sin, y),
    "checkpoint": jax.checkpoint(by_global),
    "vectorize": jnp.vectorize(by_global),
}


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("kind", READERS)
def test_a_function_reads_a_variable_when_it_is_staged(kind, is_wide):
    with jax.enable_x64(is_wide):
        functions = [set_growth(a) or staged(READERS[kind], (3,)) for a in (3.0, 0.5)]
        set_growth(9.0)
        assert_allclose([f(Y) for f in functions], [3 * Y, 0.5 * Y], 1e-6)


def as_f(g):
    model = problem_of(g).model
    return lambda: Problem(model, Y, 1.0, 4, UNIT)


def as_step(g):
    model = jaxpod.sampled_model(lambda y, u: g(y) + u, 3, 1, 0.25)
    return lambda: Problem(model, Y, 1.0, 4, UNIT)


def as_cost(g):
    cost = Cost(lambda y, u, t: y @ g(y), lambda y: g(y)[0])
    return lambda: problem_of(cost=cost)


def as_limit(g):
    limits = Limits(upper=0.0, output=lambda y, u, t: g(y))
    return lambda: problem_of(limits=limits)


def as_target(g):
    cost = Quadratic(target=lambda t: g(np.ones(3) * t))
    return lambda: problem_of(cost=cost)


@pytest.mark.parametrize("role", [as_f, as_step, as_cost, as_limit, as_target])
def test_a_problem_keeps_what_its_functions_meant_when_it_was_made(role):
    def measured(problem):
        run = simulate(problem, 0.1)
        return run.cost + (run.excess or 0)

    set_growth(2.0)
    make = role(by_global)
    problems = [set_growth(a) or make() for a in (1.5, 0.5)]
    set_growth(9.0)
    plain = [role(lambda y, a=a: a * y)() for a in (1.5, 0.5)]
    assert_allclose(list(map(measured, problems)), list(map(measured, plain)), 1e-9)


def test_a_feedback_and_a_problem_of_p_mean_what_they_do_now_and_compile_once(compilations):
    def law(y, t):
        return -GROWTH * y[:1]

    def make(p):
        return problem_of(lambda y: -GROWTH * p[0] * y)

    for a in 0.5, 0.3:
        set_growth(a)
        compilations.clear()
        found = simulate(make, law, parameters=np.full((5, 1), 2.0)).cost
        plain = simulate(problem_of(lambda y, a=a: -2 * a * y), lambda y, t, a=a: -a * y[:1]).cost
        assert_allclose(found, plain, 1e-4)
    assert not compilations


def test_a_gradient_passes_through_a_closure_within_a_loop():
    def cost(a):
        f = KINDS["scan"](a)
        return jax.jit(lambda p: simulate(p, 0.1).cost)(problem_of(f, substeps=4, scheme="euler"))

    assert_allclose(jax.grad(cost)(0.4), (cost(0.4001) - cost(0.3999)) / 2e-4, 1e-6)


def test_problems_that_differ_in_a_coefficient_can_be_stacked():
    problems = [problem_of(KINDS["plain"](a), scheme="euler") for a in (0.2, 0.4)]
    costs = jax.vmap(lambda p: simulate(p, 0.1).cost)(
        jax.tree.map(lambda *x: np.stack(x), *problems)
    )
    assert_allclose(costs, [simulate(each, 0.1).cost for each in problems])


def test_a_problem_can_be_copied_and_pickled_with_its_numbers():
    set_growth(0.5)
    problem = problem_of(by_global)
    set_growth(9.0)
    for other in copy.deepcopy(problem), pickle.loads(pickle.dumps(problem)):
        assert simulate(other, 0.1).cost == simulate(problem, 0.1).cost
    assert simulate(dataclasses.replace(problem), 0.1).cost > 2 * simulate(problem, 0.1).cost


@pytest.mark.parametrize("is_wide", [False, True])
def test_a_problem_outlives_a_change_of_precision(is_wide):
    set_growth(0.5)
    with jax.enable_x64(is_wide):
        problem = problem_of(by_global)
        before = float(simulate(problem, 0.1).cost)
    set_growth(9.0)
    with jax.enable_x64(not is_wide):
        assert_allclose(simulate(problem, 0.1).cost, before, 1e-5)
