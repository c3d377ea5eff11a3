"""Steady states, and the Riccati equations about them."""
