"""The controller that works from readings alone."""

import copy
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base import checks
from .._base.binding import bound
from .._base.compiling import compiled, precisely
from .._base.tree import Array, Index, Numbers, assign, is_traced, numpy_for, pytree, updated
from .._reduction.subspace import Subspace
from .._simulation.simulate import OutputFeedback, Run, checkpointed_scan
from .._systems.system import System, has_heavy_model
from .controller import Controller, Reported, with_report
from .kalman import Filter
from .law import Law
from .memory import Memory, estimated_point, step, step_at_place
from .region import RegionLaw
from .sensors import Sensors, check_sensors


class _Running(NamedTuple):
    """What a loop needs at every step, at hand. Those that `aim` and `at` give share the most."""

    law: RegionLaw
    filter: Filter
    step: Callable[..., tuple[Memory, Array]]  # as `step_at_place`
    shapes: tuple  # of a memory
    mover: Any  # a `Mover`. These three are None for a law with no spline.
    place: Any
    is_told: Any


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
        memory = Memory(np.zeros(()), prior, past, prior.mean, self._law.first_previous)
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
        running = self._running
        shapes = np.shape(memory.estimate), np.shape(memory.controls), np.size(memory.previous)
        if shapes != running.shapes:
            raise ValueError("This memory is another loop's, or a batch. Begin with loop.start().")
        reading = checks.reading(reading, self._readings)
        return running.step(running.place, running.is_told, memory, reading)

    @precisely
    def estimate(self, memory: Memory) -> Float[Array, " n"]:
        """The state that the last control was for, as the filter saw it: shape (n,)."""
        x = memory.estimate[: self._law.modes]
        return self._space.decode(x + self._filter.displaced(memory.estimate))

    def parameters(self, memory: Memory) -> Float[Array, " q"]:
        """The parameters that the last control was for, as the filter saw them: shape (q,)."""
        count = len(self._own_parameters)
        return estimated_point(self._law, self._filter, memory.estimate)[-count:]

    @property
    def controller(self) -> Controller:
        """The same law, for the whole state."""
        return with_report(Controller(self._law), self.report)

    def aim(self, target: Float[Array, "*window p"] | Numbers) -> "Loop":
        """As `Controller.aim`. The memory carries over, so it may be called while running."""
        running = self._running
        if running.mover is None or not running.mover.targets:
            Law.aimed(self._law, target)  # It names the remedy.
        return self._moved(running._replace(place=running.mover.aimed(running.place, target)))

    def at(self, parameters: Float[Array, "*window q"] | Numbers) -> "Loop":
        """The loop that is told these parameters. It still estimates those given as NaN.

        The memory carries over, so it may be called while running.
        """
        own, running = self._own_parameters, self._running
        count, rows = len(own), len(running.place)
        is_window = rows > 1 and np.size(checks.with_nan_for_missing(parameters)[0]) == rows * count
        given = checks.reading(parameters, count * (rows if is_window else 1), "p")
        xp, given = numpy_for(given, own), given.reshape(-1, count)
        is_told = ~xp.isnan(given).any(axis=0)
        values = xp.where(is_told[None], given, own[None])
        place = running.mover.at(running.place, values if is_window else values[0])
        return self._moved(running._replace(place=place, is_told=is_told))

    @functools.cached_property
    def _running(self) -> "_Running":
        law, kalman = self._single(), self._filter
        memory = law.remembers * max(law.delay, 1) * law.actuators
        shapes = np.shape(kalman.prior.mean), (self.sensors.delay, law.inputs), memory
        fixed = self._law, kalman, bound(step_at_place, (self._law, kalman, self.sensors)), shapes
        if self._law.spline is None:
            return _Running(*fixed, None, None, None)
        is_told = numpy_for(kalman.is_told).asarray(kalman.is_told)
        return _Running(*fixed, self._law.mover, self._law.place, is_told)

    def _moved(self, running: "_Running") -> "Loop":
        """Give a loop whose law is interpolated only if it is read, which `step` never does."""
        assign(loop := object.__new__(Loop), sensors=self.sensors, _running=running)
        # A trace may have ended by the time that it is read.
        return copy.copy(loop) if running.mover.extent is None or is_traced(running.place) else loop

    if not TYPE_CHECKING:  # or a type checker would take any name for an attribute

        def __getattr__(self, name: str) -> Any:
            if name not in ("_law", "_filter") or (running := vars(self).get("_running")) is None:
                raise AttributeError(f"'Loop' object has no attribute '{name}'")
            kalman = updated(running.filter, is_told=running.is_told)
            assign(self, _law=running.law.moved_to(running.place), _filter=kalman)
            return vars(self)[name]

    def __getstate__(self) -> dict[str, object]:
        state = {"_law": self._law, "_filter": self._filter} | super().__getstate__()
        return {name: part for name, part in state.items() if name != "_running"}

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
        kalman = updated(kalman, output=output, unmodelled=unmodelled)
        return Loop(self._law, kalman.with_displacement(sensors.noise), sensors)

    def __call__(self, *arguments: object) -> None:
        raise ValueError(
            "A Loop has a memory. Call memory, u = loop.step(memory, reading) once a step, or use "
            "loop.controller for the whole state."
        )

    @property
    def _own_parameters(self) -> Array:
        mover, place = self._running.mover, self._running.place
        if mover is None or mover.targets == place.shape[1]:
            raise ValueError("This loop has no parameters. Solve with Region(parameters=...).")
        return place[0, mover.targets :]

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

    def _run(self, system: System, initial: Array, disturbance: Array | None, seed: Index) -> Run:
        self._check_step(system.plant.dt)
        return _simulated(system, self, initial, disturbance, seed)


