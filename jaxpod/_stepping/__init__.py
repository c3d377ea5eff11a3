"""The full model's step in time, with its cost and its derivatives."""
