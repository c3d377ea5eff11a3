"""One law for a family of starts, by policy iteration along an ensemble of runs."""
