"""The Kalman filter, its disturbance model, and its first estimate."""
