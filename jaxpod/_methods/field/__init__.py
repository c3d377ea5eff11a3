"""A field of controls as one more reduction, which renews itself from optimised runs."""
