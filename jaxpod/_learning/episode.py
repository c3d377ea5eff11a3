"""One run of a simulator. It is plain Python, and can be sent to another process."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._laws.controller import Controller
from .._laws.loop import Loop
from .._objective.controls import Controls, Finite, Moves
from .initial import GivenFeedback
from .simulator import Simulator


class Episode(NamedTuple):
    """A run as far as it is finite, with a row for each of the simulator's own steps."""

    states: np.ndarray  # (length + 1, n)
    controls: np.ndarray  # (length, m)
    readings: np.ndarray  # (length + 1, p): no columns without sensors
    calls: int  # of `step`
    has_ended: bool = False  # early, because `step` returned None
    parameters: np.ndarray = np.zeros(0)

    def until(self, length: int) -> "Episode":
        parts = self.states[: length + 1], self.controls[:length], self.readings[: length + 1]
        return Episode(*parts, self.calls, parameters=self.parameters)


class Order(NamedTuple):
    """What to run."""

    name: str  # in errors, and in the log
    seed: int
    law: Controller | Loop | GivenFeedback | None
    added: np.ndarray  # (steps, m): to the law's controls
    admissible: Controls
    moves: Moves | None
    repeats: int  # of the simulator's step, under each control
    parameters: np.ndarray  # that the simulator has under this seed

    def run(self, plant: Simulator) -> Episode:
        """Run until the horizon, or until the simulator stops or gives what is not finite."""
        return _episode(plant, self)

    def settings(self, plant: Simulator) -> dict[str, Any]:
        steps, inputs = self.added.shape
        own = {"format": "jaxpod-run", "dt": plant.dt, "sensors": plant.read is not None}
        own["parameters"] = self.parameters
        return own | {"inputs": inputs, "seed": self.seed, "steps": steps * self.repeats}

    def restored(self, entries: dict[str, Any]) -> Episode:
        run = Episode(**{name: entries[name] for name in Episode._fields if name in entries})
        is_sound = all(each.ndim == 2 and np.isfinite(each).all() for each in run[:2])
        if not is_sound or {len(run.states), len(run.readings)} != {len(run.controls) + 1}:
            raise ValueError("its states and its controls do not fit together")
        return run

    def explains(self, run: Episode, dt: float) -> bool:
        """Tell whether these are its own controls. A logged run may be of another law."""
        decide, (states, controls, readings) = (
            _Actor(self, dt),
            (x[:: self.repeats] for x in run[:3]),
        )
        ours = [decide(k, states[k], readings[k]) for k in range(len(controls))]
        return np.allclose(ours, controls, 0, 1e-3 * abs(controls).max(initial=0))


def first_state(plant: Simulator, seed: int) -> np.ndarray:
    """Reset the simulator, to learn the size of its state."""
    where = f"before any run (seed {seed})"
    start = _vector("reset", called("reset", plant.reset, [seed], where), [], where)
    checks.real("What reset returned", start)
    return start


def _episode(plant: Simulator, order: Order) -> Episode:
    has_ended = False
    states: list[np.ndarray] = []
    readings: list[np.ndarray] = []
    controls: list[np.ndarray] = []

    def record(name: str, call: Callable[..., Any], argument: Any) -> bool:
        nonlocal has_ended
        where = f"in run {order.name} (seed {order.seed}), at step {len(states)}"
        if has_ended := (y := called(name, call, [argument], where)) is None and bool(states):
            return False
        y = _vector(name, y, states, where)
        reading = called("read", plant.read, [], where) if plant.read else np.zeros(0)
        reading = _vector("read", reading, readings, where)
        if not (is_finite := np.isfinite(y).all()) and not states:
            raise ValueError(f"reset returned NaN or infinity, {where}. Give a finite state.")
        if is_finite:
            states.append(y)
            readings.append(reading)
        return bool(is_finite)

    record("reset", plant.reset, order.seed)
    decide, calls = _Actor(order, plant.dt * order.repeats), 0
    for calls in range(1, len(order.added) * order.repeats + 1):
        k, phase = divmod(calls - 1, order.repeats)
        u = controls[-1] if phase else decide(k, states[-1], readings[-1])
        if not (np.isfinite(u).all() and record("step", plant.step, u.copy())):
            break
        controls.append(u)
    applied = np.reshape(controls, (-1, plant.inputs))
    return Episode(
        np.array(states), applied, np.array(readings), calls, has_ended, order.parameters
    )


class _Actor:
    """An order's law and what it adds, within the bounds and the rate."""

    def __init__(self, order: Order, dt: float) -> None:
        self.order, self.dt = order, dt
        self.previous: Any = (
            None if order.moves is None else np.ravel(order.moves.held(order.moves.before))
        )
        self.memory = order.law.start() if isinstance(order.law, Loop) else None

    def __call__(self, k: int, y: np.ndarray, reading: np.ndarray) -> np.ndarray:
        law, moves, admissible = self.order.law, self.order.moves, self.order.admissible
        u: Any = 0.0
        if isinstance(law, Loop) and self.memory is not None:
            is_tied = moves is not None and law._law.remembers
            memory = self.memory._replace(previous=self.previous) if is_tied else self.memory
            self.memory, u = law.step(memory, reading if len(reading) else y)
        elif isinstance(law, Controller):
            u = law._decide(y.astype(float), np.float64(k * self.dt), self.previous)
        elif law is not None:
            u = law(reading if len(reading) else y, k * self.dt)
        u = np.asarray(u, float) + self.order.added[k]
        if isinstance(admissible, Finite):
            members = np.asarray(admissible.values, float)
            scales = np.where((widths := np.ptp(members, axis=0)) > 0, widths, 1)
            u = members[np.sum(((members - u) / scales) ** 2, axis=1).argmin()]
        else:
            if moves is not None:
                u = np.clip(u, *(moves.last(self.previous) + np.outer([-1, 1], moves.reach)))
            u = np.clip(u, admissible.lower, admissible.upper)
        self.previous = None if moves is None else moves.after(self.previous, u)
        return u


def called(name: str, function: Callable[..., Any], arguments: list, where: str) -> Any:
    try:
        return function(*arguments)
    except Exception as error:
        raise ValueError(
            f"The simulator's {name} raised {type(error).__name__}: {error}, {where}. The calls "
            "are reset(seed), step(u) and read(). If a run has only blown up, let step return None."
        ) from error


def _vector(name: str, value: Any, earlier: list[np.ndarray], where: str) -> np.ndarray:
    """Copy it, since a simulator may go on to change its own array."""
    try:
        array = np.array(checks.with_nan_for_missing(value)[0])
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} must return one array of real numbers, but gave {type(value).__name__} of "
            f"{array.dtype}, {where}. For a gymnasium environment, use as_simulator."
        )
    if earlier and array.size != len(earlier[0]):
        raise ValueError(
            f"{name} returned shape {array.shape}, {where}, but the run began with "
            f"{len(earlier[0])} entries. Return as many each time."
        )
    return array.astype(np.float32 if array.dtype == np.float32 else float).ravel()
