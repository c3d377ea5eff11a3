"""Singular mass matrices and constraints, against ordinary equations that were derived by hand."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.io
import scipy.linalg
import scipy.sparse as sp

import jaxpod
from jaxpod import Interval, Problem, Quadratic, linear_model, semilinear_model, simulate
from jaxpod._base import devices

STEPS, HORIZON, R = 10, 1.0, 0.1


class Case(NamedTuple):
    """A model, and the same system as x' = A x + B u with y = C x + D u."""

    model: Any
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray

    @property
    def x0(self):
        return np.cos(np.linspace(0, 2, len(self.A)))

    def problem(self, model=None, **options):
        start = self.C @ self.x0
        limits = Interval(-np.inf, np.inf)
        return Problem(model or self.model, start, HORIZON, STEPS, limits, Quadratic(R), **options)

    def sampled(self):
        """One step's motion and cost in (x, u), by Van Loan's exponential."""
        n, m = self.B.shape
        rate, out = np.pad(np.hstack([self.A, self.B]), ((0, m), (0, 0))), np.hstack(self[3:])
        form = out.T @ (self.model.matrices()["weight"] @ out) + np.diag([0] * n + [R] * m)
        both = np.block([[-rate.T, form], [0 * rate, rate]])
        both = scipy.linalg.expm(both * HORIZON / STEPS)
        return both[n + m : -m, n + m :], both[n + m :, n + m :].T @ both[: n + m, n + m :]

    def exact(self, controls):
        (dynamics, form), x, cost = self.sampled(), self.x0, 0.0
        for u in controls:
            z = np.append(x, u)
            x, cost = dynamics @ z, cost + z @ form @ z
        return self.C @ x + self.D @ controls[-1], cost

    def optimum(self):
        (dynamics, form), n = self.sampled(), len(self.A)
        value = np.zeros((n, n))
        for _ in range(STEPS):
            total = form + dynamics.T @ value @ dynamics
            value = total[:n, :n] - total[:n, n:] @ np.linalg.solve(total[n:, n:], total[n:, :n])
        return self.x0 @ value @ self.x0


def circuit(copies=1):
    """A source, a resistor, a floating capacitor and a resistor. y holds the capacitor's ends.

    With x = y₁ − y₂, the current is i = (u − x) / 3, so y₁ = u − i and y₂ = 2 i.
    """
    sizes, eye = np.linspace(0.5, 1, copies), np.eye(copies)
    mass = sp.kron(sp.diags_array(sizes), [[1.0, -1], [-1, 1]])
    A, B = sp.diags_array(np.tile([-1, -0.5], copies)).tocsr(), np.tile([1.0, 0], copies)
    model = linear_model(A, B, mass, sp.eye_array(2 * copies) / copies)
    C, D = np.kron(eye, [[1 / 3], [-2 / 3]]), np.full((2 * copies, 1), 2 / 3)
    return Case(model, np.diag(-1 / (3 * sizes)), 1 / (3 * sizes[:, None]), C, D)


def geared():
    """Masses of 1 and 2 on springs, the second geared to twice the first's speed and place."""
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [-np.diag([3, 1.5]), -0.9 * np.eye(2)]])
    G = np.kron(np.eye(2), [2, -1])
    model = linear_model(A, [0, 0, 0, 1], np.diag([1, 1, 1, 2]), constraint=G)
    C = np.kron(np.eye(2), [[1], [2]])
    return Case(model, np.array([[0, 1], [-1, -0.5]]), np.array([[0], [2 / 9]]), C, 0 * C[:, :1])


def cavity(cells):
    """Stokes flow in a closed box on a staggered grid: mass, A, B and G, which has a spare row."""
    step = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(cells, cells - 1))
    G = sp.hstack([sp.kron(step, sp.eye_array(cells)), sp.kron(sp.eye_array(cells), step)], "csr")
    along, across = (
        sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)) for n in (cells - 1, cells)
    )
    A = sp.block_diag([sp.kronsum(across, along), sp.kronsum(along, across)], "csr")
    x = np.linspace(0, 1, A.shape[0])
    return sp.diags_array(1 + x, format="csr"), A, np.exp(-20 * (x - 0.1) ** 2)[:, None], G


