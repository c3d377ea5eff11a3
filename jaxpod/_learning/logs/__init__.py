"""Models from the logs of a plant that cannot be run."""
