"""A loop's memory, and the step that takes in a reading and decides a control."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base.compiling import compiled
from .._base.tree import Array, select, updated
from .._policies.policy import Corrected
from .kalman import Belief, Filter
from .region import RegionLaw
from .sensors import Sensors


class Memory(NamedTuple):
    """What a `Loop` carries from one step to the next."""

    # Of the steps taken. It stops at the last that differs, and so cannot overflow.
    count: Array  # type: ignore[assignment]  # It hides `tuple.count`.
    belief: Belief  # of the state that the next reading will show
    controls: Array  # (delay, m): those that have acted since that state
    estimate: Array  # (size,): of the state that the last control was for
    previous: Array  # that control if the next is tied to it, or those on their way


def estimated_point(law: RegionLaw, kalman: Filter, estimate: Array) -> Array:
    """Put an estimate's parameters into the law's point in its spline."""
    spline, point = law.spline, law.point
    assert spline is not None and point is not None
    first, parameters = spline.targets, kalman.parts(estimate)[1]
    return jnp.concatenate([point[:first], spline.mean[first:] + spline.units[first:] * parameters])


def step_at_place(
    parts: tuple[RegionLaw, Filter, Sensors],
    place: Array | None,
    is_told: Array,
    memory: Memory,
    reading: Array,
) -> tuple[Memory, Array]:
    """Take a step at another place in the law's spline, and interpolate only that step."""
    law, kalman, sensors = parts
    if place is not None:
        law, kalman = law.placed(place), updated(kalman, is_told=is_told)
        if not len(is_told):  # Else that waits for the estimate of the parameters.
            k = jnp.minimum(memory.count, max(law.steps - 1, 0)).astype(int)
            # At its own place a law keeps its own numbers, which the spline may round.
            own = jax.tree.map(lambda leaf: leaf[k][None], law.riccati)
            law = law.interpolated(k)
            riccati = select(jnp.all(place == parts[0].place), own, law.riccati)
            law = law.changed(Corrected, riccati=riccati)
    return step(law, kalman, sensors, memory, reading)


@compiled()
def step(
    law: RegionLaw, kalman: Filter, sensors: Sensors, memory: Memory, reading: Array
) -> tuple[Memory, Array]:
    """Give the next memory, and the control."""
    delay = sensors.delay
    k = jnp.round(memory.count).astype(jnp.int32)
    seen = k - delay  # the step that the reading shows
    reading = jnp.where(seen < 0, jnp.nan, reading)
    belief = kalman.constrained(memory.belief, law.parameters)
    belief = kalman.constrained(kalman.corrected(belief, reading, sensors.noise), law.parameters)

    def catch_up(x: Array, past: tuple[Array, Array]) -> tuple[Array, None]:
        step, u = past
        return jnp.where(step < 0, x, kalman.moved(jnp.maximum(step, 0), x, u)), None

    estimate, _ = jax.lax.scan(catch_up, belief.mean, (seen + jnp.arange(delay), memory.controls))
    now = jnp.minimum(k, max(law.steps - 1, 0))
    acting, previous = _decide(law, kalman, now, estimate, memory)
    u = law.applied(acting, previous)
    if law.moves is not None:
        acting = law.moves.arriving(law.recalled(previous), law.recalled(u))
    controls = jnp.concatenate([memory.controls, acting[None]])
    later = kalman.advanced(belief, jnp.maximum(seen, 0), controls[0])
    belief = jax.tree.map(lambda now, later: jnp.where(seen < 0, now, later), belief, later)
    count = jnp.minimum(memory.count + 1, max(law.steps, 1) + delay)
    return Memory(count, belief, controls[1:], estimate, jnp.append(previous, u)[len(u) :]), u


def _decide(
    law: RegionLaw, kalman: Filter, k: Array, estimate: Array, memory: Memory
) -> tuple[Array, Array]:
    """Give the control, and the previous ones that it follows."""
    (x, parameters, offset), previous = kalman.parts(estimate), memory.previous
    if (spline := law.spline) is not None and len(parameters):
        law = law.scheduled(estimated_point(law, kalman, estimate), k)
        if law.moves is not None and spline.values.box is not None:  # `before` may depend on p.
            previous = jnp.where(memory.count == 0, law.first_previous, previous)
    law = law.with_margin(kalman.exposure @ kalman.displaced(estimate))
    return law.decide(k, x, previous, offset if kalman.offsets.size else None), previous
