"""Saved controllers. The formats are documented in docs/formats.md, and are a promise."""
