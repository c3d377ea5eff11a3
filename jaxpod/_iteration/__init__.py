"""Damped policy iteration, on any `System` and any `Policy`."""
