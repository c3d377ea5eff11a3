"""Training a law on the reduced system, and fitting that system's step."""
