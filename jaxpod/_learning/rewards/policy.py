"""The policy that `learn_policy` returns, with Stable-Baselines3's `predict`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._base import checks
from ..._laws.controller import Controller
from ..._laws.report import Report
from ..spaces import Actions, batch_size, rows_of, shaped


class Stacking(NamedTuple):
    """A law of the latest observations and actions."""

    law: Controller
    lags: int
    actions: Actions

    def decide(self, memory: Any, observations: np.ndarray, is_first: np.ndarray) -> tuple:
        """Give each row's control, and the memory to pass back: its history, then that control."""
        width, inputs = observations.shape[1], len(self.actions.lower)
        history = np.pad(np.tile(observations, self.lags + 1), ((0, 0), (0, self.lags * inputs)))
        history[:, (self.lags + 1) * width :] = np.tile(self.actions.nearest(0.0), self.lags)
        if memory is not None and self.lags:
            seen, acted, last = np.split(memory, [(self.lags + 1) * width, -inputs], axis=1)
            moved = np.hstack([observations, seen[:, :-width], last, acted[:, :-inputs]])
            history = np.where(is_first[:, None], history, moved)
        controls = self.actions.nearest([self.law(each, 0.0) for each in history])
        return controls, np.hstack([history, controls])

    def outside(self, states: np.ndarray) -> float:
        """Give the share of these states at which the law extrapolates."""
        law = self.law._law
        return float(
            jax.jit(jax.vmap(type(law).is_outside, (None, 0, None)))(law, states, 0.0).mean()
        )


class GivenPolicy(NamedTuple):
    """The user's own function from an observation to an action."""

    function: Any
    space: Any

    def decide(self, memory: Any, observations: np.ndarray, is_first: np.ndarray) -> tuple:
        actions = [np.ravel(self.function(shaped(each, self.space))) for each in observations]
        return checks.real("What initial returned", actions), None


@dataclasses.dataclass(frozen=True, eq=False)
class LearntPolicy:
    """A policy for a gymnasium environment, from `learn_policy`.

    Attributes:
        law: An ordinary `Controller`, which ignores the time. Its state is the flat observation.
            With `lags`, so many earlier ones follow, and then as many actions, each newest first.
            It is the best that was learnt, even if `predict` keeps to `initial`.
        report: Its costs are mean returns with the sign changed. The achieved one is from test
            episodes, the predicted one and the curve from a seed that every law ran, and that with
            no control from the first episodes, whose actions were random.
        lags: How many steps the law remembers.
    """

    law: Controller = dataclasses.field(repr=False)
    report: Report
    lags: int
    _actor: Stacking | GivenPolicy = dataclasses.field(repr=False)
    _actions: Actions = dataclasses.field(repr=False)
    _space: Any = dataclasses.field(repr=False)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Any]:
        """The action, and the state to pass to the next call, as in Stable-Baselines3.

        Args:
            observation: One, or a stack of them from a vector environment.
            state: From the last call, or None at the start of an episode.
            episode_start: For each of a stack, whether its episode has just begun.
            deterministic: Ignored, since the policy always is.
        """
        count = batch_size(observation, self._space)
        rows = checks.real("The observation", rows_of(observation, self._space, count or 1))
        is_first = np.broadcast_to(np.asarray(episode_start, bool), len(rows))
        controls, memory = self._actor.decide(state and state[0], np.asarray(rows), is_first)
        actions = self._actions.shaped(controls)
        return actions if count else actions[0], (memory,) if self.lags else None
