"""The forms that `actuator=` takes."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base import checks
from .._base.tree import Array, Numbers, is_traced

# Values at the nodes, a function of their coordinates, or one such function for each input.
Actuator: TypeAlias = (
    Float[Array, "n m"] | Numbers | Callable[..., Any] | Sequence[Callable[..., Any]]
)


def at_nodes(actuator: Any, nodes: np.ndarray, name: str = "actuator") -> Array:
    """Its values at `nodes`, shape (axes, n), with a column for each input."""
    size = nodes.shape[1]
    if isinstance(actuator, list | tuple) and any(map(callable, actuator)):
        columns = [at_nodes(each, nodes, name) for each in actuator]
        return (jnp if is_traced(columns) else np).concatenate(columns, axis=1)
    try:
        values = actuator(*nodes) if callable(actuator) else 1.0 if actuator is None else actuator
    except checks.NOT_TRACEABLE as error:
        raise ValueError(f"JAX cannot trace the {name}. Write it with jax.numpy.") from error
    except TypeError as error:
        raise ValueError(
            f"The {name} must take {len(nodes)} array(s) of coordinates, but fails: {error}"
        ) from error
    values = checks.real(name, values)
    if values.ndim == 2 and values.shape[0] == size:
        return values
    return checks.vector(name, values, size)[:, None]
