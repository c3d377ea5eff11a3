"""Runs of the full model, and their integration error."""
