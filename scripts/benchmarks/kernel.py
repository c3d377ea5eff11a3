"""One backward step, against `map_coordinates` and a parallel Numba loop.

All take the least of cost + quadratic + interpolated table over the same 11 controls. jaxpod's
time also covers fitting the next quadratic, which the others are spared.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numba
import numpy as np
from jax.scipy.ndimage import map_coordinates

import jaxpod
from jaxpod._base.compiling import compiled
from jaxpod.hjb._bellman import Stage
from jaxpod.hjb._grid import node
from jaxpod.hjb._sweep import backward_step
from jaxpod.hjb._value import GridShape, Value

from .timing import header, race, row

GRIDS = [(3, 65), (4, 31), (5, 15), (6, 11)]
CONTROLS = np.linspace(-1, 1, 11)


def grid_points(shape: tuple[int, ...]) -> tuple[jax.Array, ...]:
    return node(jnp.arange(np.prod(shape)), shape)


def make_step(rank: int, nodes: int) -> tuple[np.ndarray, np.ndarray, Value]:
    """Linear dynamics and a quadratic cost in (1, x, u), and a smooth value ahead."""
    random = np.random.default_rng(0)
    drift = np.eye(rank, rank + 1, 1) + 0.05 * random.standard_normal((rank, rank + 1))
    dynamics = np.column_stack([drift, 0.3 * np.eye(rank)[-1]])
    cost = 0.04 * np.diag([0, *[1] * rank, 0.1])
    table = 0.05 * np.cos(2 * random.standard_normal(rank) @ np.stack(grid_points((nodes,) * rank)))
    return dynamics, cost, Value(np.diag([0.0, *[1] * rank]), table.reshape([nodes] * rank))


def folded(dynamics: np.ndarray, cost: np.ndarray, ahead: Value) -> np.ndarray:
    transition = np.vstack([np.eye(1, len(cost)), dynamics])
    return cost + transition.T @ ahead.quadratic @ transition


@jax.jit
def by_map_coordinates(dynamics: jax.Array, total: jax.Array, table: jax.Array) -> jax.Array:
    def objective(x: jax.Array, u: jax.Array) -> jax.Array:
        z = jnp.concatenate([jnp.ones(1), x, u[None]])
        place = (dynamics @ z + 1) * (len(table) - 1) / 2
        return z @ total @ z + map_coordinates(table, list(place), order=1, mode="nearest")

    def minimum(x: jax.Array) -> jax.Array:
        return jax.vmap(objective, (None, 0))(x, CONTROLS).min()

    return jax.vmap(minimum, 1)(jnp.stack(grid_points(table.shape)))


def numba_loop(rank: int, nodes: int) -> Callable[..., None]:
    """Generated for this grid, so that every small loop is unrolled and lives in registers."""
    axes, last = range(rank), rank + 1
    strides = [nodes ** (rank - 1 - i) for i in axes]

    def affine(matrix: str, i: int) -> str:
        return " + ".join([f"{matrix}[{i}, 0]", *(f"{matrix}[{i}, {j + 1}] * x{j}" for j in axes)])

    def blend(i: int, offset: int) -> str:
        if i == rank:
            return f"table[np.uint64(first + {offset})]"
        return f"lerp({blend(i + 1, offset)}, {blend(i + 1, offset + strides[i])}, w{i})"

    per_node = [
        *(f"x{i} = node // {strides[i]} % {nodes} * {2 / (nodes - 1)} - 1" for i in axes),
        *(f"foot{i} = {affine('dynamics', i)}" for i in axes),
        f"slope = {affine('total', last)}",
        f"offset = {affine('total', 0)}",
        *(f"offset += x{i} * ({affine('total', i + 1)})" for i in axes),
        "best = 1e300",
        "for u in controls:",
    ]
    per_control = [
        *(f"p{i} = (foot{i} + dynamics[{i}, {last}] * u + 1) * {(nodes - 1) / 2}" for i in axes),
        *(f"p{i} = min(max(p{i}, 0.0), {nodes - 1}.0)" for i in axes),
        *(f"c{i} = min(int(p{i}), {nodes - 2}); w{i} = p{i} - c{i}" for i in axes),
        "first = " + " + ".join(f"c{i} * {strides[i]}" for i in axes),
        f"best = min(best, u * (2 * slope + total[{last}, {last}] * u) + {blend(0, 0)})",
    ]
    source = "\n".join(
        [
            "def loop(dynamics, total, table, controls, out):",
            "    for node in prange(out.size):",
            *(" " * 8 + line for line in per_node),
            *(" " * 12 + line for line in per_control),
            "        out[node] = offset + best",
        ]
    )
    lerp = numba.njit(fastmath=True)(lambda low, high, w: low + w * (high - low))
    scope = {"np": np, "prange": numba.prange, "lerp": lerp}
    exec(source, scope)
    return numba.njit(parallel=True, fastmath=True)(scope["loop"])


def compare(rank: int, nodes: int) -> None:
    dynamics, cost, ahead = make_step(rank, nodes)
    total, layout = folded(dynamics, cost, ahead), GridShape(rank, ahead.table.shape)
    loop, out, flat = numba_loop(rank, nodes), np.empty(nodes**rank), ahead.table.ravel()
    finite, interval = jaxpod.Finite(CONTROLS[:, None]), jaxpod.Interval([-1.0], [1.0])
    on_device = jax.device_put((dynamics, cost, ahead))

    @compiled(is_hot=True, is_parallel=True)
    def step(dynamics: jax.Array, cost: jax.Array, ahead: Value, controls: object) -> Value:
        stage = Stage(None, dynamics, cost, is_aligned=isinstance(controls, jaxpod.Interval))
        return backward_step(stage, ahead, controls, jaxpod.Tube().candidates, layout)

    # So far behind that one turn settles it.
    naive = {"naive": lambda: by_map_coordinates(on_device[0], total, on_device[2].table)}
    slowest, _, reference = race(naive, rounds=1)
    contestants = {
        "numba": lambda: loop(dynamics, total, flat, CONTROLS, out),
        "general": lambda: step(*on_device, finite),
        "linear": lambda: step(*on_device, interval),
    }
    best, compiling, answers = race(contestants, rounds=5)
    best = slowest | best
    at_nodes = jax.jit(lambda value: jax.vmap(value)(grid_points(layout.shape)))
    np.testing.assert_allclose(reference["naive"], out, atol=1e-9)
    np.testing.assert_allclose(at_nodes(answers["general"]), out, atol=1e-9)
    # The linear kernel searches the whole interval, so it should be a little lower.
    gain = out - at_nodes(answers["linear"])
    assert gain.mean() > 0 and abs(gain).max() < 5e-3, "The linear kernel disagrees."

    general, linear = best["general"], best["linear"]
    ratios = best["naive"] / general, best["numba"] / general, best["numba"] / linear
    row(f"{nodes}^{rank}", *(1e3 * time for time in best.values()), *ratios, compiling["general"])


def main() -> None:
    times = "map_coordinates, ms", "Numba, ms", "general, ms", "linear, ms"
    ratios = "map_coordinates ÷ general", "Numba ÷ general", "Numba ÷ linear"
    header("One backward step", "Grid", *times, *ratios, "Compiling, s")
    for rank, nodes in GRIDS:
        compare(rank, nodes)
