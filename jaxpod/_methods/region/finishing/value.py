"""The value of a trained law, and how far its runs reach."""

import numpy as np

from ...._base.randomness import key_for
from ...._base.tree import updated
from ...._iteration.value import fit_value
from ...._laws.region import RegionLaw
from ...._policies.policy import Corrected
from ..preparation.projection import Prepared
from ..preparation.scaling import radii
from ..training.trainee import Trainee


def with_value(prepared: Prepared, trainee: Trainee) -> RegionLaw:
    law, (learner, best, *_) = trainee.law, trainee.training
    # The law's hidden layers have found the features that matter, which spares a third of the fit.
    *hidden, last = law.network
    blank, key = [*hidden, np.zeros((len(last), 1))], key_for(prepared.spec.seed, -1)
    critic, scales = fit_value(trainee.closed, blank, learner, best.typical, key)
    extent = radii(law, best.reach, prepared.snapshots)
    return updated(law.changed(Corrected, scales=scales), critic=critic, radii=extent)
