"""Output feedback, against filters and regulators on the full model."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxpod
from jaxpod import Problem, Region, Sensors

from . import families
from .timing import header, once, row


def full_order_costs(
    problem: Problem, loop: jaxpod.Loop, starts: np.ndarray, samples: np.ndarray
) -> jax.Array:
    """Of the loop's own law and noise, fed by an extended Kalman filter on all the unknowns."""
    dt, (C, noise) = problem.horizon / problem.steps, (loop.sensors.C, loop.sensors.noise)
    one_step, law = dataclasses.replace(problem, horizon=dt, steps=1), loop.controller
    prior = samples.mean(axis=0), np.cov(samples.T)

    def advance(y: jax.Array, u: jax.Array) -> jax.Array:
        return jaxpod.simulate(one_step, u, y).states[-1]

    def step(carry: tuple, at: tuple) -> tuple[tuple, jax.Array]:
        (y, mean, P), (t, error) = carry, at
        gain = jnp.linalg.solve(C @ P @ C.T + jnp.diag(noise**2), C @ P).T
        mean, P = mean + gain @ (C @ y + error - C @ mean), P - gain @ C @ P
        u = law(mean, t)
        F = jax.jacfwd(advance)(mean, u)
        return (advance(y, u), advance(mean, u), F @ (P + P.T) / 2 @ F.T + 1e-8 * prior[1]), u

    def cost(start: jax.Array, seed: jax.Array) -> jax.Array:
        run = jaxpod.simulate(problem, loop, start, seed=seed)
        errors = run.readings - run.states[:-1] @ C.T
        return jaxpod.simulate(
            problem, jax.lax.scan(step, (start, *prior), (run.times[:-1], errors))[1], start
        ).cost

    return jax.jit(jax.vmap(cost))(starts, np.arange(len(starts)))


def nonlinear(name: str, places: list[float], noise: float) -> None:
    (problem, draw), random = families.build(name), np.random.default_rng(0)
    samples, starts = draw(1024, random), draw(32, random)
    x = problem.model.nodes
    C = np.eye(len(x))[[abs(x - place).argmin() for place in places]]
    loop = jaxpod.solve(problem, Region(samples), sensors=Sensors(C, noise))
    reference = full_order_costs(problem, loop, starts, samples).mean()
    cells = []
    for law in (
        loop.controller,
        loop,
        *(loop.with_sensors(s) for s in (Sensors(C, noise, 1), Sensors(C[::2], noise))),
    ):
        run = jax.vmap(lambda y, seed, law=law: jaxpod.simulate(problem, law, y, seed=seed))
        cells.append(f"{run(starts, np.arange(32)).cost.mean() / reference - 1:+z.2%}")
    row(name, float(reference), *cells)


def ginzburg_landau(modes: int | None) -> None:
    """Oehler and Illingworth's problem, sampled every 0.1. Each real part has half the noise."""
    model, dt = jaxpod.ginzburg_landau(), 0.1
    w = model.matrices()["weight"].diagonal()
    C = np.kron(np.eye(2), np.exp(-((model.nodes[:150] - 1.0873) ** 2) / 0.32) * w[:150])
    pushes, noise = np.diag((2 * w * dt) ** -0.5), (0.5e-6 / dt) ** 0.5
    free, cost = jaxpod.Interval(-np.inf, np.inf), jaxpod.Quadratic(1 / 49)
    problem = Problem(model, 0.0, 20.0, 200, free, cost, infinite=True)
    method = Region(np.zeros(300), pushes, modes=modes)
    with warnings.catch_warnings(record=True, action="always") as caught:
        seconds, loop = once(lambda: jaxpod.solve(problem, method, sensors=Sensors(C, noise)))
    plant = sampled(model, pushes, dt)
    ours, theirs = (
        stationary_cost(plant, C, noise, each)
        for each in (linear_parts(loop), lqg(plant, C, noise))
    )
    row(
        loop._law.modes // 2,
        f"{ours:.2f}",
        f"{theirs:.2f}",
        f"{ours / theirs - 1:+.2%}",
        len(caught),
        seconds,
    )


