"""How far a closed loop at its rest is from instability."""
