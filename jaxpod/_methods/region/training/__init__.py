"""Damped policy iteration on the reduced problem."""
