"""A regional law in its reduced coordinates: what is trained, run, saved and exported."""

import abc
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._base.network import Network
from .._base.padding import by_step
from .._base.tree import Array, Index, pytree, take, updated
from .._objective.controls import Interval, bounds
from .formulas import Features, Riccati, Scales, Schedule

Layer = TypeVar("Layer", bound="Policy")


class Policy(abc.ABC):
    """u = policy(k, z), for the state z of a `System`. Each part of that can be had alone."""

    @property
    def layers(self) -> tuple["Policy", ...]:
        """The core, and then each wrapper from the inside out."""
        return (self,)

    @property
    def core(self) -> "Corrected":
        """The Riccati law and its network, under all the wrappers."""
        core = self.layers[0]
        assert isinstance(core, Corrected)
        return core

    def layer(self, kind: type[Layer]) -> Layer | None:
        return next((each for each in self.layers if isinstance(each, kind)), None)

    def changed(self, kind: type["Policy"], **fields: Any) -> Self:
        """Give other fields to the layer of one kind, if there is one."""
        return updated(self, **fields) if isinstance(self, kind) else self

    def wrapped_in(self, kind: type["PolicyWrapper"], *fields: Any) -> "Policy":
        return kind(self, *fields)

    def without(self, kind: type["PolicyWrapper"]) -> "Policy":
        return self

    @abc.abstractmethod
    def taking(self, schedule: Schedule) -> "Policy":
        """Give the policy with the numbers of other set-points or parameters."""

    @property
    def riccatis(self) -> Riccati:
        """A stack of the Riccati laws that `at` can lead to."""
        return jax.tree.map(lambda leaf: leaf[None], self.core.riccati)

    @property
    def only_clips(self) -> bool:
        """Whether `admitted` does no more than that."""
        return True

    def at(self, args: Any) -> "Policy":
        """Give the policy for one run, whose system is `at` the same `args`."""
        return self

    def riccati_at(self, k: Index) -> Riccati:
        return take(self.core.riccati, jnp.minimum(k, len(self.core.riccati.state) - 1))

    def parameters_at(self, k: Index) -> Array:
        """Give θ in (9)."""
        return np.zeros(0)

    def price(self, k: Index) -> Array:
        """Give the cost of getting step k's controls wrong by their usual size."""
        return self.core.scales.price(self.riccati_at(k).curvature)

    def features(self, k: Index, z: Array, riccati: Riccati) -> Features:
        """Give all of the law (3) that does not depend on the network."""
        return self.core.scales.features(riccati, self.core.window[k], z)

    def bounds(self, z: Array) -> tuple[Array, Array]:
        return bounds(self.core.box)

    def admitted(
        self, k: Index, z: Array, wanted: Array, box: Any, near: Array | None = None
    ) -> Array:
        """Bring a control within a box, differentiably. The result may be known to lie `near`."""
        return jnp.clip(wanted, *box)

    def applied(self, k: Index, u: Array) -> Array:
        """Give the control that stands for u. Unless it is u itself, it has no derivative."""
        return u

    def wanted(self, k: Index, z: Array) -> Array:
        features = self.features(k, z, self.riccati_at(k))
        return features.control(self.core.network, self.core.scales.control)

    def __call__(self, k: Index, z: Array) -> Array:
        return self.admitted(k, z, self.wanted(k, z), self.bounds(z))


@by_step(window=-1)
@pytree
class Corrected(Policy):
    """A Riccati law with a network's correction, and nothing around it."""

    riccati: Riccati
    scales: Scales
    network: Network
    window: Array  # (steps + 1,), or one for every step
    box: Interval

    def taking(self, schedule: Schedule) -> Policy:
        riccati, box = schedule
        interval = self.box if box is None else updated(self.box, lower=box[0], upper=box[1])
        return updated(self, riccati=riccati, box=interval)


@pytree
class PolicyWrapper(Policy):
    """A policy that does as another does, but for what a subclass overrides."""

    wrapped: Policy

    @property
    def layers(self) -> tuple[Policy, ...]:
        return *self.wrapped.layers, self

    def changed(self, kind: type[Policy], **fields: Any) -> Self:
        if isinstance(self, kind):
            return updated(self, **fields)
        return updated(self, wrapped=self.wrapped.changed(kind, **fields))

    def without(self, kind: type["PolicyWrapper"]) -> Policy:
        wrapped = self.wrapped.without(kind)
        return wrapped if isinstance(self, kind) else updated(self, wrapped=wrapped)

    def taking(self, schedule: Schedule) -> Policy:
        return updated(self, wrapped=self.wrapped.taking(schedule))

    @property
    def riccatis(self) -> Riccati:
        return self.wrapped.riccatis

    @property
    def only_clips(self) -> bool:
        return self.wrapped.only_clips

    def at(self, args: Any) -> Policy:
        return updated(self, wrapped=self.wrapped.at(args))

    def riccati_at(self, k: Index) -> Riccati:
        return self.wrapped.riccati_at(k)

    def parameters_at(self, k: Index) -> Array:
        return self.wrapped.parameters_at(k)

    def price(self, k: Index) -> Array:
        return self.wrapped.price(k)

    def features(self, k: Index, z: Array, riccati: Riccati) -> Features:
        return self.wrapped.features(k, z, riccati)

    def bounds(self, z: Array) -> tuple[Array, Array]:
        return self.wrapped.bounds(z)

    def admitted(
        self, k: Index, z: Array, wanted: Array, box: Any, near: Array | None = None
    ) -> Array:
        return self.wrapped.admitted(k, z, wanted, box, near)

    def applied(self, k: Index, u: Array) -> Array:
        return self.wrapped.applied(k, u)
