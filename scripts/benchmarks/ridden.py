"""Problems whose best operation lies on a limit, follows a signal, or waits for its actuator."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

import jaxpod
from jaxpod import Cost, Interval, Limits, Problem, Quadratic

from . import families
from .cell import cell
from .families import Draw
from .timing import afresh, header, once, row


def epidemic() -> tuple[Problem, Draw]:
    """The least distancing that keeps the infected of an SIR model under 8%."""

    def infections(y: jax.Array, u: jax.Array, t: jax.Array) -> jax.Array:
        return (1 - u[0]) * y[0] * y[1] * jnp.array([-0.5, 0.5])

    def draw(count: int, random: np.random.Generator) -> np.ndarray:
        infected = random.uniform(0.005, 0.02, count)
        return np.c_[1 - infected, infected]

    model, cost = (
        jaxpod.general_model(np.diag([0, -0.25]), infections, 1),
        Cost(lambda y, u, t: u[0]),
    )
    limits = Limits(upper=1, output=[0, 1 / 0.08])
    return Problem(model, [0.99, 0.01], 60.0, 20, Interval(0, 0.5), cost, limits=limits), draw


def _tube() -> tuple[jaxpod.Model, Draw]:
    """An exothermic reaction in twelve cells: concentrations, temperatures, and a slow jacket."""
    eye, differences = np.eye(12), np.diff(np.eye(12), axis=0)
    transport = 1.2 * (np.eye(12, k=-1) - eye) - 0.576 * differences.T @ differences
    A = scipy.linalg.block_diag(transport, transport - 0.35 * eye, -0.25)
    A[12:24, 24] = 0.35
    feed = 1.2 * np.concatenate([1000 * eye[0], 338 * eye[0], [0]])

    def reaction(y: jax.Array) -> jax.Array:
        rate = 0.12 * jnp.exp(6000 / 340 - 6000 / y[12:24]) * y[:12]
        return feed + jnp.concatenate([-rate, 0.06 * rate, jnp.zeros(1)])

    model = jaxpod.semilinear_model(A, np.eye(25)[24] / 4, reaction)

    def draw(count: int, random: np.random.Generator) -> np.ndarray:
        """Each start is where the tube settles under some temperature of the coolant."""
        warming = Problem(model, np.repeat([500.0, 320], [12, 13]), 80.0, 40, Interval(300, 345))

        def settled(u: jax.Array) -> jax.Array:
            return jaxpod.simulate(
                warming, u, jnp.append(jnp.full(12, 500.0), jnp.full(13, u))
            ).states[-1]

        return np.asarray(jax.vmap(settled)(random.uniform(315, 327, count)))

    return model, draw


def tubular() -> tuple[Problem, Draw]:
    """The outlet is to be held at 350 mol/m³, with no cell over 344 K."""
    model, draw = _tube()
    cost = Cost(lambda y, u, t: (y[11] - 350) ** 2 + 10 * (u[0] - 327) ** 2)
    start, limits = (
        draw(1, np.random.default_rng(9))[0],
        Limits(upper=34.4, output=np.eye(25)[12:24] / 10),
    )
    return Problem(model, start, 60.0, 30, Interval(300, 345), cost, limits=limits), draw


def moving_reference() -> tuple[Problem, Draw, Draw]:
    """The tube's outlet follows three sines, through a valve that is two steps late."""
    model, draw = _tube()
    # The second output is the control, so that its price is for the departure from 324 K.
    outputs = {"output": np.outer([1, 0], np.eye(25)[11]), "feedthrough": [[0], [10**0.5]]}
    cost = Quadratic(0, target=[420, 324 * 10**0.5], **outputs)

    def signals(count: int, random: np.random.Generator) -> np.ndarray:
        sizes, periods, phases = random.uniform(
            [10, 40, 0], [30, 200, 2 * np.pi], (count, 3, 1, 3)
        ).transpose(3, 0, 1, 2)
        wanted = 420 + np.sum(sizes * np.sin(4 * np.pi * np.arange(71) / periods + phases), axis=1)
        return np.dstack([wanted, np.full(wanted.shape, cost.target[1])])

    start, controls = draw(1, np.random.default_rng(9))[0], Interval(300, 345, before=324)
    return Problem(model, start, 120.0, 60, controls, cost, delay=2), draw, signals


def chain() -> tuple[Problem, Draw]:
    """The chain of springs is to be bent by slow actuators, with a limit on every mass's speed."""
    problem, draw = families.wave()
    parts = problem.model.matrices()
    cost = Quadratic(1e-3, target=np.linalg.solve(parts["A"], -parts["B"] @ [5, 5]))
    limits, controls = Limits(-0.25, 0.25, np.eye(30)[15:]), Interval(-8, 8, rate=30)
    changes = {"initial": 0.05 * problem.initial, "controls": controls, "limits": limits}
    return dataclasses.replace(problem, cost=cost, **changes), lambda *a: 0.05 * draw(*a)