def sampled(model: jaxpod.Model, pushes: np.ndarray, dt: float) -> tuple[np.ndarray, ...]:
    """By SciPy: a step's A, B and added covariance, and its mean cost in (y, u) and from noise."""
    parts, size = model.matrices(), model.size
    held = np.block([[np.asarray(parts["A"]), np.eye(size)], [np.zeros((size, 2 * size))]])

    def after(time: float) -> tuple[np.ndarray, ...]:
        A, forced = np.hsplit(scipy.linalg.expm(time * held)[:size], 2)
        return A, forced @ parts["B"], forced @ pushes

    w, cost, unavoidable = parts["weight"].diagonal(), np.diag([0.0] * size + [1 / 49] * 2), 0.0
    for point, share in zip(*np.polynomial.legendre.leggauss(12), strict=True):
        A, B, spread = after(dt * (point + 1) / 2)
        cost += share / 2 * np.hstack([A, B]).T * w @ np.hstack([A, B])
        unavoidable += share / 2 * np.sum(w @ spread**2)
    A, B, spread = after(dt)
    return A, B, spread @ spread.T, cost, unavoidable


def lqg(plant: tuple, C: np.ndarray, noise: float) -> tuple[np.ndarray, ...]:
    """As a system from readings to controls: (A, B, C, D)."""
    A, B, Q, cost, _ = plant
    cost, V = (cost + cost.T) / 2, noise**2 * np.eye(2)
    W, N, R = cost[:-2, :-2], cost[:-2, -2:], cost[-2:, -2:]
    P = scipy.linalg.solve_discrete_are(A, B, W, R, s=N)
    S = scipy.linalg.solve_discrete_are(A.T, C.T, Q, V)
    K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + N.T)
    L = S @ C.T @ np.linalg.inv(C @ S @ C.T + V)
    kept = np.eye(len(A)) - L @ C
    return (A - B @ K) @ kept, (A - B @ K) @ L, -K @ kept, -K @ L


def linear_parts(loop: jaxpod.Loop) -> tuple[np.ndarray, ...]:
    """The same for a loop, once its filter's covariance is steady."""
    memory, _ = jax.lax.scan(loop.step, loop.start(), np.zeros((3000, 2)))

    def step(mean: jax.Array, reading: jax.Array) -> tuple[jax.Array, jax.Array]:
        after, u = loop.step(
            memory._replace(belief=dataclasses.replace(memory.belief, mean=mean)), reading
        )
        return after.belief.mean, u

    return tuple(
        map(
            np.asarray,
            jax.tree.leaves(jax.jacobian(step, (0, 1))(0 * memory.belief.mean, np.zeros(2))),
        )
    )


def stationary_cost(plant: tuple, C: np.ndarray, noise: float, system: tuple) -> float:
    """On the full model, by a Lyapunov equation."""
    (A, B, Q, cost, unavoidable), (F, G, H, D) = plant, system
    closed, entering = np.block([[A + B @ D @ C, B @ H], [G @ C, F]]), noise * np.vstack([B @ D, G])
    if abs(np.linalg.eigvals(closed)).max() >= 1:
        return np.inf
    P = scipy.linalg.solve_discrete_lyapunov(closed, np.pad(Q, (0, len(F))) + entering @ entering.T)
    charged = np.vstack([np.eye(len(A), len(P)), np.hstack([D @ C, H])])
    covariance = charged @ P @ charged.T + np.pad(noise**2 * D @ D.T, (len(A), 0))
    return float(np.sum(cost * covariance) + unavoidable)


def main() -> None:
    columns = "Full-order EKF", "Whole state", "Three sensors", "A step late", "One lost"
    header("Mean cost from 32 unseen starts, and the excess over it", "Family", *columns)
    nonlinear("bistable", [-0.7, 0, 0.7], 0.05)
    nonlinear("tt_hjb", [-0.7, 0, 0.7], 0.05)
    columns = "Complex modes", "Stationary cost", "Full-order LQG", "Excess", "Warnings", "Solve, s"
    header("Ginzburg-Landau", *columns)
    for modes in None, 8:
        ginzburg_landau(modes)
