"""Running a batch of orders: from the log if they are there, or else here or on an executor."""

import concurrent.futures
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cloudpickle
import jax

from .._base.monitor import Monitor
from .._files.paths import PathLike, output_folder
from .copies import check_executor, copy_of, is_shared, pickled
from .log import Job, Log


class Runner(NamedTuple):
    plant: Any
    log: Log | None
    executor: concurrent.futures.Executor | None
    monitor: Monitor

    @classmethod
    def of(cls, plant: Any, log: PathLike | None, executor: Any, monitor: Monitor) -> "Runner":
        check_executor(executor)
        kept = None if log is None else Log(output_folder(log).absolute())
        return cls(plant, kept, None if is_shared(plant, executor) else executor, monitor)

    def run(self, orders: Sequence[Job]) -> list[Any]:
        """Give each order's run. A new one is in the log before the next is waited for."""
        # The user's own function has no digest, so its tests are never taken from the log.
        known = [each for each in orders if not each.name.startswith("initial")]
        found = {x.name: run for x in known if self.log and (run := self.log.read(x, self.plant))}

        def keep(order: Job, run: Any) -> None:
            found[order.name] = run
            if self.log is not None:
                self.log.write(order, run, self.plant)
            self.monitor.update()

        missing = [each for each in orders if each.name not in found]
        if self.executor is None:
            for order in missing:
                keep(order, order.run(self.plant))
        elif missing:
            _side_by_side(self.executor, pickled(self.plant), missing, keep)
        return [found[each.name] for each in orders]


def _side_by_side(executor: Any, plant: bytes, orders: list[Job], keep: Callable) -> None:
    """Keep every run that ends, even after a failure or an interruption."""
    is_wide = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    left = {executor.submit(_on_a_copy, plant, cloudpickle.dumps(x), is_wide): x for x in orders}

    def harvest() -> None:
        for future in [each for each in left if each.done() and _failure(each) is None]:
            keep(left.pop(future), future.result())

    try:
        # An executor that shuts down cancels its futures, and wakes nobody who waits for them.
        while waiting := [each for each in left if not each.done()]:
            concurrent.futures.wait(waiting, 1, concurrent.futures.FIRST_COMPLETED)
            harvest()
    finally:
        for future in left:
            future.cancel()
        harvest()
    for future, order in left.items():
        if isinstance(error := _failure(future), ValueError | KeyboardInterrupt):
            raise error
        raise RuntimeError(
            f"The executor lost run {order.name}: {error!r}. With `log`, a second call carries on "
            "from the runs that ended."
        ) from error


def _failure(future: concurrent.futures.Future) -> BaseException | None:
    return concurrent.futures.CancelledError() if future.cancelled() else future.exception()


def _on_a_copy(plant: bytes, order: bytes, is_wide: bool) -> Any:
    with copy_of(plant) as copy, jax.enable_x64(is_wide):
        return cloudpickle.loads(order).run(copy)
