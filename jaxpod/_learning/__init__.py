"""Laws and models from the runs of a simulator that JAX cannot trace, or from logged ones."""
