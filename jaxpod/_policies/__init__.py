"""A feedback in reduced coordinates, and the wrappers that each add one thing to it."""
