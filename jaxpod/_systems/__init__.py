"""A system in discrete time, and the wrappers that each add one thing to it."""
