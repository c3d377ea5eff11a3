"""Keeping limits on the outputs: a penalty in the rounds, then a guard and its margins."""
