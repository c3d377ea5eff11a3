"""The default method: a grid that follows the optimal run from one start."""
