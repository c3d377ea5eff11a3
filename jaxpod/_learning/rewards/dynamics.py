"""An environment's step, reward and ends, fitted to its episodes by one network."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..._base import network
from ..._base.compiling import compiled
from ..._base.network import Annealing, Network
from ..._base.tree import Array, Scalar, pytree
from ..coordinates import units_of, with_history
from .experience import RewardedEpisode, time_limit_of


class Fitting(NamedTuple):
    """Errors count by their size, not its square, or a set-point's jump would pass for dynamics."""

    lags: tuple[int, ...] = (1, 2, 4, 8, 16)
    carries: tuple[float, ...] = (0.8, 0.95)
    entries: int = 128  # the most in a history
    gain: float = 0.7  # of the error: what a longer history must bring it down to
    explained: float = 0.05  # of a step's change: a smaller error is the fit's own
    hidden: float = 0.15  # of the rewards' spread: a larger one suggests that they linger
    width: int = 64
    rows: int = 32768  # that the examples are resampled to, so that more of them compile nothing
    room: float = 0.1  # of each entry's range, on either side of what was seen
    annealing: Annealing = Annealing(descents=24)


FITTING = Fitting()


class ObservedHistory(NamedTuple):
    """What stands for the state that the observations do not show."""

    idle: np.ndarray  # (m,): the action before an episode
    lags: int = 0  # earlier observations and actions
    # The share of a reward that lingers into the next, as an error does while it flows downstream.
    # A step is then credited at once with all that it will come to earn.
    carry: float = 0.0


class Transitions(NamedTuple):
    """A row for each step."""

    states: np.ndarray  # each an observation with its history
    actions: np.ndarray
    outcomes: np.ndarray  # the observation's change, and then the reward
    ends: np.ndarray  # whether the episode terminated there

    @classmethod
    def of(cls, episodes: Sequence[RewardedEpisode], memory: ObservedHistory) -> "Transitions":
        (idle, lags, carry), limit = memory, time_limit_of(episodes)

        def own(each: RewardedEpisode) -> tuple:
            seen, rewards = each.observations.astype(float), each.rewards
            states = with_history(seen, each.actions, lags, lags, idle)[:-1]
            credits = (rewards - carry * np.append(rewards[0], rewards[:-1])) / (1 - carry)
            is_ended = each.is_terminated and len(rewards) < limit
            ends = (np.arange(len(rewards)) == len(rewards) - 1) & is_ended
            return states, each.actions, np.c_[np.diff(seen, axis=0), credits], ends

        return cls(*map(np.concatenate, zip(*map(own, episodes), strict=True)))

    @property
    def inputs(self) -> np.ndarray:
        return np.hstack([self.states, self.actions])


@pytree
class Dynamics:
    """The step and the reward are affine in (x, u), plus a network, which also gives the ends.

    The observation is held within the `box` of those that were seen.
    """

    mean: Array  # of (x, u)
    units: Array
    linear: Array  # from (1, the scaled inputs) to the outcomes
    layers: Network  # its last output is the log odds that the episode terminates
    scales: Array  # of its other outputs
    box: Array  # (2, p)
    ending: Scalar  # the rewards that an episode forgoes by terminating
    hazard: Scalar  # the share of the steps that ended so, if that is a loss
    best: Scalar  # reward, which costs nothing, so that a constant in the rewards changes no law
    highest: Array | None = None  # (m,): of the actions, if they are discrete

    def outcome(self, x: Array, u: Array) -> tuple[Array, Array, Array]:
        """Give the next observation, the reward, and the log odds of terminating."""
        z = (jnp.append(x, u) - self.mean) / self.units
        own = network.evaluate(self.layers, z)
        found = self.linear[0] + z @ self.linear[1:] + self.scales * own[:-1]
        return x[: self.box.shape[1]] + found[:-1], found[-1], own[-1]

    def between(self, x: Array, u: Array) -> tuple[Array, Array, Array]:
        """Likewise, but linear between discrete actions, where the fit has seen nothing."""
        if self.highest is None:
            return self.outcome(x, u)
        corner = jax.lax.stop_gradient(jnp.minimum(jnp.floor(u), self.highest - 1))
        corners = corner[None] + jnp.eye(len(u) + 1, len(u), -1)
        shares = jnp.append(1 - jnp.sum(u - corner), u - corner)
        return jax.tree.map(shares.dot, jax.vmap(self.outcome, (None, 0))(x, corners))

    def step(self, x: Array, u: Array, t: Scalar = 0.0) -> Array:
        width = self.box.shape[1]
        lags = (len(x) - width) // (width + len(u))
        seen, acted = x[: lags * width], jnp.append(u, x[(lags + 1) * width :])[: -len(u)]
        return jnp.concatenate([jnp.clip(self.between(x, u)[0], *self.box), seen, acted])

    def cost(self, x: Array, u: Array, t: Scalar) -> Array:
        """The fit goes on past an end. So a loss grows with its odds, and a gain levels off.

        Where ends are losses, one that was never met is presumed likelier the further out it lies.
        """
        _, reward, odds = self.between(x, u)
        chance = jnp.where(self.ending > 0, jnp.log1p(jax.nn.softplus(odds)), jax.nn.sigmoid(odds))
        distance = jnp.mean(((x - self.mean[: len(x)]) / self.units[: len(x)]) ** 2)
        return self.ending * (chance + self.hazard * distance) + self.best - reward


