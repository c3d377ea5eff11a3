"""Running a batch of orders: from the log if they are there, or else here or on an executor."""

import concurrent.futures
from collections.abc import Iterator
from typing import NamedTuple

import cloudpickle
import jax

from .._base.monitor import Monitor
from .episode import Episode, Order, run_episode
from .log import Log
from .simulator import Simulator


class Runner(NamedTuple):
    plant: Simulator
    log: Log | None
    executor: concurrent.futures.Executor | None
    monitor: Monitor

    def run(self, orders: list[Order]) -> list[Episode]:
        """Give each order's run. A new one is in the log before the next is waited for."""
        log = self.log
        found = {each.name: run for each in orders if log and (run := log.read(each))}
        for order, episode in self._made([each for each in orders if each.name not in found]):
            if log is not None:
                log.write(order, episode)
            found[order.name] = episode
            self.monitor.update()
        return [found[each.name] for each in orders]

    def _made(self, orders: list[Order]) -> Iterator[tuple[Order, Episode]]:
        if self.executor is None:
            yield from ((each, run_episode(self.plant, each)) for each in orders)
            return
        plant, is_wide = _pickled(self.plant), jax.config.jax_enable_x64  # type: ignore[attr-defined]
        futures = {
            self.executor.submit(_on_a_copy, plant, cloudpickle.dumps(each), is_wide): each
            for each in orders
        }
        failure = None
        try:
            for future in concurrent.futures.as_completed(futures):
                if (
                    future.exception() is None
                ):  # After a failure, the others are still worth having.
                    yield futures[future], future.result()
                else:
                    failure = failure or future
        finally:
            for future in futures:
                future.cancel()
        if failure is not None:
            if isinstance(error := failure.exception(), ValueError | KeyboardInterrupt):
                raise error
            raise RuntimeError(
                f"The executor lost run {futures[failure].name}: {error!r}. With `log`, a second "
                "call carries on from the runs that ended."
            ) from error


def _pickled(plant: Simulator) -> bytes:
    try:
        return cloudpickle.dumps(plant)
    except Exception as error:
        raise ValueError(
            f"On an executor each run needs its own copy of the simulator, but it cannot be "
            f"pickled: {error}. Let reset open any files, processes or solvers."
        ) from error


def _on_a_copy(plant: bytes, order: bytes, is_wide: bool) -> Episode:
    with jax.enable_x64(is_wide):
        return run_episode(cloudpickle.loads(plant), cloudpickle.loads(order))
