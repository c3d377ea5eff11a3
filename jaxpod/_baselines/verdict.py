"""What `assess` found."""

import dataclasses
from typing import Any

import numpy as np
import scipy
from jaxtyping import Bool, Float

from .._base import checks


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """What `assess` returns. Each array has shape (count,), with an entry for each start.

    Attributes:
        costs: Under the law, on the full model. Infinite where the model blew up.
        optima: The least costs found. Infinite where no control was found that holds the model.
        gaps: Cost ÷ optimum − 1, as a fraction. Infinite where the law's run blew up.
        excess: With `Limits`, the most by which the law's run passed one. A run that passes them
            may cost less than the optimum that keeps them. Else None.
        inadmissible: How many of the law's runs broke a bound or a rate. Its controls are applied
            as they are, so those too may cost less than the optimum.
        held: Whether each run stayed finite and kept its bounds, its rates and any limits, the last
            within 0.1% of the output's range. With `infinite=True` it must also finish within a
            tenth of the furthest start's distance from the equilibrium.
    """

    costs: Float[np.ndarray, " count"]
    optima: Float[np.ndarray, " count"]
    excess: Float[np.ndarray, " count"] | None = None
    inadmissible: int = 0
    held: Bool[np.ndarray, " count"] | None = None

    @property
    def share(self) -> float:
        """The share of the starts that were `held`."""
        return float(self._held.mean())

    def share_bound(self, confidence: float = 0.95) -> float:
        """The share of all such starts that are held is at least this, with that confidence.

        It is Clopper and Pearson's exact one-sided bound, for starts that are drawn independently.
        """
        if not 0 < checks.scalar("confidence", confidence) < 1:
            raise ValueError(f"confidence is a fraction, such as 0.95, but is {confidence}.")
        held, count = self._held.sum(), len(self._held)
        return (
            float(scipy.special.betaincinv(held, count - held + 1, 1 - confidence)) if held else 0.0
        )

    @property
    def _held(self) -> np.ndarray:
        return np.isfinite(self.costs) if self.held is None else self.held

    @property
    def gaps(self) -> Float[np.ndarray, " count"]:
        return _gap(self.costs, self.optima)

    @property
    def gap(self) -> float:
        """The gap of the summed cost."""
        return float(_gap(self.costs.sum(), self.optima.sum()))

    @property
    def loss(self) -> float:
        """The mean cost above the optimum, in the cost's units. No constant in it changes that."""
        with np.errstate(invalid="ignore"):
            return float(np.where(np.isinf(self.costs), np.inf, self.costs - self.optima).mean())

    def __repr__(self) -> str:
        lost = np.isinf(self.costs).sum()
        excess = "" if self.excess is None else f"; worst excess {self.excess.max():.3g}"
        return (
            f"Verdict({len(self.costs)} starts: the summed cost is {self.gap:z.3%} above the "
            f"optimum, the worst {self.gaps.max():z.3%}; a loss of {self.loss:z.3g} a start{excess}"
            + (f"; {self.inadmissible} broke a bound or a rate" if self.inadmissible else "")
            + (f"; {lost} blew up" if lost else "")
            + f"; {self.share:.0%} held, and at least {self.share_bound():.1%} at 95% confidence)"
        )


def _gap(costs: Any, optima: Any) -> np.ndarray:
    with np.errstate(all="ignore"):
        gaps = np.where(costs == optima, 0, (costs - optima) / abs(optima))
    return np.where(np.isinf(costs), np.inf, np.nan_to_num(gaps, nan=-1, posinf=np.inf))
