"""What a trained law still lacks: its value, its guard and its Kalman filter."""
