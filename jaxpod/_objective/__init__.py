"""What a problem asks for: its cost and its admissible controls."""
