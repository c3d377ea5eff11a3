"""The semi-Lagrangian HJB solver on its own, for any control problem of one to six states."""

from ._solve import Solution, solve

__all__ = ["Solution", "solve"]
