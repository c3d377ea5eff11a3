"""What a regional law is designed for."""
