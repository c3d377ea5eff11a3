"""Random numbers from a key, in as few calls as can be: each call takes long to compile."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from .tree import Array, Index


def key_for(seed: int, stream: Index) -> jax.Array:
    """Make the key of one stream of a seed, or of each of several, without compiling anything."""
    words = np.stack(np.broadcast_arrays(seed, stream), axis=-1).astype(np.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")  # type: ignore[arg-type]


def uniforms(key: Array, *shapes: tuple[int, ...]) -> list[Array]:
    """Draw an array of each shape from the open unit interval, the same in either precision."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    flat = jax.random.uniform(key, (ends[-1],), jnp.float32, 1e-7).astype(float)
    return list(map(jnp.reshape, jnp.split(flat, ends[:-1]), shapes))


def as_normal(uniform: Array) -> Array:
    """Turn uniform numbers into standard normal ones."""
    return 2**0.5 * jax.lax.erf_inv(2 * uniform - 1)