def building() -> tuple:
    """A room and its walls, in hours and in degrees above the 5 °C outside, heated at a tariff."""
    model = jaxpod.linear_model([[-0.2, 0.15], [0.05, -0.055]], [0.3, 0])

    def comfort(y: jax.Array, u: jax.Array, t: jax.Array) -> jax.Array:
        is_occupied = (t >= 7) & (t < 22.5)
        return jnp.stack([jnp.where(is_occupied, 15, 12) - y[0], y[0] - 19])

    def make(p: jax.Array) -> Problem:
        cost, limits = Cost(lambda y, u, t: p[0] * u[0]), Limits(upper=0, output=comfort)
        return Problem(model, [14, 13.0], 24.0, 24, Interval(0, 10), cost, limits=limits)

    def tariffs(count: int, random: np.random.Generator) -> np.ndarray:
        """A level, a peak in the morning and one in the evening, and a dip at noon."""
        hours, level = np.arange(24), random.uniform(0.08, 0.14, (count, 1))
        sizes = random.uniform([0.03, -0.06, 0.06], [0.12, 0, 0.2], (count, 3))[..., None]
        times = random.uniform([7, 12, 17], [9, 14, 20], (count, 3))[..., None]
        return (level + np.sum(sizes * np.exp(-(((hours - times) / 2) ** 2)), axis=1))[..., None]

    return make, families.mixtures(np.array([[1, 0], [0.5, 0.5]]), np.array([14, 13.0])), tariffs


RIDDEN = {"epidemic": epidemic, "tubular": tubular, "cell": cell, "chain": chain}
UNSEEN = 8


def ride(name: str) -> list:
    (problem, draw), random = RIDDEN[name](), np.random.default_rng(0)
    seconds, law = once(lambda: jaxpod.solve(problem, jaxpod.Region(draw(1024, random))))
    verdict = jaxpod.assess(problem, law, draw(UNSEEN, random))
    return [f"{verdict.gap:z.2%}", f"{verdict.excess.max():.4f}", seconds]


def follow(_: str) -> list:
    (problem, draw, signals), random = moving_reference(), np.random.default_rng(0)
    method = jaxpod.Region(draw(1024, random), targets=signals(512, random), ahead=10)
    seconds, law = once(lambda: jaxpod.solve(problem, method))
    verdict = jaxpod.assess(problem, law, draw(UNSEEN, random), targets=signals(UNSEEN, random))
    return [f"{verdict.gap:z.2%}", "", seconds]


def cheapest_heating(problem: Problem, start: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Solve the building's day as a linear programme, with SciPy."""
    parts, hours = problem.model.matrices(), np.arange(1, 25)
    step = scipy.linalg.expm(np.block([[parts["A"], parts["B"]], [np.zeros((1, 3))]]))[:2]
    states = [np.c_[start, np.zeros((2, 24))]]
    for hour in hours:
        states.append(step @ np.vstack([states[-1], np.eye(25)[hour]]))
    free, rows = np.split(np.array(states)[1:, 0], [1], axis=1)
    lowest = np.where((hours >= 7) & (hours < 22.5), 15, 12)
    comfort = scipy.optimize.LinearConstraint(rows, lowest - free[:, 0], 19 - free[:, 0])
    return scipy.optimize.milp(prices, constraints=comfort, bounds=(0, 10)).x


def heat(_: str) -> list:
    """The saving is on the plan that uses the least energy, and so ignores the tariff."""
    (make, draw, tariffs), random = building(), np.random.default_rng(0)
    method = jaxpod.Region(draw(1024, random), parameters=tariffs(512, random), ahead=23)
    seconds, law = once(lambda: jaxpod.solve(make, method))
    problem, bills, excess = make(np.ones(1)), np.zeros(3), 0.0
    for start, tariff in zip(draw(UNSEEN, random), tariffs(UNSEEN, random), strict=True):
        run, prices = jaxpod.simulate(make, law, start, parameters=tariff), tariff[:, 0]
        plans = [cheapest_heating(problem, start, each) for each in (prices, np.ones(24))]
        bills, excess = (
            bills + np.array([run.controls[:, 0], *plans]) @ prices,
            max(excess, run.excess),
        )
    ours, least, plain = bills
    share = f"{ours / least - 1:z.2%}, or {(ours - least) / (plain - least):z.1%} of the saving"
    return [share, f"{excess:.4f}", seconds]


def measure(name: str) -> list:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxpod.TrustWarning)
        cells = {"moving reference": follow, "building": heat}.get(name, ride)(name)
    return [*cells, "yes" if any(each.category is jaxpod.TrustWarning for each in caught) else "no"]


def main() -> None:
    header(
        f"From {UNSEEN} unseen starts and signals", "Problem", "Gap", "Excess", "Cold, s", "Warned"
    )
    for name in *RIDDEN, "moving reference", "building":
        row(name, *afresh(measure, name))
