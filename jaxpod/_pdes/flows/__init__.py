"""Incompressible flows: their steady states, and the cylinder wake on a triangular mesh."""
