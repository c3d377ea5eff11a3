"""Matplotlib pictures of runs and controllers. Each function draws on `ax`, or on a new figure."""

from ._fields import animate, field, state
from ._fits import prediction
from ._laws import gaps, learning, margins, singular_values, value
from ._overview import overview
from ._runs import controls, estimates, limits

__all__ = [
    "animate",
    "controls",
    "estimates",
    "field",
    "gaps",
    "learning",
    "limits",
    "margins",
    "overview",
    "prediction",
    "singular_values",
    "state",
    "value",
]
