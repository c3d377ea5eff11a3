"""`learn`: a law for a plant that can only be run."""

import concurrent.futures
from typing import Any

import jax

from .._base import checks
from .._base.devices import using
from .._base.memory import fits_on_host
from .._base.monitor import monitored
from .._files.paths import PathLike, output_folder
from .._laws.controller import Controller
from .._laws.loop import Loop
from .._methods.pipeline import solved_on
from .._methods.region.method import Region
from .._methods.solve import delivered
from .._objective.controls import Controls
from .._objective.costs import Cost, Quadratic
from .campaign import Campaign, run_seed
from .episode import first_state
from .exploration import FEWEST_RUNS, RunBudget
from .fitted import Fitted
from .log import Log
from .objective import Objective
from .runner import Runner
from .simulator import Simulator
from .surrogate import Surrogate

_FIELDS = "discount", "infinite", "limits"


def learn(
    plant: Simulator,
    horizon: float,
    steps: int,
    controls: Controls,
    cost: Quadratic | Cost,
    budget: int = 20_000,
    seed: int = 0,
    log: PathLike | None = None,
    executor: concurrent.futures.Executor | None = None,
    *,
    progress: bool | None = None,
    **fields: Any,
) -> Controller | Loop:
    """Learn a feedback law from a simulator's runs, by `Region` on a step that is fitted to them.

    Each law gathers more runs for the next, until the simulator's cost stops falling or the budget
    is spent. The report's costs are the simulator's own, from runs that were held back. The result
    is a `Loop` if the plant has `read`, or if its state proves to be only a few readings whose
    history is needed; give that `Loop` the state as its reading. Otherwise it is a `Controller`.

    Args:
        plant: A `Simulator`, or `as_simulator(env, dt)`.
        horizon: The length of a run. `horizon / steps` must be a multiple of the plant's `dt`.
        steps: As in `Problem`.
        controls: An `Interval` or a `Finite`.
        cost: A `Quadratic` or a `Cost` of the state, summed as for a `sampled_model`.
        budget: The most calls of the plant's `step`, those for the report included.
        seed: Of every random choice, and of the seeds that `reset` is given.
        log: A folder, in which each run is written as it ends. A later call takes them from there.
        executor: Any of `concurrent.futures`. Runs then go side by side, each on a copy of `plant`.
        progress: As in `solve`.
        **fields: `discount`, `infinite` and `limits`, as in `Problem`.
    """
    checks.instance("plant", plant, Simulator, "a Simulator, or as_simulator(env, dt)")
    checks.count("budget", budget)
    checks.count("seed", seed, 0, 2**32 - 1)
    for name in fields:
        checks.option("setting", name, _FIELDS)
    if hasattr(executor, "get_executor") or not (executor is None or hasattr(executor, "submit")):
        raise ValueError(
            "executor must be one of concurrent.futures. For a Dask client, give "
            "client.get_executor()."
        )
    start = first_state(plant, run_seed(seed, 0, False))
    objective = Objective.of(plant, start, horizon, steps, controls, cost, **fields)
    if (runs := budget // objective.length) < FEWEST_RUNS:
        raise ValueError(
            f"A run takes {objective.length} steps, and learn needs {FEWEST_RUNS} runs. Raise the "
            f"budget to {FEWEST_RUNS * objective.length}, or shorten the horizon."
        )
    floats = budget * start.nbytes / jax.dtypes.canonicalize_dtype(float).itemsize
    fits_on_host(f"Keeping {budget} states of {len(start)} entries", floats, "Lower the budget.")
    kept = None if log is None else Log(output_folder(log), plant.dt, plant.read is not None)
    with using(None), monitored(progress) as monitor:
        runner = Runner(plant, kept, executor, monitor)
        campaign, first = Campaign(runner, objective, RunBudget(runs), seed).begun()
        monitor.enter("fitting the step")
        reduction = Fitted(campaign, tuple(first), Surrogate.of(objective, first))
        return delivered(solved_on(reduction, Region(start[None], seed=seed), None, monitor))
