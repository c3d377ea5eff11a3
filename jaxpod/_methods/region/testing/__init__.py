"""Trying a law on the problem itself, alone or beside the optimiser."""