def stokes(cells, with_pressure=False, leak=0.0):
    """With a `leak`, the input also pumps from the second cell to the last but one."""
    M, A, B, G = cavity(cells)
    k, N = G.shape[0], scipy.linalg.null_space(G.toarray())
    source = leak * (np.eye(k)[:, [1]] - np.eye(k)[:, [-2]])
    gradients = G.toarray()[1:].T / M.diagonal()[:, None]
    pressure = np.linalg.inv(G[1:] @ gradients)  # with the first cell's at zero
    lift = -gradients @ pressure @ source[1:]
    rate = np.linalg.solve(N.T @ (M @ N), N.T)
    ordinary = rate @ (A @ N), rate @ (B + A @ lift)
    if not with_pressure:
        return Case(linear_model(A, B, M, constraint=G), *ordinary, N, lift)
    p = np.pad(-pressure @ gradients.T, ((1, 0), (0, 0)))
    whole, mass = sp.block_array([[A, G.T], [G, None]]), sp.block_diag([M, sp.csr_array((k, k))])
    model = linear_model(whole, np.vstack([B, source]), mass)
    C, D = np.vstack([N, p @ (A @ N)]), np.vstack([lift, p @ (B + A @ lift)])
    return Case(model, *ordinary, C, D)


CASES = {
    "circuit": circuit,
    "sparse circuit": lambda: circuit(300),
    "geared": geared,
    "stokes": lambda: stokes(4),
    "sparse stokes": lambda: stokes(17),
    "pressure": lambda: stokes(4, True, 0.5),
    "sparse pressure": lambda: stokes(14, True, 0.5),
}
CONTROLS = np.sin(np.arange(STEPS) ** 2 + 1.0)[:, None]


@pytest.mark.parametrize("name", CASES)
def test_a_run_is_that_of_the_ordinary_equation(name):
    case = CASES[name]()
    assert case.model._is_sparse == ("sparse" in name)
    run, (final, cost) = simulate(case.problem(), CONTROLS), case.exact(CONTROLS)
    miss = np.array(run.states[-1]) - final
    if "pressure" in name:  # It is known up to a constant.
        is_pressure = case.model.matrices()["mass"].diagonal() == 0
        miss[is_pressure] -= miss[is_pressure].mean()
    assert abs(miss).max() < (1e-3 if "sparse" in name else 1e-8)
    assert run.cost == pytest.approx(cost, rel=5e-4)


@pytest.mark.long
@pytest.mark.parametrize("name", ["sparse stokes", "sparse pressure"])
@devices.as_accelerator()
def test_the_sparse_solver_of_a_gpu_takes_a_saddle_point(name):
    case = CASES[name]()
    problem = case.problem(substeps=16)
    run = jax.jit(lambda u: simulate(problem, u))(CONTROLS)
    assert run.cost == pytest.approx(case.exact(CONTROLS)[1], rel=5e-4)


@pytest.mark.parametrize("name", ["circuit", "geared", "pressure"])
@pytest.mark.long
def test_the_baselines_reach_the_riccati_optimum(name):
    case = CASES[name]()
    problem = case.problem()
    assert simulate(problem, jaxpod.lqr(problem)).cost == pytest.approx(case.optimum(), rel=5e-4)
    if name == "circuit":
        assert jaxpod.open_loop(problem).cost == pytest.approx(case.optimum(), rel=5e-4)


@pytest.mark.long
@pytest.mark.parametrize("name", ["sparse circuit", "sparse stokes"])
def test_a_solved_law_is_optimal_and_can_be_saved(name, tmp_path):
    case = CASES[name]()
    problem = case.problem()
    jaxpod.save(jaxpod.solve(problem), tmp_path / "law.npz")
    cost = simulate(problem, jaxpod.load(tmp_path / "law.npz")).cost
    assert cost == pytest.approx(case.optimum(), rel=3e-3)