@compiled(is_hot=has_heavy_model)
def _simulated(
    system: System, loop: Loop, initial: Array, disturbance: Array | None, seed: Index
) -> Run:
    return run_loop(system, loop, initial, disturbance, seed, checkpointed_scan)[0]


def run_loop(
    system: System,
    loop: Loop,
    initial: Array,
    disturbance: Array | None,
    seed: Index,
    scan: Callable[..., Any] | None = None,
) -> tuple[Run, Memory]:
    """Run the system from noisy readings, as `rollout` does. Also returns the last memory."""
    plant, sensors = system.plant, loop.sensors
    noise = jax.random.normal(jax.random.key(seed), (plant.steps, loop._readings))
    level: Any = 0.0
    if loop._filter.residual is None:  # Sensors that were fitted may read a constant too.
        level = loop._filter.output[:, 0] - sensors.C @ loop._space.centre

    def advance(carry: tuple[Array, Memory, Array], k: Array) -> tuple[tuple, tuple]:
        z, memory, waiting = carry
        y = system.measured(z)
        reading = level + sensors.C @ y + sensors.noise * noise[k]
        waiting = jnp.concatenate([waiting, reading[None]])
        memory, u = step(loop._law.reading_at(k), loop._filter, sensors, memory, waiting[0])
        push = None if disturbance is None else disturbance[k]
        after, cost = system.step(k, z, u, push)
        is_outside = loop._law.is_outside(y, plant.dt * k.astype(float)).astype(float)
        log = system.observe(after), u, cost, is_outside, waiting[0]
        return (after, memory, waiting[1:]), (*log, loop.estimate(memory))

    unread = jnp.full((sensors.delay, loop._readings), np.nan, float)
    start = (system.start(initial), loop.start(), unread)
    (final, memory, _), log = (scan or plant.scan)(advance, start, jnp.arange(plant.steps))
    states, controls, costs, outside, readings, estimates = log
    times = plant.dt * jnp.arange(plant.steps + 1.0)
    states = jnp.concatenate([initial[None], states])
    cost = jnp.sum(costs) + system.terminal(final)
    outside = jnp.sum(outside) / plant.length.astype(float)
    return Run(times, states, controls, cost, outside, readings, estimates), memory
