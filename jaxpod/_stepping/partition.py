"""How a control step is divided for integration."""

from typing import NamedTuple

import numpy as np


class Partition(NamedTuple):
    """Panels that shrink towards the start of the step, where fast modes decay.

    The step is halved `levels` times towards its start, and each piece has `panels` equal panels.
    A rung is one size of panel: rung 0 is the smallest, and each is twice the one before.
    """

    panels: int
    levels: int = 0

    @property
    def rungs(self) -> np.ndarray:
        """Of each panel, in the order of time."""
        return np.repeat(np.maximum(np.arange(-1, self.levels), 0), self.panels)

    @property
    def widths(self) -> np.ndarray:
        """Of each panel, as shares of the step."""
        return 2.0 ** (self.rungs - self.levels) / self.panels

    @property
    def finer(self) -> "Partition":
        return Partition(2 * self.panels, self.levels + 1)

    @property
    def uniform(self) -> "Partition":
        """The same, with every panel as wide as the widest."""
        return Partition(self.panels, min(self.levels, 1))

    def divided(self, factor: int) -> "Partition":
        """Divide the widest panels by a power of two. The narrowest are short enough already."""
        levels = max(self.levels + 1 - factor.bit_length(), min(self.levels, 1))
        return Partition(factor * self.panels, levels)

    def quadrature(self, rule: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights on the unit interval, from a `rule` on evenly spaced points."""
        parts, widths = len(rule) - 1, self.widths
        nodes = np.append(0, np.cumsum(np.repeat(widths / parts, parts)))
        weights = np.append(np.outer(widths, rule[:-1]), 0)
        weights[parts::parts] += rule[-1] * widths
        return nodes, weights
