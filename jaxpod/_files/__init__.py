"""Saved controllers and the readers of system files."""
