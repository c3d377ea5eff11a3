"""What a trained law still lacks: its value, and any Kalman filter."""