def choose_memory(
    episodes: Sequence[RewardedEpisode], idle: np.ndarray, seed: int
) -> ObservedHistory:
    """Remember as much as makes the fit clearly better on stretches that it has not seen."""
    best, width = ObservedHistory(idle), episodes[0].observations.shape[1]
    units = units_of(Transitions.of(episodes, best).outcomes)

    def errors(memory: ObservedHistory) -> np.ndarray:
        """Give that of the observations' changes, and that of the reward."""
        steps = Transitions.of(episodes, memory)
        is_unseen = np.arange(len(steps.ends)) // 4 % 4 == 3
        known, unseen = (Transitions(*(x[rows] for x in steps)) for rows in (~is_unseen, is_unseen))
        *found, _ = _outcomes(fitted(known, 0, seed), unseen.states, unseen.actions)
        misses = np.c_[found[0] - unseen.states[:, :width], found[1]] - unseen.outcomes
        shares = abs(misses).mean(axis=0) / units
        return np.array([shares[:-1].mean(), (1 - memory.carry) * shares[-1]])

    least = errors(best)
    for lags in (x for x in FITTING.lags if width + x * (width + len(idle)) <= FITTING.entries):
        if least.mean() < FITTING.explained:
            break
        if (own := errors(other := best._replace(lags=lags))).sum() < FITTING.gain * least.sum():
            best, least = other, own
    for carry in FITTING.carries if least[1] > FITTING.hidden else ():
        if (own := errors(other := best._replace(carry=carry)))[1] < FITTING.gain * least[1]:
            best, least = other, own
    return best


def fitted(steps: Transitions, horizon: int, seed: int) -> Dynamics:
    """Fit by least absolute errors: first the affine part, and then the network to what is left."""
    mean, units, random = (
        steps.inputs.mean(axis=0),
        units_of(steps.inputs),
        np.random.default_rng(seed),
    )
    z = (steps.inputs - mean) / units
    linear = _least_absolute(np.c_[np.ones(len(z)), z], steps.outcomes)
    left = steps.outcomes - linear[:1] - z @ linear[1:]
    scales, rows = abs(left).mean(axis=0), np.resize(random.permutation(len(z)), FITTING.rows)
    targets = np.c_[left / np.where(scales > 0, scales, 1), steps.ends]
    layers = network.blank([len(mean), FITTING.width, FITTING.width, targets.shape[1]], seed)
    examples = network.inputs_for_fit(z[rows]), targets[rows].astype(np.float32)
    layers = _annealed(network.for_fit(layers), examples, random.random(FITTING.annealing.shape))
    seen = steps.states[:, : len(scales) - 1]
    seen = np.vstack([seen, seen + steps.outcomes[:, :-1]])
    box = np.array([seen.min(axis=0), seen.max(axis=0)])
    box += np.outer([-1, 1], FITTING.room * (box[1] - box[0]))
    ending = np.float64(horizon * steps.outcomes[:, -1].mean() * steps.ends.any())
    layers = network.from_fit(jax.device_get(layers), len(mean))
    return Dynamics(
        mean,
        units,
        linear,
        layers,
        scales,
        box,
        ending,
        steps.ends.mean() * (ending > 0),
        steps.outcomes[:, -1].max(),
    )


def _least_absolute(rows: np.ndarray, targets: np.ndarray, passes: int = 8) -> np.ndarray:
    """By reweighted least squares, with a ridge for inputs that repeat each other."""

    def solved(target: np.ndarray) -> np.ndarray:
        weights, floor = np.ones(len(rows)), 1e-6 * target.std() + 1e-300
        for _ in range(passes):
            gram = (weighted := rows.T * weights / weights.sum()) @ rows
            found = np.linalg.solve(gram + 1e-6 * np.eye(len(gram)), weighted @ target)
            errors = abs(target - rows @ found)
            weights = floor / (errors + 0.1 * np.median(errors) + floor)
        return found

    return np.stack(list(map(solved, targets.T)), axis=1)


@compiled(is_hot=True)
def _annealed(layers: Network, examples: tuple[Array, Array], picks: Array) -> Network:
    def error(layers: Network, example: tuple[Array, Array]) -> Array:
        found, wanted = network.evaluate(layers, example[0]), example[1]
        misses = jnp.sqrt((found - wanted)[:-1] ** 2 + 1e-3)
        return misses.mean() + optax.sigmoid_binary_cross_entropy(found[-1], wanted[-1])

    return FITTING.annealing.fitted(layers, error, examples, picks)


@compiled()
def _outcomes(dynamics: Dynamics, states: Array, actions: Array) -> tuple:
    return jax.vmap(dynamics.outcome)(states, actions)
