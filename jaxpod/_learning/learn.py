"""`learn`: a law for a plant that can only be run."""

import concurrent.futures
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._base import checks
from .._base.devices import using
from .._base.memory import fits_on_host
from .._base.monitor import monitored
from .._base.tree import Array, Numbers
from .._files.paths import PathLike
from .._laws.controller import Controller
from .._laws.loop import Loop
from .._methods.pipeline import solved_on
from .._methods.region.method import Region
from .._methods.region.specification.variants import checked_targets
from .._methods.solve import delivered
from .._objective.controls import Controls
from .._objective.costs import Cost, Quadratic
from .campaign import Campaign, run_seed
from .episode import first_state
from .exploration import RunBudget
from .fitted import Fitted
from .initial import better_of, checked_initial
from .objective import Objective
from .parametric import over_samples
from .runner import Runner
from .simulator import Simulator, check_suits
from .surrogate import Surrogate

_FIELDS = "discount", "infinite", "limits", "delay"


def learn(
    plant: Simulator | Callable[[Any], Simulator],
    horizon: float,
    steps: int,
    controls: Controls,
    cost: Quadratic | Cost,
    budget: int = 20_000,
    seed: int = 0,
    log: PathLike | None = None,
    executor: concurrent.futures.Executor | None = None,
    *,
    initial: Callable[..., Any] | Controller | Loop | None = None,
    targets: Float[Array, "targets *length p"] | Numbers | None = None,
    parameters: Float[Array, "count q"] | Numbers | None = None,
    ahead: int = 0,
    offset_free: bool = False,
    goal: float | None = None,
    seconds: float | None = None,
    progress: bool | None = None,
    **fields: Any,
) -> Controller | Loop:
    """Learn a feedback law from a simulator's runs, by `Region` on a step that is fitted to them.

    Each law gathers more runs for the next, until the simulator's cost stops falling or the budget
    is spent, and the best that was tested is returned. The report's costs are the simulator's
    own, from runs that were held back. The result is a `Loop` if the plant has `read`, with
    `offset_free`, or if its state proves to be only a few readings whose history is needed; give
    that `Loop` the state as its reading. Otherwise it is a `Controller`.

    Args:
        plant: A `Simulator`, or `as_simulator(env, dt)`. With `parameters`, a function of p.
        horizon: The length of a run. `horizon / steps` must be a multiple of the plant's `dt`.
        steps: As in `Problem`.
        controls: An `Interval` or a `Finite`.
        cost: A `Quadratic` or a `Cost` of the state, summed as for a `sampled_model`.
        budget: The most calls of the plant's `step`, those for the report included.
        seed: Of every random choice, and of the seeds that `reset` is given.
        log: A folder, in which each run is written as it ends. A later call takes them from there.
        executor: Any of `concurrent.futures`. Runs then go side by side, each on a copy of `plant`.
        initial: A controller that you already trust: a law, or a function of the state or the
            reading, and perhaps of the time. The first runs explore around it. If no law does
            better, it is returned with a warning, and can be called and stepped as a law is.
        targets: As in `Region`. The report's costs are at the cost's own target.
        parameters: Samples of up to eight numbers p. Each run is of a plant that is made for one of
            them, and the law's `at` then takes any within their range.
        ahead: As in `Region`, for the targets.
        offset_free: As in `Region`.
        goal: As in `Region`, for the gap on the fit.
        seconds: As in `Region`. The simulator's time counts, and its test runs are always made.
        progress: As in `solve`.
        **fields: `discount`, `infinite`, `limits` and `delay`, as in `Problem`. The delay is the
            simulator's own: `step` is given each control as it is decided.
    """
    checks.count("budget", budget)
    for name in fields:
        checks.option("setting", name, _FIELDS)
    settings = {"ahead": ahead, "offset_free": offset_free, "goal": goal, "seconds": seconds}
    method = Region([0.0], None, targets, seed, parameters=parameters, **settings)  # type: ignore[arg-type]
    if parameters is not None:
        if checks.real("parameters", parameters).ndim > 2:
            raise ValueError("A run has one p, so parameters needs the shape (count, q).")
        plant = over_samples(plant, method._parameters)  # type: ignore[arg-type]
    checks.instance("plant", plant, Simulator, "a Simulator, or as_simulator(env, dt)")
    assert isinstance(plant, Simulator)
    start = first_state(plant, run_seed(seed, 0, False))
    objective = Objective.of(plant, start, horizon, steps, controls, cost, **fields)
    objective = objective._replace(is_filtered=offset_free, parameters=method._parameters)
    problem = objective.problem
    aims = None if targets is None else checked_targets(problem, targets)
    check_suits(plant, problem._controls, objective.length)
    given = checked_initial(initial, plant.inputs, float(problem.horizon) / problem.steps)
    schedule = RunBudget(budget // objective.length, 1 + (given is not None))
    if schedule.runs < (fewest := schedule.fewest):
        raise ValueError(
            f"A run takes {objective.length} steps, and learn needs {fewest} runs. Raise the "
            f"budget to {fewest * objective.length}, or shorten the horizon."
        )
    floats = budget * start.nbytes / jax.dtypes.canonicalize_dtype(float).itemsize
    fits_on_host(f"Keeping {budget} states of {len(start)} entries", floats, "Lower the budget.")
    with using(None), monitored(progress, seconds) as monitor:
        runner = Runner.of(plant, log, executor, monitor)
        campaign, first = Campaign(runner, objective, schedule, seed, given, aims).begun()
        monitor.enter("fitting the step")
        reduction = Fitted(campaign, tuple(first), Surrogate.of(objective, first))
        law = delivered(solved_on(reduction, method, None, monitor))
        if given is None:
            return law
        rival = np.mean(list(map(reduction.surrogate.cost, campaign.tests(given, "initial"))))
    return better_of(law, given, float(rival))
