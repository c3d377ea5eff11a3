"""The search for better routes."""

import device_worker
import jax
import numpy as np
from helpers import approx

from jaxpod._methods.region.detours import with_detours
from jaxpod._methods.region.evaluation import Draws, Lookahead, evaluate


def test_a_chosen_detour_saves_what_it_claims_and_a_good_mentor_is_followed(random):
    reduced, state, _ = jax.device_put(device_worker.first_stage())
    good, steps = state.average, len(reduced.decay)
    biased = [*good[:-1], np.vstack([good[-1][:-1], [[3.0]]])]
    draws = Draws(reduced.family.held_back[:32], np.ones((32, 1)), None)

    @jax.jit
    def compared(policy, mentor, uniforms):
        chosen = with_detours(reduced, policy, mentor, draws, steps, uniforms, False)
        own, taken = (
            evaluate(reduced, policy, each, Lookahead(steps, 1.0), mentor).costs[:, 0]
            for each in (draws, chosen)
        )
        return chosen.detour, 1 - taken / own

    detour, saved = compared(biased, good, random.random((32, 6)))
    assert saved == approx(detour.gain, abs=1e-9) and np.mean(detour.is_mentored) > 0.7
    detour, saved = compared(good, biased, random.random((32, 6)))
    assert saved.min() > -1e-9 and not np.any(detour.is_mentored)
