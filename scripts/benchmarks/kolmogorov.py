"""A flow without walls, which clipped LQR holds too, from starts that the solve never saw."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxpod

from .timing import header, row, solve_timed


def kolmogorov_flow(n: int, reynolds: float) -> jaxpod.Model:
    """The departure from u = sin 2y on a periodic staggered grid, with four vertical forces."""
    h, x, one = 2 * np.pi / n, 2 * np.pi * np.arange(n) / n, sp.eye(n)
    D = (sp.eye(n, k=1) + sp.eye(n, k=1 - n) - one) / h
    diffusion = -sp.kronsum(D.T @ D, D.T @ D) / reynolds - 0.05 * sp.eye(n * n)

    def convection(y: jax.Array) -> jax.Array:
        (u, v), roll = y.reshape(2, n, n), jnp.roll
        uu, vv = (u + roll(u, -1, 0)) ** 2, (v + roll(v, -1, 1)) ** 2
        uv = (u + roll(u, 1, 1)) * (v + roll(v, 1, 0))
        du, dv = uu - roll(uu, 1, 0) + roll(uv, -1, 1), vv - roll(vv, 1, 1) + roll(uv, -1, 0)
        return -jnp.stack([du - uv, dv - uv]).ravel() / (4 * h)

    steady = np.pad(np.tile(np.sin(2 * x + h), n), (0, n * n))
    A = sp.block_diag([diffusion] * 2) + sp.csr_array(np.asarray(jax.jacfwd(convection)(steady)))
    places = (1, 1), (2.6, 4), (4.2, 2.3), (5.6, 5.2)
    forces = [np.exp(2 * (np.cos(x + h / 2 - a)[:, None] + np.cos(x - b) - 2)) for a, b in places]
    B = np.pad(np.reshape(forces, (4, -1)).T, ((n * n, 0), (0, 0)))
    G = sp.hstack([sp.kron(D, one), sp.kron(one, D)])
    return jaxpod.semilinear_model(A, B, convection, constraint=G)


def eddies(n: int, count: int) -> np.ndarray:
    """Velocities without divergence, from stream functions of a few long waves."""
    random, x = np.random.default_rng(0), 2 * np.pi * np.arange(n) / n
    waves = [(a, b) for a in range(3) for b in range(-2, 3) if (a, b) > (0, 0)]
    shapes = [np.exp(1j * (a * x[:, None] + b * x)) / (a * a + b * b) for a, b in waves]
    psi = np.tensordot(random.normal(size=(count, len(waves), 2)) @ [1, 1j], shapes, 1).real
    y = np.hstack([np.roll(psi, -1, 2) - psi, psi - np.roll(psi, -1, 1)]).reshape(count, -1)
    return y / y.std(axis=1, keepdims=True) * random.uniform(0.12, 0.6, (count, 1))


def main() -> None:
    starts, forces, cost = eddies(18, 320), jaxpod.Interval(-0.5, 0.5), jaxpod.Quadratic(3.24)
    model = kolmogorov_flow(18, reynolds=25)
    problem = jaxpod.Problem(model, starts[0], 20.0, 80, forces, cost, infinite=True)
    warnings.simplefilter("ignore", jaxpod.TrustWarning)  # The table shows what it would say.
    seconds, check, law = solve_timed(problem, jaxpod.Region(starts[:256]))

    def mean_cost(law: object) -> float:
        return float(jax.vmap(lambda y: jaxpod.simulate(problem, law, y).cost)(starts[256:]).mean())

    header("Kolmogorov flow", "Cold, s", "Check", "Reported gap", "Cost ÷ clipped LQR's, from 64")
    ratio = mean_cost(law) / mean_cost(jaxpod.lqr(problem, clip=True))
    row(seconds, check, f"{law.report.gap:.1%}", ratio)
