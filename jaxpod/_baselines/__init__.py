"""Answers to compare with, which use no HJB: LQR and the open-loop optimum."""
