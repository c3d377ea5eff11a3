"""How far a closed loop at its equilibrium is from instability."""
