"""Steering the ensemble: how much noise it gets, and how far it follows each new law."""

from typing import NamedTuple, Self

import numpy as np
from jax.sharding import Mesh

from .._base.devices import replicate
from .._problem.controls import Finite, bounds, idle, widths
from .._problem.plant import Plant
from .ensemble import JUDGES, Drive, Ensemble, departure, explore
from .law import Law

_NARROWEST = 1e-4  # the least span, as a share of the control set's width
_WILD = 30  # a first ensemble that costs this many times more than no control is too wide
_SETBACK = 0.02  # a rise in cost that is more than the passes' usual wander


class Scout(NamedTuple):
    """Its random numbers are drawn once, so that passes differ only by their feedback."""

    plant: Plant
    mesh: Mesh | None
    initial: np.ndarray  # (1, members, n)
    normal: np.ndarray  # (steps, members, m)
    noise: float  # the controls' deviation, as a share of `span`
    span: np.ndarray  # (m,): the range of the controls that matter

    def survey(self, blank: Law) -> tuple[Self, Ensemble]:
        """The first ensemble: constant controls across the set, narrowed while they run wild."""
        controls, (steps, members, _) = self.plant.controls, self.normal.shape
        lower, upper = map(np.asarray, bounds(controls))
        levels = np.linspace(lower, upper, members - len(JUDGES)) - idle(controls)
        levels = np.random.default_rng(0).permuted(levels, axis=0)
        noise = np.pad(levels, ((len(JUDGES), 0), (0, 0))) + self.noise * self.span * self.normal
        for share in np.geomspace(1, _NARROWEST, 5):
            drive = Drive(self.initial, False, np.tile(idle(controls), (steps, 1)), share * noise)
            ensemble = self._explore(blank, drive)
            if _is_usable(np.asarray(ensemble.costs)):
                break
        return self._replace(span=share * self.span), ensemble

    def run(self, law: Law, shift: np.ndarray | None = None) -> Ensemble:
        shift = np.zeros_like(self.normal[:, 0]) if shift is None else shift
        drive = Drive(self.initial, True, shift, self.noise * self.span * self.normal)
        return self._explore(law, drive)

    def _explore(self, law: Law, drive: Drive) -> Ensemble:
        # Every process of a cluster goes on to read the ensemble, so each needs it whole.
        return replicate(explore(self.plant, law, drive, self.mesh), self.mesh)

    def follow(self, law: Law, before: Ensemble, trial: Ensemble) -> tuple[Self, Ensemble]:
        """The ensemble for the next pass, given the `trial` of a law built on `before`.

        A law that does worse has overshot the region where its reduced model holds. The ensemble
        then keeps that law's feedback, but goes only part of the way from the old path.
        """
        shift, bar = None, before.score + _SETBACK * abs(before.score)
        if trial.score > bar:
            back = np.asarray(departure(law, before), float)
            for step in 0.5, 0.25, 0.1:
                trial = self.run(law, shift := (1 - step) * back)
                if trial.score <= bar:
                    break
        scout = self._replace(span=self._span_in_use(trial))
        if (scout.span < self.span / 4).any():
            trial = scout.run(law, shift)
        return scout, trial if np.isfinite(trial.costs).any() else before

    def _span_in_use(self, ensemble: Ensemble) -> np.ndarray:
        """Bounds that never bind say nothing of scale, so the noise follows the controls in use."""
        controls = self.plant.controls
        judged = np.asarray(ensemble.controls, float)[:, : len(JUDGES)]
        used, width = 2 * abs(judged - idle(controls)).max(axis=(0, 1)), widths(controls)
        is_at_rest = (used <= 1e-2 * _NARROWEST * width).all()
        if isinstance(controls, Finite) or is_at_rest:
            return self.span
        return np.clip(used, _NARROWEST * width, width)


def _is_usable(costs: np.ndarray) -> bool:
    uncontrolled = costs[0]
    if not np.isfinite(uncontrolled):
        return bool(np.isfinite(costs).any())  # Only strong controls can save this model.
    is_tame = uncontrolled == 0 or np.median(costs) - uncontrolled <= _WILD * abs(uncontrolled)
    return bool(is_tame and np.isfinite(costs).all())
