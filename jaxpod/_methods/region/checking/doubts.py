"""The reasons not to trust a regional law, each with its cause and what to change."""

from collections.abc import Iterator

import numpy as np

from ...._laws.family import BATCH, TESTS
from ...._laws.report import NOTICEABLE, Report
from ...._objective.controls import Finite
from ...._objective.limits import output_name
from ...._optimiser.constrained import KEPT
from ...._problem import Problem
from ...._simulation.settling import SettlingTest
from ..preparation.projection import Prepared
from ..training.restart import Routes
from ..training.trainee import Trainee
from .failures import Excess, Losses


def doubts(
    prepared: Prepared,
    trainee: Trainee,
    routes: Routes,
    report: Report,
    losses: Losses,
    excess: Excess,
) -> Iterator[str]:
    if losses.lost:
        yield _of_losses(losses)
    assert report.reduction_error is not None
    remedy = "Give more samples, or a narrower family."
    if routes.has_restarted and trainee.iteration.exploration is not None:
        remedy = "The optimal runs differ sharply between nearby starts. Try a narrower family."
    if prepared.spec.variants.signals is not None:
        remedy = "The optimum knows all of each signal. Raise `ahead`, or give more signals."
    if prepared.linear.has_limits:
        remedy = "Part of that is the price of its margin from the limits. Try a narrower family."
    if routes.has_several_optima:
        remedy = "The costs have several local optima. Try another `seed`, or a narrower family."
    if not report.converged:
        setting = "rounds" if trainee.training.rounds >= prepared.spec.rounds else "seconds"
        remedy = f"Raise Region's `{setting}`."
        remedy += " The costs have several local optima." * routes.has_several_optima
        # A user who limits the time expects to be cut short.
        left = min(float(trainee.training.best.gap), (report.gap or 0) + (report.gap_error or 0))
        if setting == "rounds" and left > prepared.spec.aim / 2:
            yield f"The validation starts were still gaining at the last round. {remedy}"
    if report.reduction_error > 2 * NOTICEABLE:  # The gap that it causes is about its square.
        remedy = "Raise Region's `modes`."
        yield (
            f"The reduced model misjudges the cost by {report.reduction_error:.1%}. Raise Region's "
            "`modes`, or give smoother starts."
        )
    yield from _of_the_gap(prepared, routes, report, remedy)
    if not prepared.linear.has_limits:  # LQR would be cheap by passing a limit.
        yield from _of_the_full_model(report)
    yield from _of_the_limits(excess, prepared)
    if report.slowest_rate is not None and report.settled is not None:
        problem = prepared.spec.variants.problem
        yield from _of_the_equilibrium(problem, report.slowest_rate, report.settled, losses.lost)


def _of_losses(losses: Losses) -> str:
    cause = (
        f"The optimiser holds none of the {losses.tried} that it tried either. Widen the bounds, "
        "or leave those starts out."
    )
    if losses.holdable:
        cause = (
            f"The optimiser holds {losses.holdable} of the {losses.tried} that it tried, so the "
            "law is at fault. Give more samples near them, or another `seed`."
        )
    elif not losses.tried:
        cause = (
            "Only the full model loses them, and not its reduction. Check that its own step is "
            "stable there, or leave those starts out."
        )
    return (
        f"The law does not hold {losses.lost} of the {losses.samples} starts: their runs grow "
        f"without bound.{' It still serves the rest.' * (losses.lost < losses.samples)} {cause}"
    )


def _of_the_gap(prepared: Prepared, routes: Routes, report: Report, remedy: str) -> Iterator[str]:
    gap, error, worst, spec = report.gap, report.gap_error, report.worst_gap, prepared.spec
    assert gap is not None and error is not None and worst is not None
    # Single starts scatter. A law for disturbances is cautious, and these runs are undisturbed.
    wide, is_disturbed = spec.wide_gap, spec.family.disturbance is not None
    is_missed = spec.goal is not None and gap > spec.goal and not is_disturbed
    # The other optima may all be dearer, from every start. Then the law has no choice to get wrong.
    is_one_route = worst <= spec.tolerated_gap and (report.gap_starts or 0) >= BATCH
    if is_missed or gap + 2 * error > (wide if is_disturbed else spec.tolerated_gap):
        digits = 1 if gap > NOTICEABLE / 2 else 3
        missed = f", and the goal was {100 * (spec.goal or 0):g}%" if is_missed else ""
        where = "" if report.full_starts is None else ", on the reduced model"
        yield (
            f"From test starts the law costs {gap:.{digits}%} ± {error:.{digits}%} more than "
            f"optimised runs{where}{missed}. {remedy}"
        )
    elif worst > wide and not is_disturbed:
        yield (
            f"From one test start the law costs {worst:.0%} more than an optimised run. {remedy}"
        )
    elif routes.stake > wide and routes.has_restarted and not is_one_route:
        yield (
            f"The costs have several local optima, and one cost {routes.stake:.0%} more than "
            "another. A few starts may take an expensive route, and the report may have met none "
            "of them. Use assess on the starts that matter to you."
        )


def _of_the_full_model(report: Report) -> Iterator[str]:
    ours, rival = report.full_cost, report.lqr_cost
    if ours is not None and rival is not None and ours > rival + NOTICEABLE * abs(rival):
        yield (
            f"On the full model the law costs {ours:.4g} from {report.full_starts} start(s), and "
            f"clipped LQR only {rival:.4g}. Raise Region's `modes`, or use rounds=0 to keep LQR."
        )


def _of_the_limits(excess: Excess, prepared: Prepared) -> Iterator[str]:
    units, problem = prepared.linear.units, prepared.spec.variants.problem
    if excess.worst is not None and (shares := excess.worst / units).max() > KEPT:
        side, output = np.unravel_index(shares.argmax(), shares.shape)
        name = output_name(problem._limits, int(output), problem.model.state_names)
        yield (
            f"From a test start the law passes the {('lower', 'upper')[side]} limit of "
            f"{name} by {excess.worst[side, output]:.3g}, where the optimiser keeps it. Tighten "
            "that limit by at least as much."
            + " The optimiser knows all of each signal, so raising `ahead` may help."
            * bool(prepared.spec.variants.signals)
        )
    if excess.forced:
        yield (
            f"From {excess.forced} of {TESTS} test starts no control keeps the limits, and the law "
            "brings them back as it can. Widen the limits, the bounds or the rate, or leave such "
            "starts out."
        )


def _of_the_equilibrium(problem: Problem, rate: float, settled: float, lost: int) -> Iterator[str]:
    should_settle = SettlingTest().has_had_time(rate, problem) and not lost
    if rate >= 0:
        yield (
            f"On the full model the closed loop is unstable at the target, with the rate "
            f"{rate:.3g}. Raise Region's `modes`, or lower the discount."
        )
    elif settled < 1 and should_settle and not isinstance(problem.controls, Finite):
        yield (
            f"Only {settled:.0%} of the test starts settled at the target. Widen the bounds, "
            "or lengthen the horizon."
        )
