"""POD, time windows, and the projection of a problem onto a few coordinates."""
