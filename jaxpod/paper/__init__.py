"""The paper's tests, and the reduced simulations and error measures that they use."""

from ._problems import setup
from ._reproduce import reproduce
from ._tools import errors, pod_lqr, residual, simulate_reduced, windows

__all__ = ["errors", "pod_lqr", "reproduce", "residual", "setup", "simulate_reduced", "windows"]
