"""The controller that works from readings alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base import checks
from .._base.compiling import compiled, precisely
from .._base.tree import Array, Index, Numbers, is_traced, numpy_for, pytree, updated
from .._reduction.subspace import Subspace
from .._simulation.simulate import OutputFeedback, Run, checkpointed_scan
from .._stepping.plant import Plant, has_heavy_model
from .controller import Controller, Reported, with_report
from .kalman import Belief, Filter
from .law import Law
from .region import RegionLaw
from .sensors import Sensors, check_sensors


class Memory(NamedTuple):
    """What a `Loop` carries from one step to the next."""

    # Of the steps taken. It stops at the last that differs, and so cannot overflow.
    count: Array  # type: ignore[assignment]  # It hides `tuple.count`.
    belief: Belief  # of the state that the next reading will show
    controls: Array  # (delay, m): those that have acted since that state
    estimate: Array  # (size,): of the state that the last control was for
    previous: Array  # that control if the next is tied to it, or those on their way


@pytree
class Loop(Reported, OutputFeedback):
    """A feedback law with a Kalman filter, from `solve(..., sensors=...)`. It is a pytree.

    Attributes:
        sensors: What it reads.
    """

    _law: RegionLaw
    _filter: Filter
    sensors: Sensors

    def start(self) -> Memory:
        """The memory at time zero, which knows only the family of starts."""
        prior = self._filter.prior
        past = jnp.zeros((self.sensors.delay, self._single().inputs))
        moves = self._law.moves
        before = np.zeros(0) if moves is None else moves.held(moves.before).reshape(-1)
        memory = Memory(np.zeros(()), prior, past, prior.mean, before)
        return jax.tree.map(lambda part: jnp.asarray(part, float), memory)

    def step(
        self, memory: Memory, reading: Float[Array, " p"] | Numbers
    ) -> tuple[Memory, Float[Array, " m"]]:
        """The next memory, and the control to hold over this step, shape (m,).

        Call it once a step. It is pure, and works under `jit`, `vmap`, `grad` and `scan`.

        Args:
            memory: From `start`, or from the last step.
            reading: Shape (p,). An entry counts as missing if it is NaN, masked, or 100,000 times
                any that the starts would give. The first `delay` readings are ignored.
        """
        checks.instance("memory", memory, Memory, "what start() or the last step returned")
        shapes = np.shape(memory.estimate), np.shape(memory.controls), np.size(memory.previous)
        inputs, size = self._single().inputs, np.shape(self._filter.prior.mean)
        if shapes != (
            size,
            (self.sensors.delay, inputs),
            self._law.moves.memory if self._law.moves else 0,
        ):
            raise ValueError("This memory is another loop's, or a batch. Begin with loop.start().")
        return _step(self, memory, checks.reading(reading, self._readings))

    @precisely
    def estimate(self, memory: Memory) -> Float[Array, " n"]:
        """The state that the last control was for, as the filter saw it: shape (n,)."""
        return self._space.decode(memory.estimate[: self._law.modes])

    def parameters(self, memory: Memory) -> Float[Array, " q"]:
        """The parameters that the last control was for, as the filter saw them: shape (q,)."""
        count = len(self._own_parameters)
        return _point(self, memory.estimate)[-count:]

    @property
    def controller(self) -> Controller:
        """The same law, for the whole state."""
        return with_report(Controller(self._law), self.report)

    def aim(self, target: Float[Array, "*window p"] | Numbers) -> "Loop":
        """As `Controller.aim`. The memory carries over, so it may be called while running."""
        return Loop(self._law.aimed(target), self._filter, self.sensors)

    def at(self, parameters: Float[Array, "*window q"] | Numbers) -> "Loop":
        """The loop that is told these parameters. It still estimates those given as NaN.

        The memory carries over, so it may be called while running.
        """
        count, rows = len(self._own_parameters), self._law.ahead + 1
        is_window = rows > 1 and np.size(checks.with_nan_for_missing(parameters)[0]) == rows * count
        given = checks.reading(parameters, count * (rows if is_window else 1), "p").reshape(
            -1, count
        )
        xp = numpy_for(given, self)
        is_told = ~xp.isnan(given).any(axis=0)
        law = self._law.at(xp.where(is_told[None], given, self._own_parameters[None]))
        return Loop(law, updated(self._filter, is_told=is_told), self.sensors)

    def with_sensors(self, sensors: Sensors) -> "Loop":
        """The same law and model, read through other sensors. Works under `jit` and `grad`.

        The modes stay, so solve afresh for sensors that see other parts of the state.
        """
        check_sensors(sensors, self._law.size)
        if self._filter.offsets.size and len(sensors.C) != self._readings:
            raise ValueError("An offset-free loop has a disturbance for each sensor. Solve afresh.")
        return self._reading(sensors)

    @precisely
    def _reading(self, sensors: Sensors) -> "Loop":
        space, xp, kalman = self._space, numpy_for(sensors, self), self._filter
        biases = kalman.output[:, 1 + space.size :]
        biases = biases if kalman.offsets.size else xp.zeros((len(sensors.C), biases.shape[1]))
        output = xp.hstack(
            [sensors.C @ xp.concatenate([space.centre[None], space.modes]).T, biases]
        )
        if (residual := self._filter.residual) is None:  # Files of format 2 do not have it.
            unmodelled = xp.full(len(output), xp.mean(self._filter.unmodelled))
        else:
            unmodelled = xp.sum((sensors.C @ residual.T) ** 2, axis=1)
        return Loop(self._law, updated(self._filter, output=output, unmodelled=unmodelled), sensors)

    def __call__(self, *arguments: object) -> None:
        raise ValueError(
            "A Loop has a memory. Call memory, u = loop.step(memory, reading) once a step, or use "
            "loop.controller for the whole state."
        )

    @property
    def _own_parameters(self) -> Array:
        spline, point = self._law.spline, self._law.point
        if spline is None or point is None or not spline.parameters:
            raise ValueError("This loop has no parameters. Solve with Region(parameters=...).")
        return point[spline.targets :]

    @property
    def _readings(self) -> int:
        return len(self.sensors.noise)

    @property
    def _space(self) -> Subspace:
        return jax.tree.map(lambda leaf: leaf[0], self._law.spaces)

    def _following(self, targets: Array | None, parameters: Array | None) -> "Loop":
        self._single()
        is_told = self._filter.is_told | (parameters is not None)
        law, kalman = (
            self._law.following(targets, parameters),
            updated(self._filter, is_told=is_told),
        )
        return Loop(law, kalman, self.sensors)

    def _bare(self) -> Law:
        return self._single()

    def _check_step(self, dt: Array) -> None:
        if not is_traced(dt, self._law.dt) and abs(float(dt) / float(self._law.dt) - 1) > 1e-5:
            raise ValueError(
                f"The loop takes a step every {self._law.dt:.6g}, but horizon / steps is "
                f"{dt:.6g}. Keep the step that it was solved for."
            )

    def _run(self, plant: Plant, initial: Array, disturbance: Array | None, seed: Index) -> Run:
        self._check_step(plant.dt)
        return _simulated(plant, self, initial, disturbance, seed)


def _point(loop: Loop, estimate: Array) -> Array:
    """Put an estimate's parameters into the law's point in its spline."""
    spline, point = loop._law.spline, loop._law.point
    assert spline is not None and point is not None
    first, parameters = spline.targets, loop._filter.parts(estimate)[1]
    return jnp.concatenate([point[:first], spline.mean[first:] + spline.units[first:] * parameters])


def _decide(loop: Loop, k: Array, estimate: Array, memory: Memory) -> tuple[Array, Array]:
    """Give the control, and the previous ones that it follows."""
    law, (x, parameters, offset) = loop._law, loop._filter.parts(estimate)
    previous = memory.previous
    if (spline := law.spline) is not None and len(parameters):
        law = law.at_step(k, _point(loop, estimate))
        if law.moves is not None and spline.values.box is not None:  # `before` may depend on p.
            previous = jnp.where(
                memory.count == 0, jnp.ravel(law.moves.held(law.moves.before)), previous
            )
    return law.decide(k, x, previous, offset), previous


@compiled(is_hot=True)
def _step(loop: Loop, memory: Memory, reading: Array) -> tuple[Memory, Array]:
    law, kalman, delay = loop._law, loop._filter, loop.sensors.delay
    k = jnp.round(memory.count).astype(jnp.int32)
    seen = k - delay  # the step that the reading shows
    reading = jnp.where(seen < 0, jnp.nan, reading)
    belief = kalman.constrained(memory.belief, law.parameters)
    belief = kalman.constrained(
        kalman.corrected(belief, reading, loop.sensors.noise), law.parameters
    )

    def catch_up(x: Array, past: tuple[Array, Array]) -> tuple[Array, None]:
        step, u = past
        return jnp.where(step < 0, x, kalman.moved(jnp.maximum(step, 0), x, u)), None

    estimate, _ = jax.lax.scan(catch_up, belief.mean, (seen + jnp.arange(delay), memory.controls))
    u, previous = _decide(loop, jnp.minimum(k, max(law.steps - 1, 0)), estimate, memory)
    acting = u if law.moves is None else law.moves.arriving(previous, u)
    controls = jnp.concatenate([memory.controls, acting[None]])
    later = kalman.advanced(belief, jnp.maximum(seen, 0), controls[0])
    belief = jax.tree.map(lambda now, later: jnp.where(seen < 0, now, later), belief, later)
    count = jnp.minimum(memory.count + 1, max(law.steps, 1) + delay)
    return Memory(
        count, belief, controls[1:], estimate, jnp.append(previous, u)[len(u) :]
    ), law.applied(u)


@compiled(is_hot=has_heavy_model)
def _simulated(
    plant: Plant, loop: Loop, initial: Array, disturbance: Array | None, seed: Index
) -> Run:
    return run_loop(plant, loop, initial, disturbance, seed, checkpointed_scan)[0]


def run_loop(
    plant: Plant,
    loop: Loop,
    initial: Array,
    disturbance: Array | None,
    seed: Index,
    scan: Callable[..., Any] | None = None,
) -> tuple[Run, Memory]:
    """Run the plant from noisy readings, as `Plant.run` does. Also returns the last memory."""
    sensors = loop.sensors
    noise = jax.random.normal(jax.random.key(seed), (plant.steps, loop._readings))

    def advance(carry: tuple[Array, Array, Memory, Array], k: Array) -> tuple[tuple, tuple]:
        y, previous, memory, waiting = carry
        waiting = jnp.concatenate([waiting, (sensors.C @ y + sensors.noise * noise[k])[None]])
        now = updated(loop, _law=loop._law.reading_at(k))
        memory, u = _step(now, memory, waiting[0])
        push = None if disturbance is None else disturbance[k]
        after, previous, cost = plant.advance(k, y, previous, u, push)
        is_outside = loop._law.is_outside(y, plant.dt * k.astype(float)).astype(float)
        log = after, u, cost, is_outside, waiting[0]
        return (after, previous, memory, waiting[1:]), (*log, loop.estimate(memory))

    unread = jnp.full((sensors.delay, loop._readings), np.nan, float)
    start = (initial, plant.before, loop.start(), unread)
    (*final, memory, _), log = (scan or plant.scan)(advance, start, jnp.arange(plant.steps))
    states, controls, costs, outside, readings, estimates = log
    times = plant.dt * jnp.arange(plant.steps + 1.0)
    states = jnp.concatenate([initial[None], states])
    cost = jnp.sum(costs) + plant.terminal_cost(*final)
    outside = jnp.sum(outside) / plant.length.astype(float)
    return Run(times, states, controls, cost, outside, readings, estimates), memory
