"""The trajectory optimiser: iterative LQR within bounds and limits, from several first guesses."""
