"""A regional law as C source."""
