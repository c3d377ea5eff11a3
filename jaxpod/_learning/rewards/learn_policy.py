"""`learn_policy`: a policy for an environment, from its observations, rewards and ends alone."""

import concurrent.futures
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.devices import using
from ..._base.memory import fits_on_host
from ..._base.monitor import monitored
from ..._files.paths import PathLike
from ..._laws.controller import Controller
from ..._methods.pipeline import solved_on
from ..._methods.solve import delivered
from ..._models.model import LARGEST_DENSIFIED
from ..environment import Environment
from ..runner import Runner
from ..spaces import size_of
from .policy import GivenPolicy, LearntPolicy, Stacking
from .rewarded import Rewarded
from .schedule import FEWEST_STEPS, Gatherer
from .stationary import Blank, Stationary


def learn_policy(
    env: Any,
    budget: int = 20_000,
    seed: int = 0,
    initial: Callable[[Any], Any] | None = None,
    log: PathLike | None = None,
    executor: concurrent.futures.Executor | None = None,
    *,
    progress: bool | None = None,
) -> LearntPolicy:
    """Learn a policy for a gymnasium environment, from its observations, rewards and ends alone.

    It fits those, with a history where the observation is not the state, and solves for a law on
    the fit. Each law gathers more episodes for the next. A tenth of the budget tests the best.

    Args:
        env: An environment or a vector of them, with any wrappers. Its actions are a `Box`,
            `Discrete` or `MultiDiscrete`, and its observations up to 512 numbers, in any `Dict` or
            `Tuple`.
        budget: The most steps to take, over all of a vector's environments.
        seed: Of every random choice, and of the seeds that `reset` is given.
        initial: A function from an observation to an action, which you already trust. The first
            episodes explore around it, and `predict` keeps to it unless a law does better.
        log: As in `learn`.
        executor: As in `learn`.
        progress: As in `solve`.
    """
    environment = Environment(env)
    actions, size = environment.actions, size_of(environment.space)
    checks.count("budget", budget, FEWEST_STEPS * environment.count)
    checks.count("seed", seed, 0, 2**32 - 1)
    if size > LARGEST_DENSIFIED:
        raise ValueError(
            f"An observation has {size} numbers, and learn_policy takes {LARGEST_DENSIFIED}. Wrap "
            "the environment to give fewer, or use learn, with a cost of the state."
        )
    fits_on_host(f"Keeping {budget} steps", 16.0 * budget * size, "Lower the budget.")
    if initial is not None:
        checks.instance("initial", initial, Callable, "a function from an observation to an action")
    given = initial and GivenPolicy(initial, environment.space)
    with using(None), monitored(progress) as monitor:
        gatherer = Gatherer(Runner.of(environment, log, executor, monitor), budget, seed)
        gatherer.check_log()
        gatherer, rival = gatherer.measured(given)
        reduction = Rewarded.of(*gatherer.begun(given))
        blank = Blank(actions.middle, actions.reach, 0.0)
        method = Stationary(np.zeros((1, size)), seed=seed, blank=blank)
        law = delivered(solved_on(reduction, method, None, monitor))
    assert isinstance(law, Controller) and law.report is not None
    report, lags = law.report, reduction.memory.lags
    actor: Any = Stacking(law, lags, actions)
    if given and -report.achieved_cost < rival:
        actor = given
        checks.warn(
            f"The best law's return is {-report.achieved_cost:.4g}, and that of `initial` "
            f"{rival:.4g}, so `predict` keeps to `initial`. Raise the budget."
        )
    elif not given and report.achieved_cost >= report.uncontrolled_cost:
        checks.warn(
            f"The policy's return is {-report.achieved_cost:.4g}, and that of random actions "
            f"{-report.uncontrolled_cost:.4g}. Raise the budget, or let it observe more."
        )
    return LearntPolicy(law, report, lags, actor, actions, environment.space)
