"""What a solve found, and whether to trust it."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._models.model import Model
from .._reduction.pod import Basis

_FAR_OFF = 0.25  # between the predicted cost and the achieved: a coarse table alone gives less
NOTICEABLE = 0.01  # a share of the cost that a user would want to know of


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What a solve found. Every cost is of a run of the full model, unless it says otherwise.

    The fields from `gap` on are None where a method does not measure them. For a `Loop`, only
    `cost_with_sensors`, `slowest_rate` and `excess` include the filter: the rest are of its law,
    given the whole state. For a large model, the gaps are those of its reduction; and on a Krylov
    space, so are the costs with no control and with sensors.

    From `learn`, the achieved cost, that with no control, `lost` and `excess` are the simulator's
    own, over `full_starts` runs that were held back, and `costs` is its mean cost under each law.
    The predicted cost is the fit's, for those runs. The gaps and the stability are on the fit.

    Attributes:
        windows: The times at which the windows start and end, shape (windows + 1,).
        captured: The share of the snapshots' energy in each window's modes, shape (windows,).
        singular_values: The leading ones of each window, shape (windows, count).
        costs: The closed-loop cost from `problem.initial` after each pass. For `Region`, the mean
            cost of the validation starts on the reduced model, after each stage of rounds.
        predicted_cost: The value function at the initial state: the reduced problem's promise.
            It includes what any `disturbance` is expected to cost, which the next does not.
        achieved_cost: The closed-loop cost from `problem.initial`.
        uncontrolled_cost: Under the admissible control nearest zero. Infinite if that blows up.
            With `infinite=True` it is free only up to the horizon, and ends on the Riccati value.
        outside: The fraction of that closed loop's steps that began outside the grid or family.
        converged: Whether the cost had stopped falling.
        gap: The cost over that of optimised runs, less one: from `problem.initial` for `Tube`, and
            summed over test starts for `Region`.
        worst_gap: The largest among those starts.
        reduction_error: How far their costs on the reduced model are from the full model's, as a
            fraction.
        lost: How many of the sample starts the law does not hold.
        slowest_rate: With `infinite`: the largest real part among the closed loop's rates at the
            target, on the full model. It is negative if the target is stable. For a field of
            controls it is the reduced model's.
        settled: With `infinite`: the share of test starts that settled.
        cost_with_sensors: The mean cost of test starts, with noisy sensors and disturbances. A
            large model may have only two such runs, so simulate more.
        cost_with_state: The same, if the law is given the whole state.
        reduction: For a large model: how many vectors or modes it was first reduced to, and whether
            f and each part of a `Cost` became a tensor, were sampled, or were kept whole.
        gap_error: The standard error of `gap`, as an estimate for the whole family.
        excess: With `Limits`: the most by which a test start's run passes one, in that
            output's units, leaving out the `forced` starts. For a `Loop`, with its sensors.
        forced: How many of 80 test starts must pass a limit, whatever the control. They are the
            test samples, and draws like them.
        untold: For a `Loop` with parameters: the places in p of those that its sensors cannot tell.
        gap_starts: For `Region`: how many test starts `gap` was measured from.
        full_starts: For `Region` on a large model, whose `gap` is that of its reduction: how many
            starts were run on the full model.
        full_cost: Their mean cost up to the horizon. Infinite if one blew up.
        lqr_cost: The same under clipped LQR about the nominal run, from which the rounds began.
        fit_error: For a fitted model: its r.m.s. error over whole runs that it was not fitted to,
            as a share of the states' spread.
        simulator_steps: For `learn`: how many steps each law of `costs` had learnt from.
        loss: For `Region` with a `Cost`, in which a constant would change `gap`: the mean cost
            above that of the optimised runs, in the cost's own units.
        model: For a learnt law: the fitted `Model` that it was solved on. It is not saved.
    """

    windows: Float[np.ndarray, " windows+1"]
    captured: Float[np.ndarray, " windows"]
    singular_values: Float[np.ndarray, "windows count"]
    costs: Float[np.ndarray, " passes"]
    predicted_cost: float
    achieved_cost: float
    uncontrolled_cost: float
    outside: float
    converged: bool
    gap: float | None = None
    worst_gap: float | None = None
    reduction_error: float | None = None
    lost: int | None = None
    slowest_rate: float | None = None
    settled: float | None = None
    cost_with_sensors: float | None = None
    cost_with_state: float | None = None
    reduction: str | None = None
    gap_error: float | None = None
    excess: float | None = None
    forced: int | None = None
    untold: Int[np.ndarray, " count"] | None = None
    gap_starts: int | None = None
    full_starts: int | None = None
    full_cost: float | None = None
    lqr_cost: float | None = None
    fit_error: float | None = None
    simulator_steps: Int[np.ndarray, " passes"] | None = None
    loss: float | None = None
    model: Model | None = None

    def __repr__(self) -> str:
        def listed(values: np.ndarray, digits: int) -> str:
            return ", ".join(f"{value:.{digits}g}" for value in values)

        given = where = "" if self.cost_with_sensors is None else ", given the state"
        if self.simulator_steps is not None:
            given, where = f" on the simulator, over {self.full_starts} test runs", ", on the fit"
        until = "" if self.settled is None else " until the horizon"
        error = "" if self.gap_error is None else f" ± {self.gap_error:.3%}"
        count = "" if self.gap_starts is None else f"{self.gap_starts} "
        on_average = f" on average, from {self.full_starts} start(s)"
        untold = (
            None if self.untold is None else ", ".join(f"p[{i}]" for i in self.untold) or "none"
        )
        steps = None if self.simulator_steps is None else listed(self.simulator_steps, 9)
        rows = [
            ("windows", listed(self.windows, 4), "{}"),
            ("captured energy", listed(self.captured, 4), "{}"),
            (
                "cost by pass",
                listed(self.costs, 5),
                "{}" + " (not converged)" * (not self.converged),
            ),
            ("after", steps, "{} steps of the simulator"),
            ("predicted cost", self.predicted_cost, "{:.5g}"),
            ("achieved cost", self.achieved_cost, "{:.5g}" + given),
            ("with no control", self.uncontrolled_cost, "{:.5g}" + until),
            ("outside", self.outside, "{:.0%} of the time"),
            ("gap", self.gap, "{:z.3%}" + error + " above the optimum" + where),
            ("loss", self.loss, "{:.3g} on average, in the cost's units"),
            ("worst gap", self.worst_gap, "{:z.3%}, among " + count + "held-back starts"),
            ("reduced to", self.reduction, "{}"),
            ("reduction error", self.reduction_error, "{:.3%} of the cost"),
            ("fit error", self.fit_error, "{:.2%} over whole runs"),
            ("on the full model", self.full_cost, "{:.5g}" + on_average),
            ("with clipped LQR", self.lqr_cost, "{:.5g}" + on_average),
            ("starts lost", self.lost or None, "{}"),
            ("worst excess", self.excess, "{:.3g} over a limit"),
            ("must pass a limit", self.forced or None, "{} of the test starts"),
            ("sensors miss", untold, "{}"),
            ("slowest rate", self.slowest_rate, "{:.4g}"),
            ("settled", self.settled, "{:.0%} of test starts"),
            ("with sensors", self.cost_with_sensors, "{:.5g} on average"),
            ("with the state", self.cost_with_state, "{:.5g} on average"),
        ]
        return "\n".join(f"{name:<18}{form.format(x)}" for name, x, form in rows if x is not None)


def doubts(report: Report, least_scale: float, remedy: str) -> list[str]:
    """The reasons not to trust the run from `problem.initial`, with what to change."""
    achieved, predicted = report.achieved_cost, report.predicted_cost
    idle = report.uncontrolled_cost
    scale = max(abs(achieved), least_scale)
    found = []
    if achieved - idle > NOTICEABLE * scale:
        found.append(
            f"The controller costs {achieved:.4g}, more than no control at {idle:.4g}. {remedy}"
        )
    if not abs(predicted - achieved) <= _FAR_OFF * scale:
        found.append(
            f"The value function predicts a cost of {predicted:.4g}, but the full model gives "
            f"{achieved:.4g}. {remedy}"
        )
    return found


def summarise(times: np.ndarray, bases: list[Basis], energy: str, **outcome: Any) -> Report:
    values = [np.asarray(basis.singular_values) for basis in bases]
    count = max(map(len, values))
    return Report(
        windows=times,
        captured=np.array([basis.captured(energy) for basis in bases]),
        singular_values=np.stack([np.pad(row, (0, count - len(row))) for row in values]),
        **outcome,
    )
