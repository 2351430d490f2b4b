"""The compiled hot path: integration and the Kalman filter."""
