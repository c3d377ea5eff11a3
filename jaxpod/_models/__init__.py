"""The controlled systems, and their constructors."""
