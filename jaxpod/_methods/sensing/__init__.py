"""Output feedback: a regional law fed by a Kalman filter on its reduced model."""
