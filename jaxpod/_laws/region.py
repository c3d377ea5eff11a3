"""The regional law: a Riccati law about a nominal run, plus a network that corrects it.

Equations are numbered as in docs/method.md.
"""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._base.compiling import precisely
from .._base.layout import Layout
from .._base.network import Network
from .._base.padding import by_step
from .._base.tree import Array, Scalar, is_traced, numpy_for, pytree, static, take, updated
from .._objective.controls import Controls, Moves
from .._objective.costs import Cost, Tracking
from .._objective.expansion import Expansion
from .._policies.formulas import Riccati, Scales
from .._policies.guarded import Guard, Guarded
from .._policies.offset import Cancelling
from .._policies.policy import Corrected, Policy
from .._policies.previewing import Preview, Previewing
from .._policies.remembering import Remembering
from .._policies.rounded import Rounded
from .._policies.scheduled import GainScheduled
from .._policies.wrapping import choosing_from
from .._reduction.subspace import Subspace
from .._stepping.partition import Partition
from .._stepping.plant import step_at
from .._systems.spline import Spline
from .family import Family
from .law import Law
from .moving import Mover, with_lifted_targets


@by_step(radii=-2, signal=-2)
@pytree
class RegionLaw(Law):
    """A `Policy`, between the encoding of the model's state and the expansion of any field."""

    spaces: Subspace  # stacked by window
    policy: Policy  # With an infinite horizon, every stack by step has one row.
    critic: Network  # M in (8)
    dt: Array
    discount: Scalar  # of a value with an infinite horizon; any other is discounted already
    radii: Array  # (steps + 1, 2): how far the runs went within the modes, and off them
    family: Family  # in the first window's coordinates, for `retune`
    partition: Partition | None = static(default=None)  # of the reduced step, for `retune`
    signal: Array | None = None  # (length, p): the points to read as time goes on, in a simulation
    field: Expansion | None = None  # from the coefficients that it decides to a field of controls
    like: Layout | None = static(default=None)

    @property
    def riccati(self) -> Riccati:
        return self.policy.core.riccati

    @property
    def scales(self) -> Scales:
        return self.policy.core.scales

    @property
    def network(self) -> Network:
        return self.policy.core.network

    @property
    def window(self) -> Array:
        return self.policy.core.window

    @property
    def controls(self) -> Controls:
        rounded = self.policy.layer(Rounded)
        return rounded.members if rounded else self.policy.core.box

    @property
    def spline(self) -> Spline | None:
        return layer.spline if (layer := self.policy.layer(GainScheduled)) else None

    @property
    def point(self) -> Array | None:
        return layer.point if (layer := self.policy.layer(GainScheduled)) else None

    @property
    def preview(self) -> Preview | None:
        return layer.preview if (layer := self.policy.layer(Previewing)) else None

    @property
    def moves(self) -> Moves | None:
        return layer.moves if (layer := self.policy.layer(Remembering)) else None

    @property
    def guard(self) -> Guard | None:
        return layer.guard if (layer := self.policy.layer(Guarded)) else None

    def changed(self, kind: type[Policy], **fields: Any) -> "RegionLaw":
        """Give other fields to one layer of the policy, if it has that layer."""
        return updated(self, policy=self.policy.changed(kind, **fields))

    def with_controls(self, controls: Controls) -> "RegionLaw":
        return updated(self, policy=choosing_from(self.policy, controls))

    def with_guard(self, guard: Guard | None) -> "RegionLaw":
        policy = self.policy.without(Guarded)
        return updated(self, policy=policy.wrapped_in(Guarded, guard) if guard else policy)

    @property
    def size(self) -> int:
        return self.spaces.modes.shape[-1]

    @property
    def inputs(self) -> int:
        return self.scales.control.shape[-1]

    @property
    def actuators(self) -> int:
        return self.inputs if self.field is None else self.field.modes.shape[-1]

    @property
    def modes(self) -> int:
        return self.spaces.size

    @property
    def steps(self) -> int:
        """The number of steps, or zero with an infinite horizon."""
        return self.window.shape[-1] - 1

    @property
    def remembers(self) -> bool:
        return self.moves is not None

    @property
    def delay(self) -> int:
        return 0 if self.moves is None else self.moves.delay

    @property
    def ahead(self) -> int:
        return 0 if self.preview is None else self.preview.ahead

    @property
    def parameters(self) -> Array:
        """θ in (9), which is empty for a law without parameters."""
        return self.policy.parameters_at(0)

    def step_at(self, t: Scalar) -> Array:
        return step_at(t, self.dt, self.steps) if self.steps else jnp.zeros((), jnp.int32)

    def space_at(self, k: Array) -> Subspace:
        return take(self.spaces, self.window[k] if len(self.spaces.modes) > 1 else 0)

    def decide(
        self, k: Array, x: Array, previous: Array | None, offset: Array | None = None
    ) -> Array:
        """Give step k's control at the coordinates x."""
        z = x if self.moves is None or previous is None else jnp.append(x, self.recalled(previous))
        if offset is None:
            return self.policy(k, z)
        return self.policy.wrapped_in(Cancelling, offset, self.remembers * max(self.delay, 1))(k, z)

    def __call__(self, y: Array, t: Array, previous: Array | None = None) -> Array:
        k, law = self.step_at(t), self
        if self.signal is not None:
            law = self.reading_at(step_at(t, self.dt, len(self.signal)))
        return self.applied(law.decide(k, self.space_at(k).encode(y), previous), previous)

    def applied(self, decided: Array, previous: Array | None) -> Array:
        """Give the model's inputs."""
        if self.field is None:
            return decided
        last = None if previous is None else previous.reshape(-1)[-self.actuators :]
        return self.field(decided, last)

    def recalled(self, applied: Array) -> Array:
        """Give what a law that `remembers` keeps of the model's inputs."""
        return applied if self.field is None else self.field.encode(applied)

    @property
    def first_previous(self) -> Array:
        """The model's inputs before the first step, as far back as the law remembers."""
        if self.moves is None:
            return np.zeros(0)
        before = self.moves.before if self.field is None else cast(Array, self.field.before)
        return self.moves.held(before).reshape(-1)

    def following(self, targets: Array | None, parameters: Array | None) -> "RegionLaw":
        if self.spline is None or self.point is None:
            return self
        return updated(self, signal=self.mover.signal(self.point, targets, parameters))

    def reading_at(self, k: Array) -> "RegionLaw":
        """Give the law for step k alone, at the window of its signal from there on."""
        if self.signal is None:
            return self
        window = jnp.asarray(self.signal)[
            jnp.minimum(k + jnp.arange(self.ahead + 1), len(self.signal) - 1)
        ]
        place = jnp.concatenate([window[:1], window[1:] - window[:1]])
        return updated(self, signal=None).placed(place).interpolated(k)

    def _joint(self, k: Array, y: Array) -> Array:
        """Encode y. Any previous control is taken to be the nominal run's."""
        return jnp.concatenate([self.space_at(k).encode(y), self.riccati.state[k, self.modes :]])

    def value(self, y: Array, t: Scalar) -> Array:
        def at_step(k: Array) -> Array:
            riccati, x = take(self.riccati, k), self._joint(k, y)
            return self.scales.value_features(riccati, k, self.window[k], x).value(self.critic)

        k = self.step_at(t)
        if not self.steps:
            return jnp.exp(-self.discount * t) * at_step(k)
        now, later = jax.lax.map(at_step, jnp.stack([k, k + 1]))
        return now + jnp.clip(t / self.dt - k.astype(float), 0, 1) * (later - now)

    def is_outside(self, y: Array, t: Array) -> Array:
        k = self.step_at(t)
        space, x = self.space_at(k), self._joint(k, y)
        z = (x - self.riccati.state[k]) @ self.scales.state[self.window[k]]
        distances = jnp.stack(
            [jnp.linalg.norm(z), jnp.linalg.norm(y - space.decode(x[: self.modes]))]
        )
        return ~jnp.all(distances <= self.radii[k])

    def decode(self, x: Array, t: Scalar) -> Array:
        k = self.step_at(t)
        unscale = jnp.linalg.pinv(self.scales.state[self.window[k]][: self.modes])
        change = self.radii[k, 0] / 2 * x @ unscale[: self.modes]
        return self.space_at(k).decode(self.riccati.state[k, : self.modes] + change)

    @property
    def mover(self) -> Mover:
        assert self.spline is not None
        return Mover.of(self.spline, self.like if self.spline.targets == self.size else None)

    @property
    def place(self) -> Array:
        """Its point, and then the changes of any coming ones."""
        assert self.point is not None
        rows = [self.point, *([] if self.preview is None else [self.preview.changes])]
        return numpy_for(rows).vstack(rows)

    def aimed(self, target: Any) -> "RegionLaw":
        if self.spline is None or not self.spline.targets:
            return super().aimed(target)  # type: ignore[return-value]
        return self.moved_to(self.mover.aimed(self.place, target))

    def at(self, parameters: Any) -> "RegionLaw":
        if self.spline is None or not self.spline.parameters:
            return super().at(parameters)  # type: ignore[return-value]
        return self.moved_to(self.mover.at(self.place, parameters))

    def moved_to(self, place: Array) -> "RegionLaw":
        """Interpolate every step at another place: in NumPy if it can, so that nothing compiles."""
        parts: Any = self.spline, self.preview
        spline, preview = parts if is_traced(parts, place) else jax.device_get(parts)
        law = self.changed(GainScheduled, spline=spline).changed(Previewing, preview=preview)
        return law.placed(place).interpolated()

    def placed(self, place: Array) -> "RegionLaw":
        """Note another place. The law's numbers follow once it is `interpolated`."""
        preview = self.preview and updated(self.preview, changes=place[1:])
        return self.changed(GainScheduled, point=place[0]).changed(Previewing, preview=preview)

    def scheduled(self, point: Array, k: Array | None = None) -> "RegionLaw":
        """Go to another point, with the same coming changes."""
        return self.changed(GainScheduled, point=point).interpolated(k)

    @precisely
    def interpolated(self, k: Array | None = None) -> "RegionLaw":
        """Take the numbers of every step at the law's place; or of step k, to stand for all."""
        layer = self.policy.layer(GainScheduled)
        assert layer is not None
        return updated(self, policy=self.policy.taking(layer.schedule(k)))

    def lifted(self, space: Subspace, cost: Tracking | Cost) -> "RegionLaw":
        centres, modes, duals = map(np.asarray, jax.tree.leaves(self.spaces))
        spaces = Subspace(space.decode(centres), modes @ space.modes, duals @ space.duals)
        law = updated(self, spaces=spaces, radii=self.radii * np.array([1, space.stretch]))
        if (spline := self.spline) is None or not spline.targets:
            return law
        assert isinstance(cost, Tracking) and self.point is not None
        spline, point = with_lifted_targets(spline, self.point, space, cost.output)
        place = np.pad(point[None], ((0, self.ahead), (0, 0)))
        return law.changed(GainScheduled, spline=spline).placed(place)

    def restricted(self, space: Subspace) -> "RegionLaw":
        centres, modes, duals = map(np.asarray, jax.tree.leaves(self.spaces))
        spaces = Subspace(space.encode(centres), modes @ space.duals.T, duals @ space.modes.T)
        return updated(self, spaces=spaces)

    def with_margin(self, more: Scalar) -> "RegionLaw":
        """Keep so much further from each of any limits."""
        guard = self.guard
        return self.changed(Guarded, guard=guard and updated(guard, margin=guard.margin + more))

    def without_network(self) -> "RegionLaw":
        """Give the clipped Riccati law that the rounds began from."""
        blank = [*self.network[:-1], 0 * self.network[-1]]
        scales = updated(self.scales, fade=0 * self.scales.fade)
        return self.changed(Corrected, network=blank, scales=scales)

    def describe(self) -> str:
        length = f"{self.steps} steps" if self.steps else "infinite horizon"
        hidden = f"{len(self.network) - 1} × {self.network[0].shape[-1]}"
        field = "" if self.field is None else f", {self.inputs} of the control"
        return f"{length}, {self.modes} modes{field}, network {hidden}"
