"""The regional method for a law that ignores the time, and begins from no feedback at all.

A fit to rewards may have no equilibrium, and its linearisation changes from one fit to the next.
"""

import dataclasses
from typing import NamedTuple, cast

import numpy as np

from ..._base.tree import updated
from ..._iteration.exploration import Exploration
from ..._laws.region import RegionLaw
from ..._methods.method import Design, Task
from ..._methods.region.design import RegionDesign
from ..._methods.region.method import Region
from ..._methods.region.preparation.linear import LinearDesign
from ..._methods.region.preparation.nominal import Nominal
from ..._methods.region.preparation.projection import carried_over, on_pod_modes
from ..._methods.region.preparation.snapshots import Excitation, first_runs
from ..._methods.region.training.restart import Routes
from ..._methods.region.training.trainee import Trainee, iteration_for, trained, validated_first
from ..._optimiser.optimise import Optimiser
from ..._policies.policy import Corrected
from ..._reduction.subspace import Subspace


class Blank(NamedTuple):
    """What stands for the Riccati law."""

    control: np.ndarray  # (m,): at every state
    scale: np.ndarray  # (m,): the usual size of a change to it
    price: float  # of such a change, for one step


@dataclasses.dataclass(frozen=True, eq=False)
class Stationary(Region):
    blank: Blank = dataclasses.field(kw_only=True)

    def _design(self, task: Task) -> Design:
        spec, previous = self._specified(task), cast(RegionLaw | None, task.warm_start)
        problem, family, (control, scale, price) = spec.variants.problem, spec.family, self.blank
        centre, whole = family.samples.mean(axis=0), np.eye(problem.model.size)
        gain, value = np.outer(-control, np.eye(1, 1 + len(whole))), np.zeros((1 + len(whole),) * 2)
        parts = centre, gain, value, np.diag(price / scale**2)
        nominals = [Nominal(problem, *(each[None] for each in parts), whole)]  # type: ignore[call-arg]
        optimiser = Optimiser(problem, Subspace(0 * centre, whole, whole), False)
        starts = family.drawn(Excitation().runs, centre, [spec.seed, 2])
        runs = first_runs(nominals, starts, family, optimiser, spec.seed)
        linear = LinearDesign(optimiser, nominals, None, runs, None)

        prepared, law, system, sampler = on_pod_modes(spec, linear, None, None)
        scales = updated(law.scales, control=scale, usual=control, floor=np.float64(1))
        law = carried_over(previous, law.changed(Corrected, scales=scales))
        iteration = iteration_for(system, law, spec.aim, spec.seed)
        iteration = iteration._replace(exploration=Exploration())
        trainee = validated_first(prepared, Trainee.of(law, system, sampler, iteration, spec.runs))
        return RegionDesign(prepared, trained(prepared, trainee), Routes())