@pytest.mark.long
@pytest.mark.parametrize("name", ["circuit", "stokes"])
def test_a_regional_law_works_from_sensors(name, random):
    case = CASES[name]()
    starts = (case.x0 * random.uniform(0.5, 1.5, (16, 1))) @ case.C.T
    sensors = jaxpod.Sensors(np.eye(case.model.size)[:2], 1e-4)
    loop = jaxpod.solve(case.problem(), jaxpod.Region(starts), sensors=sensors)
    assert simulate(case.problem(), loop).cost == pytest.approx(case.optimum(), rel=5e-3)
    assert jaxpod.assess(case.problem(), loop, starts[:2]).gap < 0.01


@pytest.mark.parametrize("name", ["geared", "sparse stokes"])
def test_with_no_end_a_constrained_model_holds_a_steady_target(name):
    case = CASES[name]()
    target = -case.C @ np.linalg.solve(case.A, 0.3 * case.B[:, 0])
    cost = Quadratic(R, target=target)
    rest = dataclasses.replace(case.problem(), cost=cost, infinite=True)._equilibrium
    np.testing.assert_allclose(np.append(rest.state, rest.control), [*target, 0.3], atol=1e-7)


@pytest.mark.parametrize("name", ["geared", "sparse stokes", "pressure"])
def test_a_start_is_projected_from_round_off_and_refused_beyond(name, random):
    case = CASES[name]()
    problem = case.problem()
    start, noise = np.asarray(problem.initial), random.standard_normal(case.model.size)
    near = dataclasses.replace(problem, initial=start + 1e-7 * noise).initial
    np.testing.assert_allclose(near, start, atol=1e-5)
    G = case.model.matrices().get("constraint")
    assert G is None or abs(G @ near).max() < 1e-13
    with pytest.raises(ValueError, match="initial breaks the model's"):
        simulate(problem, 0.0, start + 1e-3 * noise)
    dataclasses.replace(problem, initial=case.model.consistent(noise))


def test_a_start_may_show_the_last_control_and_need_not_know_its_pressure():
    case = circuit()
    start = case.C @ case.x0 + 0.7 * case.D[:, 0]
    np.testing.assert_allclose(dataclasses.replace(case.problem(), initial=start).initial, start)
    case = stokes(4, True)
    found = dataclasses.replace(case.problem(), initial=case.C @ case.x0 * (np.arange(40) < 24))
    np.testing.assert_allclose(found.initial, case.problem().initial, atol=1e-10)


@pytest.mark.parametrize("name", ["circuit", "sparse stokes"])
def test_the_gradient_in_the_controls_is_the_ordinary_equations(name):
    case = CASES[name]()
    problem, change = case.problem(substeps=16), np.cos(CONTROLS)
    slope = jax.grad(lambda u: simulate(problem, u).cost)(CONTROLS)
    exact = (case.exact(CONTROLS + change)[1] - case.exact(CONTROLS - change)[1]) / 2
    assert np.sum(slope * change) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("index", [1, 2])
def test_the_gradient_in_a_parameter_of_A(index):
    """Both are x' = −a x, from x = 1, at the cost of x²."""

    def cost(a):
        if index == 1:
            A, mass, start = jnp.array([[0, -1], [a, -1]]), np.diag([1, 0]), jnp.array([1, a])
        else:
            A = jnp.array([[-2 * a, 0, 1], [0, 0, -1], [1, -1, 0]])
            mass, start = np.diag([1, 1, 0]), np.array([1, 1, 0])
        model = linear_model(A, np.ones(len(A)), mass, np.diag(np.eye(len(A))[0]))
        return simulate(Problem(model, start, 1.0, 4, Interval(-1, 1)), 0.0).cost

    exact = jax.grad(lambda a: (1 - jnp.exp(-2 * a)) / (2 * a))(0.7)
    assert jax.jit(jax.grad(cost))(0.7) == pytest.approx(float(exact), rel=1e-5)


