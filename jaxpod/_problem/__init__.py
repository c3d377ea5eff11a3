"""Models, costs, control sets, and the time stepping of the full model."""