@pytest.mark.parametrize(
    ("f", "z_of"),
    [
        (lambda y: jnp.array([-(y[1] ** 3), 0]), lambda x, u: x + u),
        (lambda y: jnp.array([0, y[0] ** 2]), lambda x, u: x + u + x**2),
        (lambda y: jnp.array([-(y[1] ** 3), y[0] ** 2]), lambda x, u: x + u + x**2),
        (lambda y: jnp.array([0, y[1] - jnp.sinh(3 * y[1])]), lambda x, u: np.arcsinh(x + u) / 3),
    ],
    ids=["reads", "drives", "both", "loop"],
)
@pytest.mark.long
def test_f_may_read_and_enter_the_algebraic_equations(f, z_of):
    """x' = −z + f₁ and 0 = x − z + u + f₂."""
    model = semilinear_model([[0, -1], [1, -1]], [0, 1], f, np.diag([1, 0]), np.eye(2))
    run = simulate(Problem(model, [0.5, z_of(0.5, 0)], 1.0, 5, Interval(-1, 1), Quadratic(R)), 0.3)

    def rate(t, state):
        x, z = state[0], z_of(state[0], 0.3)
        return [-z + f(np.array([x, z]))[0], x**2 + z**2 + R * 0.09]

    x, cost = scipy.integrate.solve_ivp(rate, (0, 1), [0.5, 0], rtol=1e-8).y[:, -1]
    np.testing.assert_allclose([*run.states[-1], run.cost], [x, z_of(x, 0.3), cost], atol=2e-4)


def test_units_do_not_change_the_index():
    case, rows, columns = stokes(4, True, 0.5), np.logspace(-9, 3, 40), np.logspace(3, -3, 40)
    parts = case.model.matrices()
    A, mass = (rows[:, None] * parts[name] * columns for name in ("A", "mass"))
    model = linear_model(A, rows[:, None] * parts["B"], mass, parts["weight"] * columns**2)
    problem = dataclasses.replace(case.problem(), model=model, initial=case.C @ case.x0 / columns)
    assert simulate(problem, CONTROLS).cost == pytest.approx(case.exact(CONTROLS)[1], rel=5e-4)


PENDULUM = [[0, 1, 0], [-1, 0, 1], [1, 0, 0]]
REFUSED = {
    "index three": lambda: linear_model(PENDULUM, [0, 1, 0], np.diag([1, 1, 0])),
    "does not determine": lambda: linear_model(np.diag([-1, 0]), [1, 0], np.diag([1, 0])),
    "contradict": lambda: linear_model(
        [[-1, 1, -1], [1, 0, 0], [-1, 0, 0]], [0, 1, 0], np.diag([1, 0, 0])
    ),
    "f enters a constraint": lambda: semilinear_model(
        [[-1, 1], [1, 0]], [1, 0], jnp.sin, np.diag([1, 0])
    ),
    "only a dense model": lambda: semilinear_model(
        -sp.eye_array(600), np.ones(600), jnp.sin, sp.diags_array(np.arange(600.0) % 2)
    ),
    "Transpose it": lambda: linear_model(-np.eye(3), np.ones(3), constraint=np.ones((3, 1))),
    "no state but zero": lambda: linear_model(-np.eye(2), np.ones(2), constraint=np.eye(2)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_solved_is_refused_by_name(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


@pytest.mark.parametrize("name", ["circuit", "geared"])
def test_a_file_and_pymor_give_the_same_system(name, tmp_path):
    case = CASES[name]()
    parts = {key: part for key, part in case.model.matrices().items() if key != "weight"}
    scipy.io.savemat(tmp_path / "system.mat", parts)
    models = [jaxpod.read_system(tmp_path / "system.mat").model]
    if name == "circuit":
        from pymor.models.iosys import LTIModel

        system = LTIModel.from_matrices(parts["A"], parts["B"], np.eye(2), E=parts["mass"])
        models.append(jaxpod.as_model(system))
    for model in models:
        final = simulate(case.problem(model), CONTROLS).states[-1]
        np.testing.assert_allclose(final, case.exact(CONTROLS)[0], atol=1e-8)
